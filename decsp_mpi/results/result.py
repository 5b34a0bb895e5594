"""What a run leaves behind, and reading it back."""

from __future__ import annotations

import json
import math
import os
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.results import private
from decsp_mpi.results.plotting import plot_trace
from decsp_mpi.results.text import printable
from decsp_mpi.variables import Shape, Variable, flattened, mapped

FORMAT_VERSION = 4
_SHOWN_ENTRIES = 6
_MOST_EXPANSION = 1100  # Deflate, which someone may have repacked a file with, cannot beat 1032 to 1.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """What `solve` and `load_result` return. It prints as a short summary.

    Attributes:
        x, y: the average over the nodes, in the form that the problem gave them. Private variables are
            those of one rank.
        stop_reason: `converged`, `rounds`, `stalled`, `diverged`, `callback`, `time_limit` or `signal`. A
            checkpoint has `running`.
        rounds: the exchanges with the neighbours that the run made.
        summary: its figures, such as `residual`, `error`, `total_bytes` and `seconds`.
        trace: a column for each figure that was followed, such as `round`, `bytes` and `residual`.
        config: every option, and what the set-up measured.
        nodes_x, nodes_y: each node's own copy of the shared variables, with the node as the first axis.
            A small file has None.
        traffic, control: the bytes of each edge and of each node. Like the nodes' points they grow with the
            network, so only rank 0 of a run has them.
        reference: the saddle point from which the trace's `distance` is measured, if one was asked for.
        path: the file that holds it, if any.
    """

    method: str
    stop_reason: str
    rounds: int
    x: Variable
    y: Variable
    summary: dict[str, Any]
    config: dict[str, Any]
    trace: dict[str, np.ndarray]
    nodes_x: Variable | None = None
    nodes_y: Variable | None = None
    traffic: dict[str, np.ndarray] = field(default_factory=dict)
    control: dict[str, np.ndarray] = field(default_factory=dict)
    preprocessing: dict[str, Any] = field(default_factory=dict)
    reference: np.ndarray | None = None
    path: Path | None = None
    format_version: int = FORMAT_VERSION  # of the file that it came from

    @property
    def converged(self) -> bool:
        """Whether the run has checked that its answer is within the tolerance."""
        return self.stop_reason == "converged"

    @property
    def z(self) -> np.ndarray:
        """x and y as one flat vector."""
        return np.concatenate([flattened(self.x), flattened(self.y)])

    @property
    def message(self) -> str:
        """Why the run stopped, and what to do about it."""
        return self.summary["message"]

    def plot(
        self, x: str = "rounds", y: str = "residual", *, ax: Any = None, label: str | None = None
    ) -> Any:
        """Draw a column of the trace, on new matplotlib axes or on `ax`, and return those.

        x is rounds, hops, bits, bytes, gradients or seconds, without the cost of watching the run.
        y is residual, distance, consensus, compression_error, objective, or any recorded figure.
        """
        return plot_trace(self.trace, x, y, ax, self._solvers if label is None else label)

    @property
    def _solvers(self) -> str:
        if (round_ := self.summary.get("handed_over_at")) is None:
            return self.method
        return f"{self.method} (then {self.summary['finished_by']} from round {round_:,})"

    def __repr__(self) -> str:
        figures, nodes = self.summary, self.config.get("nodes", 1)
        sent = figures.get("bytes", 0) + figures.get("control_bytes", 0)
        rows = {
            name: f"{figures[name]:.{digits}g}"
            for name, digits in (("objective", 10), ("accuracy", 4), ("residual", 2), ("seconds", 3))
            if isinstance(figures.get(name), float)
        }
        recorded = figures.get("recorded", {}).items()
        rows |= {name: f"{value:.6g}" for name, value in recorded if isinstance(value, float)}
        rows |= {"sent": f"{sent:,} bytes", "x": _glance(self.x), "y": _glance(self.y)}
        rows |= {"file": str(self.path or "")}
        network = f"{nodes} node{'s' * (nodes != 1)}"
        lines = [
            f"{self.stop_reason} after {self.rounds:,} rounds of {self._solvers} on {network}",
            f"  {figures.get('message', '')}",
            *(f"  {name:<10} {text}" for name, text in rows.items() if text),
        ]
        return "\n".join(map(printable, lines))


def _glance(variable: Variable) -> str:
    if isinstance(variable, dict):
        shapes = str(mapped(np.shape, variable))
        return f"a dict with the shapes {textwrap.shorten(shapes, 75, placeholder=' ...')}"
    if np.ndim(variable) > 1:
        return f"an array of the shape {variable.shape}"
    first = " ".join(f"{value:.6g}" for value in np.ravel(variable)[:_SHOWN_ENTRIES])
    more = f" ... {np.size(variable):,} in all" if np.size(variable) > _SHOWN_ENTRIES else ""
    return first and f"[{first}{more}]"


def load_result(path: str | os.PathLike[str], rank: int | None = None) -> Result:
    """Read a result or a checkpoint. It does not start MPI.

    x and y have the private variables of that `rank`: by default rank 0, or the first that did not die.
    """
    with open_result(Path(path)) as file:
        config, summary = json.loads(file.attrs["config"]), json.loads(file.attrs["summary"])
        if rank is not None:
            private.require_rank(file, rank, config.get("nodes", 1), summary.get("lost_ranks", []), path)
        has_nodes = "nodes" in file or not config.get("small_file")
        return Result(
            method=str(file.attrs["method"]),
            stop_reason=str(file.attrs["stop_reason"]),
            rounds=int(file.attrs["rounds"]),
            config=config,
            summary=summary,
            **read_answer(file, config, rank),
            nodes_x=_read_variable(file["nodes/x"], config, "shape_x") if has_nodes else None,
            nodes_y=_read_variable(file["nodes/y"], config, "shape_y") if has_nodes else None,
            trace=read_group(file["trace"]),
            traffic=read_group(file["traffic"]),
            control=read_group(file["control"]),
            preprocessing=read_group(file["preprocessing"]),
            path=Path(path),
            format_version=int(file.attrs["format_version"]),
        )


@contextmanager
def open_result(path: Path) -> Iterator[Any]:
    """The file, read-only. Whatever is wrong with it, now or in the block, becomes an `InputError`."""
    import h5py

    if not path.is_file():
        raise InputError(f"there is no file {path}")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read: permission denied")
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not a decsp_mpi result: it is not an HDF5 file")
    try:
        # Given a name, HDF5 takes a lock, or refuses a file that this process has open with other flags.
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            if not {"format_version", "stop_reason"} <= set(file.attrs):
                raise InputError(f"{path} is an HDF5 file, but not a decsp_mpi result")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade decsp_mpi"
                )
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Use another copy of it") from None


def read_dataset(dataset: Any) -> Any:
    if dataset.nbytes > _MOST_EXPANSION * dataset.file.id.get_filesize():
        raise ValueError(f"{dataset.name} claims more data than the file can hold")
    return dataset.asstr()[()] if dataset.dtype.kind == "O" else np.asarray(dataset[()])


def read_answer(file: Any, config: dict[str, Any], rank: int | None) -> private.Answer:
    if not any(private.private_keys(config)):
        variables = {name: _read_variable(file[name], config, f"shape_{name}") for name in "xy"}
        return variables | {"reference": read_dataset(file["reference"]) if "reference" in file else None}
    record = read_group(file[f"private/{private.stored_ranks(file)[0] if rank is None else rank}"])
    shared = {name: read_dataset(file[name]) for name in ("x", "y", "reference") if name in file}
    return private.joined(config, shared, record | {"shapes": json.loads(record["shapes"])})


def _read_variable(dataset: Any, config: dict[str, Any], shape: str) -> Variable:
    flat = read_dataset(dataset)
    if "problem" not in config or shape not in config["problem"]:
        return flat
    with suppress(InputError):
        if (layout := Shape(config["problem"][shape])).size in np.shape(flat)[-1:]:
            return layout.shaped(flat)
    raise ValueError(f"{dataset.name} does not fit the recorded {shape}")


def read_group(group: Any) -> dict[str, Any]:
    return {name: read_dataset(dataset) for name, dataset in group.items()}


def write_result(file: Any, result: Result) -> None:
    """Everything but the nodes' states and their private variables."""
    file.attrs.update(
        format_version=FORMAT_VERSION,
        method=result.method,
        stop_reason=result.stop_reason,
        rounds=result.rounds,
        config=json.dumps(result.config, allow_nan=False),
        summary=json.dumps(result.summary, allow_nan=False),
    )
    file.update(private.split(result.config, vars(result))[0])
    if result.nodes_x is not None:
        file.update({"nodes/x": flattened(result.nodes_x, 1), "nodes/y": flattened(result.nodes_y, 1)})
    for name in ("trace", "traffic", "control", "preprocessing"):
        file.create_group(name).update(getattr(result, name))


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it: NaN becomes null, and an infinity the text "inf"."""
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value

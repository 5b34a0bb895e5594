"""What a run leaves behind, and reading it back."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError

FORMAT_VERSION = 1
_MOST_EXPANSION = 1100  # Deflate, which someone may have repacked a file with, cannot beat 1032 to 1.


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """docs/results.md describes each field.

    `nodes_x`, `nodes_y`, `traffic` and `control` grow with the network, so only rank 0 of a run has them.
    """

    method: str
    stop_reason: str
    rounds: int
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    config: dict[str, Any] = field(repr=False)
    trace: dict[str, np.ndarray] = field(repr=False)
    nodes_x: np.ndarray | None = field(default=None, repr=False)
    nodes_y: np.ndarray | None = field(default=None, repr=False)
    traffic: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    control: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    preprocessing: dict[str, Any] = field(default_factory=dict, repr=False)
    reference: np.ndarray | None = field(default=None, repr=False)
    path: Path | None = None

    @property
    def converged(self) -> bool:
        return self.stop_reason == "converged"

    @property
    def message(self) -> str:
        """Why the run stopped, and what to do about it."""
        return self.summary["message"]


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result or a checkpoint. It does not start MPI."""
    with open_result(Path(path)) as file:
        return Result(
            method=str(file.attrs["method"]),
            stop_reason=str(file.attrs["stop_reason"]),
            rounds=int(file.attrs["rounds"]),
            config=json.loads(file.attrs["config"]),
            summary=json.loads(file.attrs["summary"]),
            x=read_dataset(file["x"]),
            y=read_dataset(file["y"]),
            nodes_x=read_dataset(file["nodes/x"]),
            nodes_y=read_dataset(file["nodes/y"]),
            trace=read_group(file["trace"]),
            traffic=read_group(file["traffic"]),
            control=read_group(file["control"]),
            preprocessing=read_group(file["preprocessing"]),
            reference=read_dataset(file["reference"]) if "reference" in file else None,
            path=Path(path),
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
        with h5py.File(path, "r", locking=False) as file:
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
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Use another copy of it") from None


def read_dataset(dataset: Any) -> Any:
    if dataset.nbytes > _MOST_EXPANSION * dataset.file.id.get_filesize():
        raise ValueError(f"{dataset.name} claims more data than the file can hold")
    return dataset.asstr()[()] if dataset.dtype.kind == "O" else np.asarray(dataset[()])


def read_group(group: Any) -> dict[str, Any]:
    return {name: read_dataset(dataset) for name, dataset in group.items()}


def write_result(file: Any, result: Result) -> None:
    """Everything but the nodes' states."""
    file.attrs.update(
        format_version=FORMAT_VERSION,
        method=result.method,
        stop_reason=result.stop_reason,
        rounds=result.rounds,
        config=json.dumps(result.config, allow_nan=False),
        summary=json.dumps(result.summary, allow_nan=False),
    )
    file.update({"x": result.x, "y": result.y, "nodes/x": result.nodes_x, "nodes/y": result.nodes_y})
    for name in ("trace", "traffic", "control", "preprocessing"):
        file.create_group(name).update(getattr(result, name))
    if result.reference is not None:
        file["reference"] = result.reference


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it: NaN becomes null, and an infinity the text "inf"."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value

"""The record of how a run was set up, and the check that a resumed run is the same one."""

from __future__ import annotations

import json
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields
from numbers import Number
from typing import Any

import numpy as np

from decsp_mpi import __version__, kernels
from decsp_mpi.errors import InputError
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node
from decsp_mpi.network.launcher import library_name
from decsp_mpi.network.world import World
from decsp_mpi.problems.base import Problem
from decsp_mpi.problems.estimate import batch_value
from decsp_mpi.runtime.result import Result, plain
from decsp_mpi.settings import Settings, flag

UNFINISHED = ("running", "signal", "time_limit")  # stop reasons

# What a resumed run may change. The data's path may, because the rows themselves are compared.
_FREE = {
    *("rounds", "tol", "checkpoint_every", "time_limit", "hang_timeout"),
    *("out", "overwrite", "resume", "version", "setup", "source"),
}
_READ_BY_THE_ROOT = ("overwrite", "time_limit", "checkpoint_every", "hang_timeout")
_NAMES = {
    "nodes": "the number of ranks",
    "method": "the method",
    "kernels": "DECSP_KERNELS",
    "data": "the data",
}


def requested_config(
    world: World, problem: Problem, method: type[Method], settings: Settings
) -> dict[str, Any]:
    config = {field.name: _recorded(getattr(settings, field.name)) for field in fields(settings)}
    config |= {
        "parameters": dict(settings.parameters),
        "method": method_name(method),
        "nodes": world.size,
        "kernels": kernels.backend(),
        "version": __version__,
        "problem": problem._description(),
    }
    if (data := problem.data) is not None:
        config["data"] = {
            "source": data.name,
            "rows": data.total_rows,
            "features": data.features.shape[1],
            "positives": data.total_positives,
        }
    return plain(config)


def derived_config(method: Method) -> dict[str, Any]:
    """What the set-up worked out."""
    node = method.node
    graph = {name: getattr(node.graph, name) for name in ("name", "l2", "lmax")}
    return plain(
        {
            "graph": graph,
            "codec": asdict(node.codec) | {"variance": node.variance},
            "curvature": asdict(node.curvature),
            "constants": node.constants and asdict(node.constants),
            "steps": method.describe(),
            "mpi": library_name(),
        }
    )


def method_name(method: type[Method]) -> str:
    return vars(method).get("name", method.__name__)


def require_same_config(earlier: Result, config: dict[str, Any]) -> None:
    if differences := list(_differences(earlier.config, config)):
        raise _refusal(earlier, "; ".join(differences))
    if earlier.stop_reason in UNFINISHED and config["rounds"] <= earlier.rounds:
        raise InputError(
            f"cannot resume {earlier.path}: it is at round {earlier.rounds:,} already. Give more --rounds"
        )


def require_agreement(world: World, config: dict[str, Any]) -> None:
    """Ranks with different settings would wait for each other for ever."""
    names = [field.name for field in fields(Settings) if field.name not in _READ_BY_THE_ROOT] + ["method"]
    checksum = zlib.crc32(json.dumps([config[name] for name in names]).encode())
    highest, minus_lowest = world.max([checksum, -checksum])
    if highest != -minus_lowest:
        roots = world.share(config)
        with world.together():
            for name in (name for name in names if config[name] != roots[name]):
                raise InputError(
                    f"all ranks need the same settings, but {name} is {roots[name]} on rank 0 "
                    f"and {config[name]} on rank {world.rank}"
                )


def identity(node: Node) -> dict[str, Any]:
    """What only this node knows about the run."""
    return {"edges": plain([node.graph.peers, node.graph.weights]), "fingerprint": _fingerprint(node.problem)}


def _fingerprint(problem: Problem) -> str | np.ndarray:
    """This node's rows as a checksum, or else a few numbers that depend on each batch and on the proxes."""
    if problem.data is not None:
        return problem.data.fingerprint()
    rng = np.random.default_rng(0)
    point = rng.uniform(size=problem.size)
    for prox, part in zip((problem.prox_x, problem.prox_y), problem.split(point), strict=True):
        part[:] = part if prox is None else prox(part.copy(), 0.1)
    values = [point]
    if problem.sampler is None:  # Looking at a stream would use it up.
        operator = problem._operator(rng)
        values += [batch_value(operator, batch, point) for batch in range(min(problem.batches, 64))]
    return np.array(values) @ rng.uniform(1, 2, problem.size)


def require_same_node(earlier: Result, node: Node, was: dict[str, Any], now: dict[str, Any]) -> None:
    """`was` and `now` are this node's `identity`."""
    rank, setup = node.rank, earlier.config["setup"]
    if (label := setup["codec"]["label"]) != node.codec.label:
        raise _refusal(earlier, f"the messages were '{label}' and are now '{node.codec.label}'")
    if was["edges"] != now["edges"]:
        raise _refusal(earlier, f"the graph differs at rank {rank}")
    old, new = was["fingerprint"], now["fingerprint"]
    if isinstance(old, str) or isinstance(new, str):
        if old != new:
            raise _refusal(
                earlier, f"the data differ on rank {rank} (the file, --partition or its preprocessing)"
            )
    elif old.shape != new.shape or not np.allclose(old, new, rtol=1e-9, atol=0, equal_nan=True):
        raise _refusal(earlier, f"the problem's gradients or proxes differ on rank {rank}")
    for name, value in asdict(node.constants).items() if node.constants else ():
        if not math.isclose(stored := float(setup["constants"][name]), value, rel_tol=1e-6):
            raise _refusal(earlier, f"the problem's constants differ: {name} was {stored} and is now {value}")


def _recorded(value: Any) -> Any:
    """A setting as JSON can hold it: an array by its checksum, and an object by its type."""
    if value is None or isinstance(value, str | os.PathLike | Number | np.generic | Mapping):
        return value
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        return type(value).__name__
    return array.tolist() if array.size <= 2 else f"array {zlib.crc32(array.tobytes()):08x}"


def _differences(old: dict[str, Any], new: dict[str, Any], within: str = "") -> Iterator[str]:
    # Only the stored keys count, so that a setting added by a later release does not lock out old files.
    for key in sorted(old.keys() | new.keys() if within == "parameters" else old.keys() - _FREE):
        was, now = old.get(key), new.get(key)
        if isinstance(was, dict) and isinstance(now, dict):
            yield from _differences(was, now, key)
        elif was != now:
            name = f"{_NAMES.get(within, 'the ' + within)}: {key}" if within else _NAMES.get(key, flag(key))
            was, now = ("not set" if value is None else value for value in (was, now))
            yield f"{name} was {was} and is now {now}"


def _refusal(earlier: Result, difference: str) -> InputError:
    return InputError(
        f"cannot resume {earlier.path}: {difference}. Repeat its settings, or choose another --out"
    )

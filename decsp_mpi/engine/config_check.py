"""A run's `config`, and the check that all ranks have been asked for the same run."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from numbers import Number
from typing import Any

import numpy as np

from decsp_mpi import __version__, kernels
from decsp_mpi.control.pace import published_pace
from decsp_mpi.errors import InputError
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node
from decsp_mpi.methods.requirements import method_name
from decsp_mpi.network.launching.mpi_init import library_name
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.options import declared
from decsp_mpi.problems.base import Problem
from decsp_mpi.prox import Prox
from decsp_mpi.results.result import plain
from decsp_mpi.settings import ROOT_ONLY, Settings

_SETTINGS = sorted(declared(Settings).keys() - declared(Settings, ROOT_ONLY).keys() | {"method", "named"})
_PROXES = ("prox_x", "prox_y")
_SHAPES = ("shape_x", "shape_y", "frozen_arrays")
_EACH_RANKS_OWN = ("name", "batches")  # in a problem's description
_PROX_TOLERANCE = 1e-5  # Relative. It allows for single precision, and for a prox that iterates.
_PROBES = ((0.0, 0.1), (1.0, 0.1), (-1.0, 1.0))  # each a side of the point, and a step


def requested_config(
    world: World, problem: Problem, method: type[Method], settings: Settings
) -> dict[str, Any]:
    start = settings.start
    config = {name: _recorded(getattr(settings, name)) for name in declared(settings) if name != "start"}
    if problem.has_private and not isinstance(settings.reference, str | os.PathLike | None):
        config["reference"] = "given"  # Each rank has its own.
    config |= {
        "parameters": dict(settings.parameters),
        "start": start if start is None or isinstance(start, str | os.PathLike) else "given",
        "method": method_name(method),
        "nodes": world.size,
        "kernels": kernels.backend(),
        "version": __version__,
        "problem": problem.description(),
        **{f"prox_{block.name}": block.prox.describe() for block in problem.variable_blocks().shared},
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
            "rule": _rule(node),
            "graph": graph,
            "codec": asdict(node.codec) | {"variance": node.variance},
            "curvature": asdict(node.curvature),
            "constants": node.constants and asdict(node.constants),
            "steps": method.describe(),
            "pace": (pace := published_pace(method)) and pace._asdict(),
            "mpi": library_name(),
        }
    )


def _rule(node: Node) -> str:
    if node.sums_along_tree:
        return "line search"
    if node.is_nonconvex:
        return "nonconvex"
    return "auto" if node.adaptive else node.settings.steps.replace("auto", "plain")


def require_agreement(world: World, config: dict[str, Any], warn: Callable[[str], None]) -> None:
    """With different settings the ranks would wait for ever, and with different proxes never agree.

    Different parameters still make a problem, though seldom the one that was meant.
    """
    parameters = {name: value for name, value in config["problem"].items() if name not in _EACH_RANKS_OWN}
    own = {name: config[name] for name in (*_SETTINGS, *_PROXES)} | {"problem": parameters}
    if world.agrees_on(json.dumps(own).encode()):
        return

    def difference(name: str, first: Any, here: Any) -> str:
        return f"{name} is {first} on rank 0 and {here} on rank {world.rank}"

    roots = world.share(own)
    with world.sharing_errors():
        for name in (name for name in _SETTINGS if own[name] != roots[name]):
            raise InputError(
                f"all ranks need the same settings, but {difference(name, roots[name], own[name])}"
            )
        for name in ("private_x", "private_y"):
            if (first := roots["problem"].get(name, False)) != (here := parameters.get(name, False)):
                raise InputError(
                    f"all ranks must agree on what is private, but {difference(name, first, here)}. "
                    "A rank that has no such variable gives it the size 0"
                )
        for name in _SHAPES:
            if (first := roots["problem"].get(name)) != parameters.get(name):
                raise InputError(
                    f"all ranks need the same shapes, but {difference(name, first, parameters.get(name))}"
                )
        for name in (name for name in _PROXES if own[name] and roots[name] not in (None, own[name])):
            raise InputError(
                "all ranks need the same constraints and penalties, but "
                f"{difference(name, roots[name], own[name])}. Give every rank those of the whole problem"
            )
    unlike = [
        difference(name, roots["problem"][name], value)
        for name, value in parameters.items()
        if roots["problem"].get(name, value) != value and not name.startswith("dim_")  # The set-up refuses.
    ]
    if unlike := world.any_value(unlike):
        warn(f"{'; '.join(unlike)}. The run solves the mean of these different problems")


def require_proxes_agree_at(world: World, problem: Problem, z: np.ndarray) -> None:
    """The user's own functions have no description, so compare their values around the shared part of z.

    A run asks this at its start and at its answer. A difference that shows at neither does no harm.
    """
    whole = problem.variable_blocks()
    blocks, z = whole.shared, z[whole.ownership.shared]
    if not world.any(any(block.prox.describe() is None for block in blocks)) or not np.isfinite(z).all():
        return
    own = np.array([_prox_values(block.prox, z[block.span]) for block in blocks])
    roots = world.broadcast(own.copy())
    with world.sharing_errors():
        for name, values, expected in zip(_PROXES, own, roots, strict=True):
            if (np.abs(values - expected) > _PROX_TOLERANCE * (1 + np.abs(expected))).any():
                raise InputError(
                    f"all ranks need the same constraints and penalties, but {name} gives other values on "
                    f"rank {world.rank} than on rank 0. Give every rank those of the whole problem"
                )


def _recorded(value: Any) -> Any:
    """A setting as JSON can hold it: an array by its checksum, and an object by its type."""
    if value is None or isinstance(value, str | os.PathLike | Number | np.generic | Mapping):
        return value
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        return type(value).__name__
    return array.tolist() if array.size <= 2 else f"array {zlib.crc32(array.tobytes()):08x}"


def _prox_values(prox: Prox, z: np.ndarray) -> np.ndarray:
    """A random projection of the value at each probe, in units of the probe's distance. NaN if it fails."""
    rng, values = np.random.default_rng(0), np.full(len(_PROBES), np.nan)
    with np.errstate(all="ignore"):
        away = (np.abs(z) + (np.abs(z).mean() if z.any() else 1.0)) * rng.uniform(0.25, 0.5, z.size)
        direction = rng.normal(size=z.size) / (np.linalg.norm(away) or 1.0)
        for i, (side, step) in enumerate(_PROBES):
            with suppress(ArithmeticError, ValueError):  # The run may never go there.
                point = z + side * away
                values[i] = direction @ np.ravel(prox(point, step))
    return values

"""z*, for the trace's `distance`: read from a file, or found by a run of its own."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.problems.base import Problem
from decsp_mpi.results.delivery import own_answer
from decsp_mpi.results.result import Result, load_result
from decsp_mpi.settings import Settings
from decsp_mpi.variables import flattened

_ROUNDING = 1e-10  # A run that stalls below the usual tolerance has still found the answer.


def find_reference(
    world: World, problem: Problem, settings: Settings, solve: Callable[[Settings], Result]
) -> np.ndarray:
    source = settings.reference
    world.meter.purpose = "reference"
    if not (isinstance(source, str) and source == "solve"):
        if problem.has_private:
            return _own_reference(world, source, problem.size)
        return world.on_root(lambda: _given(source, problem.size))
    if problem.sampler is not None:
        raise InputError("--reference solve needs a finite number of batches, but this problem is a stream")
    # Exact messages on a well-connected graph, down to rounding.
    exact = {"bits": "none", "topology": "exponential", "tol": 1e-14, "hang_timeout": settings.hang_timeout}
    found = solve(Settings(**exact))  # type: ignore[arg-type]
    world.meter.bytes_sent["reference"] += found.summary["total_bytes"] // world.size
    is_at_rounding = found.stop_reason == "stalled" and found.summary["residual"] <= _ROUNDING
    if not (found.converged or is_at_rounding):
        raise InputError(f"--reference solve found no saddle point: {found.message}")
    return found.z


def _own_reference(world: World, source: Any, size: int) -> np.ndarray:
    """With this rank's private variables."""
    if isinstance(source, str | os.PathLike):
        if Path(source).suffix == ".txt":
            raise InputError(f"--reference {source} has no place for private variables. Give a result's file")
        answer = own_answer(world, source)
        source = flattened({name: answer[name] for name in "xy"})
    with world.sharing_errors():
        z = _given(source, size)
    return z


def _given(source: Any, size: int) -> np.ndarray:
    if isinstance(source, str | os.PathLike):
        z, name = _read(Path(source)), f"--reference {source}"
    else:
        z, name = np.array(source, dtype=np.float64).ravel(), "the reference"
    if z.size != size or not np.isfinite(z).all():
        raise InputError(f"{name} has {z.size} numbers, but x and y of this problem need {size} finite ones")
    return z


def _read(path: Path) -> np.ndarray:
    if path.suffix != ".txt":
        return load_result(path).z
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An empty file gets our own message.
            return np.loadtxt(path, encoding="utf-8-sig").T.ravel()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read --reference {path} as columns x and y: {error}") from None

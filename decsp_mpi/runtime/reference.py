"""z*, for the trace's `distance`: read from a file, or solved for with exact averages."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.methods.node import Node
from decsp_mpi.problems.estimate import mean_value
from decsp_mpi.runtime.diagnosis import saddle_fault
from decsp_mpi.runtime.result import load_result

_MOST_ITERATIONS = 20_000
_PATIENCE = 2000  # iterations without progress
_ACCEPTABLE = 1e-11  # relative residual
_HISTORY_ENTRIES = 2_000_000


def find_reference(node: Node) -> np.ndarray | None:
    source, world = node.settings.reference, node.exchange.world
    if source is None:
        return None
    world.purpose = "reference"
    if not (isinstance(source, str) and source == "solve"):
        return world.on_root(lambda: _given(source, node.problem.size))
    if node.problem.sampler is not None:
        raise InputError("--reference solve needs a finite number of batches, but this problem is a stream")
    own = partial(mean_value, node.problem._operator(node.rng))
    z, residual = world.lead(partial(_solve, node), own, node.problem.size)
    fault = saddle_fault(node, z)
    if fault or not residual <= _ACCEPTABLE:
        cause = fault or f"it got no further than a residual of {residual:.2g}. Give a result file instead"
        raise InputError(f"--reference solve found no saddle point: {cause}")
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
        result = load_result(path)
        return np.concatenate([result.x, result.y])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An empty file gets our own message.
            return np.loadtxt(path, encoding="utf-8-sig").T.ravel()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read --reference {path} as columns x and y: {error}") from None


def _solve(node: Node, F: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, float]:
    """Extragradient with Anderson's acceleration. Returns z* and its relative residual."""
    curvature, problem = node.curvature, node.problem
    L = np.repeat([curvature.Lx, curvature.Ly], [problem.dim_x, problem.dim_y])
    units, fraction = np.sqrt(L), 0.7 / (1 + curvature.coupling)
    history = _Anderson(problem.size)

    def forward(z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return node.prox(z - fraction * direction / L, (fraction / curvature.Lx, fraction / curvature.Ly))

    z = best = fallback = node.start
    least, last, first, best_iteration = np.inf, np.inf, 0.0, 0
    with np.errstate(all="ignore"):
        for iteration in range(_MOST_ITERATIONS):
            at_z = F(z)
            half = forward(z, at_z)
            at_half = F(half)
            move = float(np.linalg.norm((half - z) * units))
            residual, size = move / fraction, float(np.linalg.norm(z * units))
            first = first or residual
            if residual < 0.99 * least:
                best, least, best_iteration = half, residual, iteration
            at_rounding = least <= 1e-14 * max(size, first) and iteration > best_iteration + 10
            if not least or at_rounding or iteration > best_iteration + _PATIENCE:
                break
            if z is not fallback and not residual <= min(2 * last, 100 * least):
                z = fallback  # The extrapolation went astray.
                history.clear()
            elif (
                move > 1e-10 * size and not fraction * np.linalg.norm((at_half - at_z) / units) <= 0.9 * move
            ):
                fraction /= 2  # The operator is steeper here than at the start.
                history.clear()
            else:
                fallback, last = forward(z, at_half), residual
                guess = history.extrapolate(fallback, (fallback - z) * units)
                z = fallback if guess is None else guess
    return best, least / max(first, float(np.linalg.norm(best * units))) if least else 0.0


class _Anderson:
    """Combines the last images of a fixed-point map so that their residuals cancel as far as they can."""

    def __init__(self, size: int) -> None:
        self._memory = min(max(_HISTORY_ENTRIES // size, 10), 60)
        self._images: list[np.ndarray] = []
        self._residuals: list[np.ndarray] = []

    def clear(self) -> None:
        self._images, self._residuals = [], []

    def extrapolate(self, image: np.ndarray, residual: np.ndarray) -> np.ndarray | None:
        self._images = [*self._images[-self._memory :], image]
        self._residuals = [*self._residuals[-self._memory :], residual]
        changes = np.diff(self._residuals, axis=0)
        lengths = np.linalg.norm(changes, axis=1)
        if not (lengths.size and lengths.all() and np.isfinite(lengths).all()):
            return None
        weights = np.linalg.lstsq(changes.T / lengths, residual, rcond=1e-10)[0] / lengths
        return image - weights @ np.diff(self._images, axis=0)

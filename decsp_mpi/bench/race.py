"""Logistic regression against SciPy's L-BFGS around one Allreduce, to the same error.

Our time includes the set-up, and our bytes the control traffic. L-BFGS is stopped from outside once it is as
near the answer, and each of its passes is charged 2 (m - 1) messages of d + 1 doubles.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from decsp_mpi import RobustLogistic, Shard, load_data, solve
from decsp_mpi.bench import bare_exchange
from decsp_mpi.bench.harness import Figure, Options, brief, medians, on_ranks, seconds_of
from decsp_mpi.data.matrix import Csr
from decsp_mpi.network.launching.mpirun import usable_cores
from decsp_mpi.network.messages.collectives import World

_TOL = 1e-6


def measure(options: Options) -> list[Figure]:
    """Time is taken with a core for each rank, and bytes on `options.ranks`."""
    cores = max(min(len(usable_cores()), options.ranks), 2)
    figures = []
    for lam in (1e-2,) if options.quick else (1e-2, 1e-3, 1e-4):
        timed, counted = (
            on_ranks(ranks, _race, options, lam, coding)
            for ranks, coding in ((cores, "fixed"), (options.ranks, "entropy"))
        )
        figures += [
            _figure(f"lam {lam:g}: time / L-BFGS's, {cores} ranks", timed, "seconds", brief),
            _figure(f"lam {lam:g}: bytes / L-BFGS's, {options.ranks} ranks", counted, "bytes", _megabytes),
        ]
    return figures


def _figure(name: str, race: dict[str, Any], cost: str, show: Callable[[float], str]) -> Figure:
    (ours, theirs), (rounds, passes) = race[cost], race["rounds"]
    detail = f"{show(ours)} / {show(theirs)}; {rounds} rounds / {passes} passes, to {race['error']:.0e}"
    return Figure(name, ours / theirs, detail)


def _megabytes(count: float) -> str:
    return f"{count / 1e6:.3g} MB"


class _Reached(Exception):
    pass


class _Lbfgs:
    def __init__(self, world: World, data: Shard, lam: float) -> None:
        from scipy.sparse import csr_matrix

        rows: Any = data.features
        if isinstance(rows, Csr):
            rows = csr_matrix((rows.values, rows.indices, rows.indptr), rows.shape)
        self._rows, self._columns, self._labels = rows, rows.T, data.labels
        self._share, self._lam, self._world = 1 / data.total_rows, lam, world
        self.passes = 0

    def run(self, is_near: Callable[[np.ndarray], bool]) -> None:
        from scipy.optimize import minimize

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            if is_near(x):
                raise _Reached
            self.passes += 1
            margins = self._labels * (self._rows @ x)
            losses, sums = np.logaddexp(0, -margins), np.empty(x.size + 1)
            sums[:-1], sums[-1] = self._columns @ (self._labels * np.expm1(-losses)), losses.sum()
            bare_exchange.sum_in_place(self._world, sums)
            return self._share * sums[-1] + self._lam / 2 * (x @ x), self._share * sums[:-1] + self._lam * x

        self.passes, limits = 0, {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
        with suppress(_Reached):
            minimize(
                value_and_gradient, np.zeros(self._rows.shape[1]), jac=True, method="L-BFGS-B", options=limits
            )


def _race(options: Options, lam: float, coding: str) -> dict[str, Any]:
    data = load_data(options.data, positive=options.positive, scale=options.scale)

    def ours(**settings: Any) -> Any:
        return solve(RobustLogistic(data, lam=lam, radius_x=math.inf, radius_y=0), **settings)

    answer, result = ours(tol=1e-12, bits="none").x, ours(tol=_TOL, coding=coding)
    distance = float(np.linalg.norm(result.x - answer))
    with World() as world:
        rival = _Lbfgs(world, data, lam)
        theirs = partial(rival.run, lambda x: bool(np.linalg.norm(x - answer) <= distance))
        contestants = {
            "ours": partial(seconds_of, partial(ours, tol=_TOL, coding=coding), 1, world),
            "theirs": partial(seconds_of, theirs, 1, world),
        }
        seconds = medians(contestants, options.repeats if coding == "fixed" else 1)
        return {
            "seconds": list(seconds.values()),
            "bytes": [
                result.summary["total_bytes"],
                rival.passes * 2 * (world.size - 1) * 8 * (answer.size + 1),
            ],
            "rounds": [result.rounds, rival.passes],
            "error": distance / float(np.linalg.norm(answer)),
        }

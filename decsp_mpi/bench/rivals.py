"""What a user would write around one Allreduce. Each is stopped from outside, once a point `is_near`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from decsp_mpi import Problem, Shard
from decsp_mpi.bench import bare_exchange
from decsp_mpi.data.matrix import Csr
from decsp_mpi.kernels.interface import evaluate
from decsp_mpi.network.messages.collectives import World

IsNear = Callable[[np.ndarray], bool]

_STEP_EXPONENTS = range(4, -26, -2)  # of 2, for the first look at the steps
_MOVES = (2.0, -2.0, 1.0, -1.0, 0.5, -0.5)  # of one exponent, in the search that follows
_RIDGE = 1e-10  # of the Gram matrix's trace, which keeps Anderson's least squares solvable


class _Reached(Exception):
    pass


def lbfgs(world: World, data: Shard, lam: float) -> Callable[[IsNear], int]:
    """SciPy's L-BFGS for logistic regression. The function returns its passes, each of d + 1 doubles."""
    from scipy.optimize import minimize
    from scipy.sparse import csr_matrix

    rows: Any = data.features
    if isinstance(rows, Csr):
        rows = csr_matrix((rows.values, rows.indices, rows.indptr), rows.shape)
    columns, labels, share = rows.T, data.labels, 1 / data.total_rows
    limits = {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}

    def run(is_near: IsNear) -> int:
        passes = itertools.count()

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            if is_near(x):
                raise _Reached
            next(passes)
            losses, sums = np.logaddexp(0, -labels * (rows @ x)), np.empty(x.size + 1)
            sums[:-1], sums[-1] = columns @ (labels * np.expm1(-losses)), losses.sum()
            bare_exchange.sum_in_place(world, sums)
            return share * sums[-1] + lam / 2 * (x @ x), share * sums[:-1] + lam * x

        with suppress(_Reached):
            minimize(value_and_gradient, np.zeros(rows.shape[1]), jac=True, method="L-BFGS-B", options=limits)
        return next(passes)

    return run


class RivalTuning(NamedTuple):
    """Exponents of 2."""

    step_x: float
    step_y: float
    memory: float = 4.0


class MinMaxRival:
    """A projected method with a step for x and one for y, on our own compiled gradient."""

    knobs: int  # how many fields of a `RivalTuning` it has a use for

    def __init__(self, world: World, problem: Problem) -> None:
        self._world, self._blocks = world, problem.variable_blocks()
        self._operator = problem.make_whole_operator(np.random.default_rng(0))

    def run(self, tuning: RivalTuning, is_near: IsNear, most: int) -> int:
        """Its passes, or `most` if those are not enough."""
        with np.errstate(all="ignore"):
            for passes, z in enumerate(itertools.islice(self._points(tuning), most), 1):
                if is_near(z):
                    return passes
                if not np.isfinite(z).all():
                    break
        return most

    def tuned(self, answer: np.ndarray, is_near: IsNear, most: int) -> RivalTuning:
        """The fewest passes, or else the least distance after `most`, by a grid and then a compass search."""
        scores: dict[RivalTuning, tuple[int, float]] = {}

        def score(tuning: RivalTuning) -> tuple[int, float]:
            distances = [np.inf]

            def watch(z: np.ndarray) -> bool:
                distances.append(float(np.linalg.norm(z - answer)))
                return is_near(z)

            if tuning not in scores:
                limit = min([most, *(passes + 1 for passes, _ in scores.values())])
                scores[tuning] = self.run(tuning, watch, limit), np.nan_to_num(distances[-1], nan=np.inf)
            return scores[tuning]

        best, last = min((RivalTuning(step, step) for step in _STEP_EXPONENTS), key=score), None
        while best != last:
            moves = (move * axis for axis in np.eye(3)[: self.knobs] for move in _MOVES)
            best, last = (
                min([best, *(RivalTuning(*(best + move).tolist()) for move in moves)], key=score),
                best,
            )
        return best

    def _points(self, tuning: RivalTuning) -> Iterator[np.ndarray]:
        """One after each pass."""
        raise NotImplementedError

    def _step(self, start: np.ndarray, at: np.ndarray, tuning: RivalTuning) -> np.ndarray:
        move, steps = evaluate(self._operator, at), (2**tuning.step_x, 2**tuning.step_y)
        bare_exchange.sum_in_place(self._world, move)
        for block in self._blocks:
            move[block.span] *= steps[block.side] / self._world.size
        return self._blocks.prox(start - move, steps)


class Extragradient(MinMaxRival):
    """Korpelevich 1976."""

    knobs = 2

    def _points(self, tuning: RivalTuning) -> Iterator[np.ndarray]:
        z = np.zeros(self._blocks.size)
        while True:
            yield (ahead := self._step(z, z, tuning))
            yield (z := self._step(z, ahead, tuning))


class Anderson(MinMaxRival):
    """Type II acceleration of descent-ascent (Walker and Ni 2011; He, Zhao, Xi, Ho and Saad 2022)."""

    knobs = 3

    def _points(self, tuning: RivalTuning) -> Iterator[np.ndarray]:
        memory, z = max(round(2**tuning.memory), 1), np.zeros(self._blocks.size)
        (moves, changes), gram = np.zeros((2, memory, z.size)), np.zeros((memory, memory))
        yield (image := self._step(z, z, tuning))
        z, residual = image, image - z
        for k in itertools.count():
            last_image, last_residual, row, used = image, residual, k % memory, min(k + 1, memory)
            yield (image := self._step(z, z, tuning))
            residual = image - z
            moves[row], changes[row] = image - last_image, residual - last_residual
            lengths = np.linalg.norm(changes[row]) or 1.0
            moves[row], changes[row] = moves[row] / lengths, changes[row] / lengths
            gram[row] = gram[:, row] = changes @ changes[row]
            system = gram[:used, :used] + _RIDGE * used * np.eye(used)
            z = image - np.linalg.solve(system, changes[:used] @ residual) @ moves[:used]

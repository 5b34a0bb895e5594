"""The quasi-Newton model of a smooth function, and the step to the least point of that model plus a prox."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.methods.node import State
from decsp_mpi.methods.tree_qn import parameters as limits
from decsp_mpi.variables import Block


class Step(NamedTuple):
    target: np.ndarray
    move: np.ndarray  # d
    image: np.ndarray  # B d
    gain: float  # d.B d. The slope along d, with the non-smooth term's change, is at most minus this.


class Model:
    """With B the L-BFGS matrix (Liu and Nocedal 1989) and g the non-smooth term, a step from x is

        d = argmin  gradient.d + d.B d / 2 + g(x + d)                    (Lee, Sun and Saunders 2014)

    B's first matrix is the `diagonal`, which each pair updates too. The kernel `Lbfgs` has those formulas.
    A model that `is_local` is worth less work, since its gradients cost no message.
    """

    def __init__(self, block: Block, diagonal: np.ndarray, is_local: bool = False) -> None:
        self._block, self._inner = block, kernels.load().inner
        self._iterations = limits.LOCAL_ITERATIONS if is_local else limits.SUBPROBLEM_ITERATIONS
        self._is_free = block.prox.is_identity
        self._matrix = kernels.load().Lbfgs(block.size, pairs_for(block.size, is_local))
        self.diagonal = self._matrix.diagonal
        self.diagonal[:] = diagonal

    @property
    def has_learnt(self) -> bool:
        return self._matrix.count > 0

    def step(self, x: np.ndarray, gradient: np.ndarray) -> Step:
        image = -gradient
        target = self._matrix.solve(image)
        target += x
        if not (self._is_free or self._allows(target)):
            steps, prox = self._block.prox.diagonal_kernel(wanted := 1 / self.diagonal)
            if self.has_learnt or (steps != wanted).any():
                effort = limits.SUBPROBLEM_TOLERANCE, self._iterations
                target, image = self._matrix.minimize(x, gradient, prox, steps, *effort)
            else:  # The model is diagonal, so one prox solves it.
                prox.apply(target, 1.0)
                image = self.diagonal * (target - x)
        move = target - x
        return Step(target, move, image, self._inner(move, image))

    def unresolved_gain(self, x: np.ndarray) -> float:
        """Of a gradient whose proximal step is as long as x. Times the squared precision, a step misses it.

        It exceeds x.D x if the prox takes one step for all coordinates, which must suit the steepest.
        """
        steps, _ = self._block.prox.diagonal_kernel(1 / self.diagonal)
        return self._inner(x / steps, x / steps / self.diagonal)

    def learn(self, move: np.ndarray, change: np.ndarray, predicted: np.ndarray, noise: float) -> None:
        """From the gradient's `change` over a move, unless B `predicted` it to within twice the noise."""
        self._matrix.learn(move, change, predicted, 4 * noise, limits.LEAST_CURVATURE)

    def forget(self) -> None:
        self._matrix.count = self._matrix.learnt = 0

    def multiply(self, factor: float) -> None:
        """The function has been multiplied by it."""
        moves, changes = self._pairs
        self.diagonal *= factor
        moves /= math.sqrt(factor)
        changes *= math.sqrt(factor)

    def replace_term(self, old: np.ndarray, new: np.ndarray) -> None:
        """A diagonal part of the function's Hessian has changed from `old` to `new`."""
        self.diagonal[:] = np.maximum(self.diagonal - old, 0) + new
        for move, change in zip(*self._pairs, strict=True):
            change += (new - old) * move
            if not (curvature := self._inner(move, change)) > 0:
                return self.forget()
            move /= math.sqrt(curvature)
            change /= math.sqrt(curvature)

    def state(self) -> State:
        arrays = dict(zip(("S", "Y", "diagonal"), map(np.copy, (*self._pairs, self.diagonal)), strict=True))
        return arrays | {"learnt": self._matrix.learnt}

    def restore(self, state: State) -> None:
        self._matrix.count, self._matrix.learnt = len(state["S"]), state["learnt"]
        moves, changes = self._pairs
        moves[:], changes[:], self.diagonal[:] = state["S"], state["Y"], state["diagonal"]

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._matrix.S[: self._matrix.count], self._matrix.Y[: self._matrix.count]

    def _allows(self, point: np.ndarray) -> bool:
        """Whether the non-smooth term is least there, so that it cannot change the step."""
        moved = point.copy()
        self._block.prox_kernel.apply(moved, 1 / self.diagonal.min())
        return bool((moved == point).all())


def pairs_for(size: int, is_local: bool = False) -> int:
    work = limits.LOCAL_PAIRS_WORK if is_local else limits.PAIRS_WORK
    return min(max(math.isqrt(work // (size or 1)), limits.FEWEST_PAIRS), limits.MOST_PAIRS)

"""The method of multipliers (Rockafellar 1976): a proximal term on the inner variables, and its updates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.methods.tree_qn import parameters as limits


class Demand(NamedTuple):
    """What the solver tells the local solve of the private variables, before each round."""

    updates: int = 0  # of the centre, so far
    sigma: float = 1.0
    noise: float = math.inf  # that it can tolerate
    magnitude: float = 0.0  # the shared variables' squared size, in a gain's units


class PrivateTerm(NamedTuple):
    """What the proximal term of the private variables adds, at one node or in the mean of all."""

    move: float = 0.0  # their squared distance from their centre, over sigma
    magnitude: float = 0.0  # their squared size, in a gain's units
    ungained: float = 0.0  # what a local solve has left by giving up. It is infinite if the operator is.


NO_PRIVATE = PrivateTerm()


@dataclass
class ProximalTerm:
    """|y - centre|^2 / (2 sigma), in the norm of the scaling's weights. With it,

        phi(x) = max over y of  f(x, y) - r(y) - |y - centre|^2 / (2 sigma)

    is smooth. For a Lagrangian, phi is the augmented Lagrangian with the penalty sigma. Once x nearly
    minimizes phi, the centre moves to the maximizer, which is a proximal-point step on the dual function.
    """

    centre: np.ndarray
    weights: np.ndarray  # those of the scaling, over sigma
    sigma: float = 1.0
    last_residual: float = math.inf
    private_move: float = 0.0  # at the last point

    @property
    def share(self) -> float:
        """Of the squared move, which a subproblem may leave ungained."""
        return limits.OUTER_SHARE * min(limits.MILD_PENALTY / self.sigma, 1)

    def gradient(self, y: np.ndarray) -> np.ndarray:
        return self.weights * (y - self.centre)

    def is_due(self, y: np.ndarray, outer_gain: float) -> bool:
        """Whether what is left to gain in x is small beside the move to y."""
        return outer_gain <= self.share * self._squared_move(y)

    def update(self, y: np.ndarray, rounds: int, rounding: float) -> float:
        """After a subproblem of that many rounds. Returns the factor by which sigma has changed."""
        move = self._squared_move(y)
        residual = math.sqrt(move / self.sigma)
        is_slow = residual >= limits.SLOW_MULTIPLIERS * self.last_residual
        # Where rounding hides the `share`, the subproblem was not solved, and a penalty would make it worse.
        is_resolved = move * min(1 / limits.LEAST_PENALIZED, self.share) > rounding
        may_grow = rounds <= limits.CHEAP_SUBPROBLEM and is_resolved
        factor = limits.PENALTY_GROWTH if is_slow and may_grow else 1.0
        if is_slow and move <= limits.LEAST_SIGNAL * rounding:  # The penalty magnifies that rounding.
            factor = max(1 / limits.PENALTY_CUT, 1 / self.sigma)
        self.centre, self.last_residual = y, residual
        self.weights, self.sigma = self.weights / factor, self.sigma * factor
        return factor

    def _squared_move(self, y: np.ndarray) -> float:
        return kernels.load().inner(y - self.centre, self.gradient(y)) + self.private_move

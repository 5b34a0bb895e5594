"""A node's operator near one point: its Jacobian, by differences or from a problem's own formulas."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
_RESIZINGS = 12


class Hessians(Protocol):
    """The diagonal blocks of the Jacobian of F_i at one point. Part 0 is x, and part 1 is y."""

    def diagonal(self, part: int) -> np.ndarray: ...
    def matrix(self, part: int) -> np.ndarray: ...


class Differences:
    """Products with the Jacobian of `operator` at z, where it has that `value`.

    Directions have unit length in the caller's coordinates. The length of a move follows the point's size in
    those, and the gradient's `precision`. It is corrected where rounding or nonlinearity would drown it.
    """

    def __init__(
        self,
        operator: Function,
        z: np.ndarray,
        value: np.ndarray,
        precision: float,
        project: Function,
        size: int,
    ) -> None:
        self._operator, self._z, self.value, self._project = operator, z, value, project
        self._size = size  # The coordinates beyond it are fixed, and their part of the operator is left out.
        self._precision, self._share = precision, 1e-6 if precision <= DOUBLE else 2e-3

    def usual_move(self, size: float) -> float:
        return self._share * (size or 1.0)

    def fitting_move(self, span: slice, direction: np.ndarray, size: float) -> float:
        """For moves of the coordinates in `span`, whose size is that."""
        move, magnitude = self.usual_move(size), _norm(self.value)
        too_long = None
        for _ in range(_RESIZINGS):
            change = move * _norm(slope := self.product(span, direction, move))
            if (
                not math.isfinite(change)
                or (not size and 0 < 1e4 * self._share * magnitude < change)
                or (
                    change > 1e3 * self._share * magnitude
                    and _norm(self.product(span, direction, -move) - slope) > 0.2 * _norm(slope)
                    and move > 1e3 * self._precision * size
                )
            ):
                move, too_long = move / 1000, True
            elif change < 0.1 * magnitude * math.sqrt(self._precision) and not too_long and change:
                move *= min(magnitude * math.sqrt(self._precision) / change, 1000)
                if move > max(size, 1.0):
                    return max(size, 1.0)
            elif not change and not too_long and move < self._share:
                move *= 1000
            else:
                break
        return move

    def product(self, span: slice, direction: np.ndarray, move: float) -> np.ndarray:
        """The change of the whole operator along a direction of the coordinates in `span`."""
        ahead = self._z.copy()
        ahead[span] += move * direction
        change = self._operator(ahead) - self.value
        if not math.isfinite(change.sum()):  # It may be defined only inside the constraints.
            change = self._operator(self._project(ahead)) - self._operator(self._project(2 * self._z - ahead))
            change /= 2
        change[self._size :] = 0
        return change / move


def _norm(vector: np.ndarray) -> float:
    return float(np.abs(vector).max(initial=0))

"""Products with an operator's Jacobian by finite differences, and the one rule for their length."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
_RESIZINGS = 12
_IDLE = 1e3  # times the other entries. A larger pinned one is an idle constraint's, and need not be resolved.


def usual_move(precision: float, size: float = 1.0) -> float:
    """At a point of that size. It lies above the root of the precision, since a gradient sums many terms."""
    return (1e-6 if precision <= DOUBLE else 2e-3) * (size or 1.0)


class Jacobian:
    """Of `operator` at z, where it has that `value`. `project` leads into the constraints."""

    def __init__(
        self, operator: Function, z: np.ndarray, value: np.ndarray, project: Function | None = None
    ) -> None:
        self._operator, self._z, self._value, self._project = operator, z, value, project

    def product(self, direction: np.ndarray, move: float, span: slice = slice(None)) -> np.ndarray:
        """The whole operator's slope over that `move`, along a direction of the coordinates in `span`."""
        ahead = self._z.copy()
        ahead[span] += move * direction
        change = self._operator(ahead) - self._value
        if self._project and not math.isfinite(change.sum()):  # It may be defined only in the constraints.
            change = self._operator(self._project(ahead)) - self._operator(self._project(2 * self._z - ahead))
            change /= 2
        return change / move

    def fitting_move(
        self, direction: np.ndarray, span: slice, size: float, precision: float, unpinned: np.ndarray
    ) -> float:
        """The `usual_move` for coordinates of that size, unless rounding or nonlinearity drowns it.

        `unpinned` is the value without the entries that only press against a bound.
        """
        move, share, too_long = usual_move(precision, size), usual_move(precision), False
        magnitude = min(_largest(self._value), _IDLE * _largest(unpinned) or math.inf)
        for _ in range(_RESIZINGS):
            change = move * _largest(slope := self.product(direction, move, span))
            if (
                not math.isfinite(change)
                or (not size and 0 < 1e4 * share * magnitude < change)
                or (
                    change > 1e3 * share * magnitude
                    and _largest(self.product(direction, -move, span) - slope) > 0.2 * _largest(slope)
                    and move > 1e3 * precision * size
                )
            ):
                move, too_long = move / 1000, True
            elif change < 0.1 * magnitude * math.sqrt(precision) and not too_long and change:
                move *= min(magnitude * math.sqrt(precision) / change, 1000)
                if move > max(size, 1.0):
                    return max(size, 1.0)
            elif not change and not too_long and move < share:
                move *= 1000
            else:
                break
        return move


def _largest(vector: np.ndarray) -> float:
    return float(np.abs(vector).max(initial=0))

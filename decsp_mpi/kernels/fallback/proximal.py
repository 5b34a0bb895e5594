"""Proximal steps, in place."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from decsp_mpi.kernels.fallback.quasi_newton import inner

NEWTON_STEPS = 100


class Proximal:
    """The identity, and the base of the others."""

    def __init__(self, size: int) -> None:
        self.size = size

    def apply(self, v: np.ndarray, s: float) -> None:
        pass


class Shrink(Proximal):
    """The prox of s (l1 |v|_1 + (l2/2) |v|^2), inside a box (unless `lower` is None) or a ball."""

    def __init__(
        self,
        size: int,
        l1: float,
        l2: float,
        lower: np.ndarray | None,
        upper: np.ndarray | None,
        radius: float,
    ) -> None:
        super().__init__(size)
        self._l1, self._l2, self._lower, self._upper, self._radius = l1, l2, lower, upper, radius

    def apply(self, v: np.ndarray, s: float) -> None:
        if self._l1 or self._l2:
            v -= np.clip(v, -s * self._l1, s * self._l1)
            v /= 1 + s * self._l2
        if self._lower is not None:
            np.clip(v, self._lower, self._upper, out=v)
        if self._radius < np.inf and (norm := np.sqrt(v @ v)) > self._radius:
            v *= self._radius / norm


class MetricShrink(Shrink):
    """The same in a metric: coordinate j takes the step s * squares[j], and one that is not
    diagonal knows its own way `onto_ball(v, radius)`."""

    def __init__(
        self,
        size: int,
        l1: float,
        l2: float,
        lower: Any,
        upper: Any,
        radius: float,
        squares: np.ndarray,
        onto_ball: Callable | None,
    ) -> None:
        super().__init__(size, l1, l2, lower, upper, math.inf)
        self._ball, self._squares, self._onto_ball = radius, squares, onto_ball

    def apply(self, v: np.ndarray, s: Any) -> None:
        super().apply(v, s * self._squares)
        if self._ball < math.inf and math.sqrt(inner(v, v)) > self._ball:
            v[:] = self._onto_ball(v.copy(), self._ball) if self._onto_ball else self._shortened(v, s)

    def _shortened(self, v: np.ndarray, s: float) -> np.ndarray:
        """u = v / (1 + lam steps). Newton's method on 1 / |u|, which is concave in lam, rises to the root."""
        steps, lam, u = self._squares / (1 + s * self._l2 * self._squares), 0.0, v
        for _ in range(NEWTON_STEPS if self._ball else 0):
            if not self._ball * (1 + 1e-14) < (norm := math.sqrt(inner(u, u))) < math.inf:
                break
            lam += (norm / self._ball - 1) * norm**2 / inner(u, u * steps / (1 + lam * steps))
            u = v / (1 + lam * steps)
        return u * (self._ball / max(math.sqrt(inner(u, u)), self._ball, 1e-300))


class UserProx(Proximal):
    """A Python function `prox(v, s)` that returns the new point."""

    def __init__(self, size: int, prox: Callable[[np.ndarray, float], np.ndarray]) -> None:
        super().__init__(size)
        self._prox = prox

    def apply(self, v: np.ndarray, s: float) -> None:
        if np.isfinite(v).all():
            v[:] = self._prox(v.copy(), s)

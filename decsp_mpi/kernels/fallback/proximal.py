"""Proximal steps, in place."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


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


class Callback(Proximal):
    """A Python function `prox(v, s)` that returns the new point."""

    def __init__(self, size: int, prox: Callable[[np.ndarray, float], np.ndarray]) -> None:
        super().__init__(size)
        self._prox = prox

    def apply(self, v: np.ndarray, s: float) -> None:
        if np.isfinite(v).all():
            v[:] = self._prox(v.copy(), s)

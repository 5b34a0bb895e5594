"""Constraints and non-smooth terms.

Each is a callable `prox(v, step)` that returns the u minimizing step * g(u) + |u - v|^2 / 2, for a vector v.
Any function of that form can take their place. `value(v)` is g at a feasible v.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi import kernels
from decsp_mpi.errors import InputError

__all__ = ["L1", "Ball", "Box", "ElasticNet", "Prox", "Simplex"]

Prox = Callable[[np.ndarray, float], np.ndarray]


class _Shrink:
    """Soft thresholding, scaling, then a projection. In that order they compose to the exact prox."""

    _l1 = _l2 = 0.0
    _radius = math.inf
    _bounds: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, v: ArrayLike, step: float = 1.0) -> np.ndarray:
        u = np.array(v, dtype=np.float64)
        self._kernel(u.size).apply(u, step)
        return u

    def value(self, v: np.ndarray) -> float:
        return float(self._l1 * np.abs(v).sum() + self._l2 / 2 * (v @ v))

    def _kernel(self, size: int) -> Any:
        lower = upper = None
        if self._bounds is not None:
            if self._bounds[0].size not in (1, size):
                raise InputError(
                    f"the box has {self._bounds[0].size} bounds, but the vector has {size} entries"
                )
            lower, upper = (np.full(size, bound) for bound in self._bounds)
        return kernels.load("proximal").Shrink(size, self._l1, self._l2, lower, upper, self._radius)


class Ball(_Shrink):
    """The constraint |u|_2 <= radius: u = v * min(1, radius / |v|_2)."""

    def __init__(self, radius: float) -> None:
        if not radius >= 0:
            raise InputError(f"a radius cannot be {radius}; give 0 or more")
        self._radius = float(radius)


class Box(_Shrink):
    """The constraint lower <= u <= upper: u = clip(v). A bound is a number, infinite too, or a vector."""

    def __init__(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> None:
        try:
            low, high = np.broadcast_arrays(np.ravel(lower).astype(float), np.ravel(upper).astype(float))
        except ValueError:
            raise InputError("a box's bounds must be numbers, or vectors of one length") from None
        if not (low <= high).all():
            raise InputError("the box is empty: some lower bound is not at or below its upper bound")
        self._bounds = low, high


class ElasticNet(_Shrink):
    """g(u) = l1 |u|_1 + (l2/2) |u|^2: u = sign(v) max(|v| - step l1, 0) / (1 + step l2).

    With `within`, u is then projected on that ball or box.
    """

    def __init__(self, l1: float, l2: float, within: Ball | Box | None = None) -> None:
        if not (0 <= l1 < math.inf and 0 <= l2 < math.inf):
            raise InputError(f"a penalty's weights must be finite and 0 or more, not l1 = {l1}, l2 = {l2}")
        self._l1, self._l2 = float(l1), float(l2)
        if within is not None:
            if not isinstance(within, Ball | Box):
                raise InputError("`within` must be a Ball or a Box")
            self._radius, self._bounds = within._radius, within._bounds


class L1(ElasticNet):
    """g(u) = weight |u|_1, optionally `within` a ball or box: u = sign(v) max(|v| - step weight, 0)."""

    def __init__(self, weight: float, within: Ball | Box | None = None) -> None:
        super().__init__(weight, 0.0, within)


class Simplex:
    """The constraint u >= 0, sum(u) = total: u = max(v - t, 0), with the t that gives that sum."""

    def __init__(self, total: float = 1.0) -> None:
        if not 0 < total < math.inf:
            raise InputError(f"a simplex needs a positive total, not {total}")
        self._total = float(total)

    def __call__(self, v: ArrayLike, step: float = 1.0) -> np.ndarray:
        u = np.asarray(v, dtype=np.float64)
        u = u - u.max()  # Keeps the total from vanishing beside huge entries.
        thresholds = (np.cumsum(np.sort(u)[::-1]) - self._total) / np.arange(1, u.size + 1)
        return np.maximum(u - thresholds.max(), 0)

    def value(self, v: np.ndarray) -> float:
        return 0.0


def _kernel_of(prox: Prox | None, size: int) -> Any:
    """The in-place form of any prox."""
    if isinstance(prox, _Shrink) and type(prox).__call__ is _Shrink.__call__:
        return prox._kernel(size)
    proximal = kernels.load("proximal")
    return proximal.Proximal(size) if prox is None else proximal.Callback(size, prox)


def _is_penalty(prox: Prox | None) -> bool:
    """Whether it is known to be more than a projection."""
    return isinstance(prox, _Shrink) and (prox._l1 > 0 or prox._l2 > 0)

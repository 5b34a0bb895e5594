"""Simplices, with caps or one for each row, and the entropy on them."""

from __future__ import annotations

import math
from copy import copy
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi import kernels
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import ProxKernel
from decsp_mpi.kernels.tensors import as_array
from decsp_mpi.prox.protocol import ProxOperator, described
from decsp_mpi.variables import Shape

_ROUNDING = 1e-15  # of a total
_MOST_SPREAD = 1e3  # of the steps within one sum. Its rounding errors grow by that factor.
_NEWTON_TOLERANCE = 1e-13  # of a total, a little above the rounding of a long sum
_NEWTON_STEPS = 100  # About ten do, and one more for each e-fold of a row's length.


class Simplex(ProxOperator):
    """The constraint 0 <= u <= cap, sum(u) = total: u = clip(v - t), with the t that gives that sum.

    With an `axis`, each sum along it is held to the total, so `axis=-1` makes every row a simplex. `total`
    may then have one entry for each sum. `cap` may have one for each entry of u.
    """

    def __init__(self, total: ArrayLike = 1.0, cap: ArrayLike = math.inf, axis: int | None = None) -> None:
        try:
            self._total, self._cap = (as_array(value).astype(float) for value in (total, cap))
        except (TypeError, ValueError):
            raise InputError("a simplex's total and cap must be numbers, or arrays of them") from None
        if not ((self._total > 0) & (self._total < math.inf)).all():
            raise InputError(f"a simplex needs a positive total, not {total!s}")
        if not (self._cap >= 0).all():
            raise InputError(f"a simplex needs a cap of 0 or more, not {cap!s}")
        if not (axis is None or isinstance(axis, Integral)):
            raise InputError(f"a simplex's axis must be a whole number or None, not {axis!r}")
        self._axis, self._is_capped = axis, bool((self._cap < math.inf).any())
        self._shape: tuple[int, ...] | None = None  # of its variable. The next two are in rows.
        self._totals: np.ndarray
        self._caps: np.ndarray
        self._order: np.ndarray | None = None  # of the entries in those rows, if there is an axis

    def __call__(self, v: ArrayLike, step: float = 1.0) -> np.ndarray:
        u = np.asarray(v, dtype=np.float64)
        if not u.size:
            return u.copy()
        own = self if self._shape else self.for_shape(Shape(u.shape))
        return own._prox(u, step, 1.0).reshape(u.shape)

    def for_shape(self, shape: Shape) -> Simplex:
        if self._shape or not shape.size:
            return self
        own = copy(self)
        own._fit(shape)
        return own

    def diagonal_kernel(self, steps: np.ndarray) -> tuple[np.ndarray, ProxKernel]:
        rows = self._rows(steps)
        rows = np.minimum(rows, _MOST_SPREAD * rows.min(axis=1, keepdims=True))
        return self._unrolled(rows), kernels.load().UserProx(steps.size, lambda v, s: self._prox(v, s, rows))

    def tangent(self, direction: np.ndarray) -> np.ndarray:
        rows = self._rows(direction)
        return self._unrolled(rows - rows.mean(axis=1, keepdims=True))

    def value(self, v: np.ndarray) -> float:
        return 0.0

    def describe(self) -> str:
        cap = f", capped at {described(self._cap)}" if self._is_capped else ""
        axis = "" if self._axis is None else f", along axis {self._axis}"
        return f"a simplex of total {described(self._total)}{cap}{axis}"

    def _fit(self, shape: Shape) -> None:
        axis, self._shape = self._axis, (lengths := shape.shape or (shape.size,))
        if axis is not None and (shape.parts or not -len(lengths) <= axis < len(lengths)):
            form = "is a dict" if shape.parts else f"has the shape {shape.shape}"
            raise InputError(f"the simplex has the axis {axis}, but its variable {form}")
        sums: tuple[int, ...] = ()
        if axis is not None:
            order = np.moveaxis(np.arange(shape.size).reshape(lengths), axis, -1)
            sums, self._order = order.shape[:-1], order.reshape(-1, lengths[axis])
        try:
            self._totals = totals = np.broadcast_to(self._total, sums).reshape(-1, 1)
            self._caps = caps = np.minimum(self._rows(np.broadcast_to(self._cap, lengths)), totals)
        except ValueError:
            raise InputError(
                f"the simplex's total has the shape {self._total.shape} and its cap {self._cap.shape}, but "
                f"its sums have {sums} and its variable {lengths}"
            ) from None
        if (caps.sum(axis=1, keepdims=True) < (1 - caps.shape[1] * _ROUNDING) * totals).any():
            raise InputError("the simplex is empty: its caps add up to less than its total")

    def _prox(self, v: np.ndarray, step: float, factors: Any) -> np.ndarray:
        """Each entry takes its factor times the step. Then u = clip(v - t factors)."""
        levels = self._rows(v) / factors
        # The shift keeps the total from vanishing beside huge entries.
        return self._unrolled(self._of_rows(levels - levels.max(axis=1, keepdims=True), step, factors))

    def _of_rows(self, levels: np.ndarray, step: float, factors: Any) -> np.ndarray:
        if self._is_capped:
            return _onto_capped(levels, factors, self._totals, self._caps)
        falling = np.arange(len(levels))[:, None], np.argsort(-levels)
        ordered = factors[falling] if np.ndim(factors) else np.ones(levels.shape)
        thresholds = ((ordered * levels[falling]).cumsum(axis=1) - self._totals) / ordered.cumsum(axis=1)
        return factors * np.maximum(levels - thresholds.max(axis=1, keepdims=True), 0)

    def _rows(self, v: np.ndarray) -> np.ndarray:
        """One for each sum."""
        return v.reshape(1, -1) if self._order is None else v.reshape(-1)[self._order]

    def _unrolled(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `_rows`, as a flat vector."""
        if self._order is None:
            return rows.reshape(-1)
        flat = np.empty(rows.size)
        flat[self._order] = rows
        return flat


class Entropy(Simplex):
    """g(u) = weight sum(u log u) on the simplex: u + step weight log u = v - t, with the t for that total."""

    def __init__(self, weight: float, total: ArrayLike = 1.0, axis: int | None = None) -> None:
        if not 0 <= weight < math.inf:
            raise InputError(f"the entropy's weight must be finite and 0 or more, not {weight}")
        super().__init__(total, axis=axis)
        self._weight = float(weight)

    def value(self, v: np.ndarray) -> float:
        positive = np.asarray(v)[np.asarray(v) > 0]
        return self._weight * float(positive @ np.log(positive))

    def describe(self) -> str:
        return f"entropy {self._weight!r} on {super().describe()}"

    def _of_rows(self, levels: np.ndarray, step: float, factors: Any) -> np.ndarray:
        """The sum is convex in t, so Newton's method descends to it from where one entry holds the total."""
        from scipy.special import wrightomega

        weight, totals = step * self._weight, self._totals
        if np.all((a := weight * factors) < _ROUNDING**2 * totals):
            return super()._of_rows(levels, step, factors)
        shift = (totals / factors + weight * np.log(totals) - levels).min(axis=1, keepdims=True)
        for _ in range(_NEWTON_STEPS):
            u = a * wrightomega((levels + shift) / weight - np.log(a))
            excess = (sums := u.sum(axis=1, keepdims=True)) - totals
            if (excess <= _NEWTON_TOLERANCE * totals).all():
                break
            shift = shift - excess / (factors * u / (u + a)).sum(axis=1, keepdims=True)
        return u * (totals / sums)


def _onto_capped(levels: np.ndarray, factors: Any, totals: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """Each row's sum is linear in t between the kinks at which an entry meets a bound. Bisection finds two
    such neighbours around the total, and their points are mixed, so the sum holds however large they are."""
    kinks = np.sort(np.hstack([np.full(totals.shape, -math.inf), levels - caps / factors, levels]))
    rows = np.arange(len(levels))[:, None]
    low, high = np.zeros_like(rows), np.full_like(rows, kinks.shape[1] - 1)

    def point(kink: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = np.minimum(factors * np.maximum(levels - kinks[rows, kink], 0), caps)
        return u, u.sum(axis=1, keepdims=True)

    for _ in range(kinks.shape[1].bit_length()):
        is_enough = point(middle := (low + high) // 2)[1] >= totals
        low, high = np.where(is_enough, middle, low), np.where(is_enough, high, middle)
    (more, most), (less, least) = point(low), point(high)
    share = np.divide(totals - least, most - least, out=np.ones(totals.shape), where=most > least)
    return np.minimum(less + share * (more - less), caps)

"""Constraints and non-smooth terms.

Each is a callable `prox(v, step)` that returns the u minimizing step * g(u) + |u - v|^2 / 2, for an array v
whose entries count as one vector. Any function of that form can take their place. `value(v)` is g at a
feasible v.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi import kernels
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import ProxKernel
from decsp_mpi.kernels.tensors import as_array

__all__ = ["L1", "Ball", "Box", "ElasticNet", "Prox", "Simplex"]

Prox = Callable[[np.ndarray, float], np.ndarray]


class _Shrink:
    """Soft thresholding, scaling, then a projection. In that order they compose to the exact prox."""

    _l1 = _l2 = 0.0
    _radius = math.inf
    _bounds: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, v: ArrayLike, step: float = 1.0) -> np.ndarray:
        u = np.array(v, dtype=np.float64, order="C")
        for_shape(self, u.shape)._kernel(u.size).apply(u.reshape(-1), step)
        return u

    def value(self, v: np.ndarray) -> float:
        return float(self._l1 * np.abs(v).sum() + self._l2 / 2 * np.vdot(v, v))

    def _kernel(self, size: int, metric: tuple[np.ndarray, Callable] | None = None) -> ProxKernel:
        lower = upper = None
        if self._bounds is not None:
            if self._bounds[0].size not in (1, size):
                raise InputError(
                    f"the box has {self._bounds[0].size} bounds, but the vector has {size} entries"
                )
            lower, upper = (np.full(size, bound.ravel()) for bound in self._bounds)
        terms = size, self._l1, self._l2, lower, upper, self._radius
        return kernels.load().MetricShrink(*terms, *metric) if metric else kernels.load().Shrink(*terms)


class Ball(_Shrink):
    """The constraint |u|_2 <= radius: u = v * min(1, radius / |v|_2)."""

    def __init__(self, radius: float) -> None:
        if not radius >= 0:
            raise InputError(f"a radius cannot be {radius}; give 0 or more")
        self._radius = float(radius)


class Box(_Shrink):
    """The constraint lower <= u <= upper: u = clip(v). A bound is a number, infinite too, or an array."""

    def __init__(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> None:
        try:
            low, high = np.broadcast_arrays(*(as_array(bound).astype(float) for bound in (lower, upper)))
        except ValueError:
            raise InputError("a box's bounds must be numbers, or arrays of one shape") from None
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
        thresholds = (np.cumsum(np.sort(u, axis=None)[::-1]) - self._total) / np.arange(1, u.size + 1)
        return np.maximum(u - thresholds.max(), 0)

    def value(self, v: np.ndarray) -> float:
        return 0.0


class Separately:
    """A prox of its own for each of some spans of a vector."""

    def __init__(self, parts: Sequence[tuple[slice, Any]]) -> None:
        self.parts = parts
        if all(hasattr(prox, "value") for _, prox in parts):
            self.value = self._value

    def __call__(self, v: ArrayLike, step: float = 1.0) -> np.ndarray:
        u = np.array(v, dtype=np.float64)
        for span, prox in self.parts:
            u[span] = prox(u[span].copy(), step)
        return u

    def _value(self, v: np.ndarray) -> float:
        return sum(prox.value(v[span]) for span, prox in self.parts)

    def _kernel(self, size: int, metric: tuple[np.ndarray, Callable] | None = None) -> ProxKernel:
        parts = [
            (span, kernel_of(prox, span.stop - span.start, metric and (metric[0][span], metric[1])))
            for span, prox in self.parts
        ]

        def apply(v: np.ndarray, step: float) -> np.ndarray:
            for span, kernel in parts:
                kernel.apply(v[span], step)
            return v

        return kernels.load().UserProx(size, apply)


def acts_on_entries(prox: object) -> bool:
    """Whether it is one of ours, to which a variable of any shape is one vector."""
    return getattr(type(prox), "__call__", None) in (_Shrink.__call__, Simplex.__call__)  # noqa: B004


def for_shape(prox: Any, shape: tuple[int, ...]) -> Any:
    """With any bounds spread over an array of that shape, as NumPy would broadcast them."""
    bounds = prox._bounds if isinstance(prox, _Shrink) else None
    if bounds is None or len(shape) < 2 or bounds[0].shape == (math.prod(shape),):
        return prox
    try:
        box = Box(*(np.broadcast_to(bound, shape) for bound in bounds))
    except ValueError:
        raise InputError(
            f"the box's bounds have the shape {bounds[0].shape}, but the variable has {shape}"
        ) from None
    return ElasticNet(prox._l1, prox._l2, within=box)


def kernel_of(prox: Prox | None, size: int, metric: tuple[np.ndarray, Callable] | None = None) -> ProxKernel:
    """The in-place form of any prox. `metric` holds the last arguments of the kernel `MetricShrink`."""
    if prox is None or size == 0:
        return kernels.load().Proximal(size)
    if _is_built_in(prox) or isinstance(prox, Separately):
        return prox._kernel(size, metric)
    return kernels.load().UserProx(size, prox)


def richest_metric(prox: Prox | None) -> str:
    """The most general metric in which we can compute this prox: `full`, `diagonal` or `none`."""
    if prox is None:
        return "full"
    if isinstance(prox, Separately):  # A metric knows the way onto a ball of the whole variable only.
        entrywise = all(_is_built_in(own) and own._radius == math.inf for _, own in prox.parts)
        return "diagonal" if entrywise else "none"
    if not _is_built_in(prox):
        return "none"
    return "diagonal" if is_penalty(prox) or prox._bounds is not None else "full"


def describe(prox: Prox | None) -> str | None:
    """The same words for the same constraints and penalties. None for a function of the user's own."""
    if isinstance(prox, Separately):
        parts = [(span, describe(own)) for span, own in prox.parts]
        named = [f"{words} on entries {span.start} to {span.stop - 1}" for span, words in parts if words]
        return ("; ".join(named) or "none") if len(named) == len(parts) else None
    if type(prox) is Simplex:
        return f"a simplex of total {prox._total!r}"
    if not _is_built_in(prox):
        return "none" if prox is None else None
    terms = [f"{name} {weight!r}" for name, weight in (("l1", prox._l1), ("l2", prox._l2)) if weight]
    if prox._radius < math.inf:
        terms.append(f"a ball of radius {prox._radius!r}")
    if prox._bounds is not None:
        lower, upper = (
            repr(float(ends[0])) if ends.min() == ends.max() else f"array {zlib.crc32(ends.tobytes()):08x}"
            for ends in (bound.ravel() + 0.0 for bound in prox._bounds)  # Adding 0 turns -0 into 0.
        )
        terms.append(f"a box from {lower} to {upper}")
    return " and ".join(terms) or "none"


def allows_only_zero(prox: Prox | None) -> bool:
    return _is_built_in(prox) and prox._radius == 0


def _is_built_in(prox: Prox | None) -> TypeGuard[_Shrink]:
    return isinstance(prox, _Shrink) and type(prox).__call__ is _Shrink.__call__


def is_penalty(prox: Prox | None) -> bool:
    """Whether it is known to be more than a projection."""
    return isinstance(prox, _Shrink) and (prox._l1 > 0 or prox._l2 > 0)

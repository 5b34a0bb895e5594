"""The built-in balls, boxes and penalties."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi import kernels
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import ProxKernel
from decsp_mpi.kernels.tensors import as_array
from decsp_mpi.prox.protocol import ProxOperator, described
from decsp_mpi.variables import Shape

if TYPE_CHECKING:
    from decsp_mpi.curvature.metric import Metric


class _Shrink(ProxOperator):
    """Soft thresholding, scaling, then a projection. In that order they compose to the exact prox."""

    _l1 = _l2 = 0.0
    _radius = math.inf
    _bounds: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, v: ArrayLike, step: float = 1.0) -> np.ndarray:
        u = np.array(v, dtype=np.float64, order="C")
        self.for_shape(Shape(u.shape)).kernel(u.size).apply(u.reshape(-1), step)
        return u

    @property
    def richest_metric(self) -> str:
        is_boxed = self._bounds is not None and np.isfinite(self._bounds).any()
        return "diagonal" if self._l1 or self._l2 or is_boxed else "full"

    @property
    def is_identity(self) -> bool:
        return self.richest_metric == "full" and self._radius == math.inf

    @property
    def allows_only_zero(self) -> bool:
        return self._radius == 0

    @property
    def ties_keys(self) -> bool:
        return self._radius < math.inf

    def restricted(self, mask: np.ndarray) -> ProxOperator:
        if self._bounds is None or self._bounds[0].size != mask.size or not mask.any():
            return super().restricted(mask)
        return ElasticNet(self._l1, self._l2, within=Box(*(bound.ravel()[mask] for bound in self._bounds)))

    def for_shape(self, shape: Shape) -> ProxOperator:
        """With any bounds spread over the array, as NumPy would broadcast them."""
        if self._bounds is None or len(shape.shape) < 2 or self._bounds[0].shape == (shape.size,):
            return self
        try:
            box = Box(*(np.broadcast_to(bound, shape.shape) for bound in self._bounds))
        except ValueError:
            raise InputError(
                f"the box's bounds have the shape {self._bounds[0].shape}, but the variable has {shape.shape}"
            ) from None
        return ElasticNet(self._l1, self._l2, within=box)

    def kernel(self, size: int, metric: Metric | None = None) -> ProxKernel:
        if metric is None:
            return kernels.load().Shrink(*self._terms(size))
        onto_ball = metric.onto_ball if len(metric.basis) else None
        return kernels.load().MetricShrink(*self._terms(size), metric.scale**2, onto_ball)

    def diagonal_kernel(self, steps: np.ndarray) -> tuple[np.ndarray, ProxKernel]:
        return steps, kernels.load().MetricShrink(*self._terms(steps.size), steps, None)

    def _terms(self, size: int) -> tuple[int, float, float, Any, Any, float]:
        lower = upper = None
        if self._bounds is not None:
            if (count := self._bounds[0].size) not in (1, size):
                raise InputError(f"the box has {count} bounds, but the vector has {size} entries")
            lower, upper = (np.full(size, bound.ravel()) for bound in self._bounds)
        return size, self._l1, self._l2, lower, upper, self._radius

    def value(self, v: np.ndarray) -> float:
        return float(self._l1 * np.abs(v).sum() + self._l2 / 2 * np.vdot(v, v))

    def describe(self) -> str:
        terms = [f"{name} {weight!r}" for name, weight in (("l1", self._l1), ("l2", self._l2)) if weight]
        if self._radius < math.inf:
            terms.append(f"a ball of radius {self._radius!r}")
        if self._bounds is not None:
            lower, upper = map(described, self._bounds)
            terms.append(f"a box from {lower} to {upper}")
        return " and ".join(terms) or "none"


IDENTITY = _Shrink()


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

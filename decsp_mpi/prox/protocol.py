"""What a run may ask of a proximal operator. Of these names, only the call and `value` are public."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.kernels.interface import ProxKernel

if TYPE_CHECKING:
    from decsp_mpi.curvature.metric import Metric
    from decsp_mpi.variables import Shape

Prox = Callable[[np.ndarray, float], np.ndarray]
METRICS = ("none", "diagonal", "full")  # from the poorest to the richest


class ProxOperator:
    """A prox of flat vectors. The defaults claim nothing, so they are right for any function."""

    def __call__(self, v: np.ndarray, step: float = 1.0) -> np.ndarray:
        raise NotImplementedError

    @property
    def richest_metric(self) -> str:
        """Of the `METRICS` in which `kernel` can compute it."""
        return "none"

    @property
    def is_identity(self) -> bool:
        return False

    @property
    def allows_only_zero(self) -> bool:
        return False

    @property
    def ties_keys(self) -> bool:
        """Whether its value under one key of a dict may depend on another."""
        return True

    def for_shape(self, shape: Shape) -> ProxOperator:
        """For the flat form of such a variable. Define it beside `__call__`, to vouch for that formula."""
        raise NotImplementedError

    def restricted(self, mask: np.ndarray) -> ProxOperator:
        """For the entries of some keys alone. If it `ties_keys`, those must be all or none."""
        return self if mask.any() else _NoTerm()

    def kernel(self, size: int, metric: Metric | None = None) -> ProxKernel:
        """Its in-place form."""
        return kernels.load().UserProx(size, self)

    def diagonal_kernel(self, steps: np.ndarray) -> tuple[np.ndarray, ProxKernel]:
        """The longest steps up to these that it can take, and a kernel that takes s times them."""
        step = float(steps.min(initial=np.inf))
        return np.full(steps.size, step), kernels.load().UserProx(steps.size, lambda v, s: self(v, s * step))

    def tangent(self, direction: np.ndarray) -> np.ndarray:
        """The component of a direction that its equality constraints allow."""
        return direction

    def value(self, v: np.ndarray) -> float | None:
        """g(v) at a feasible v, where that is known."""
        return None

    def describe(self) -> str | None:
        """The same words for the same g, where it is known. Checkpoints hold them, so they cannot change."""
        return None


class _NoTerm(ProxOperator):
    """For a variable without entries."""

    def __call__(self, v: np.ndarray, step: float = 1.0) -> np.ndarray:
        return v

    @property
    def is_identity(self) -> bool:
        return True

    def describe(self) -> str:
        return "none"


def described(values: np.ndarray) -> str:
    """A parameter of an operator: its one value, or else a checksum."""
    flat = values.ravel() + 0.0  # Adding 0 turns -0 into 0.
    return repr(float(flat[0])) if flat.min() == flat.max() else f"array {zlib.crc32(flat.data):08x}"

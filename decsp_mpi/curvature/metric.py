"""The coordinates in which a run measures and steps: z = T u, with T T' near the inverse of the Hessian."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from decsp_mpi.curvature.krylov import spectral_radius
from decsp_mpi.kernels.interface import ProxKernel
from decsp_mpi.prox.protocol import ProxOperator
from decsp_mpi.variables import Block, Blocks

_NEWTON_STEPS = 100
_MOST_SCALE = 1e120  # Its square must leave room for the curvature.


@dataclass(frozen=True, eq=False)
class Metric:
    """T = diag(scale) K for one block, the same on every node.

    K is I + basis' diag(gains) basis, with orthonormal rows in `basis`. Or, if `inverse` has rows, K is the
    dense matrix `basis`.
    """

    kind: str  # none, diagonal, rank K or full
    scale: np.ndarray
    basis: np.ndarray
    gains: np.ndarray
    inverse: np.ndarray

    @classmethod
    def diagonal(cls, scale: np.ndarray, kind: str = "diagonal") -> Metric:
        no_rows = np.zeros((0, scale.size))
        return cls(kind, scale, no_rows, np.zeros(0), no_rows)

    @property
    def size(self) -> int:
        return self.scale.size

    @property
    def is_usable(self) -> bool:
        """It is not if a measurement behind it has overflowed."""
        in_range = ((self.scale > 1 / _MOST_SCALE) & (self.scale < _MOST_SCALE)).all()
        return bool(in_range and math.isfinite(self.basis.sum() + self.inverse.sum() + self.gains.sum()))

    def stretch(self, u: np.ndarray) -> np.ndarray:
        """T u. Here and below, a matrix is taken row by row."""
        return self.scale * self._mixed(u, self.basis.T, self.gains)

    def whiten(self, z: np.ndarray) -> np.ndarray:
        """T^-1 z."""
        return self._mixed(z / self.scale, self.inverse.T, self._inverse_gains)

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """T' gradient, which is the gradient in u."""
        return self._mixed(self.scale * gradient, self.basis, self.gains)

    @cached_property
    def least_scale(self) -> float:
        """A lower bound on T's singular values."""
        if len(self.inverse):
            return 1 / float(np.linalg.norm(self.inverse / self.scale))
        return float(self.scale.min(initial=math.inf) * (1 + self.gains.min(initial=0)))

    @cached_property
    def excess(self) -> np.ndarray:
        """T' diag(T^-T T^-1) T: how much more a dense K stretches each direction than a diagonal would."""
        stretched = np.linalg.norm(self.inverse, axis=0)[:, None] * self.basis
        return stretched.T @ stretched

    @cached_property
    def elongation(self) -> float:
        """The root of the largest eigenvalue of `excess`. It is 1 unless K is dense."""
        if not len(self.inverse):
            return 1.0
        return math.sqrt(spectral_radius(self.excess.__matmul__, self.excess.diagonal(), 8))

    @cached_property
    def unit_gradients(self) -> np.ndarray:
        """For each coordinate of a gradient, the change that has the length 1 in u."""
        return 1 / (self.scale * (np.linalg.norm(self.basis, axis=1) if len(self.inverse) else 1))

    def prox_kernel(self, prox: ProxOperator) -> ProxKernel:
        """The prox in this metric, which its `richest_metric` must allow."""
        return prox.kernel(self.size, None if self.kind == "none" or prox.is_identity else self)

    def state(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @cached_property
    def _inverse_gains(self) -> np.ndarray:
        return -self.gains / (1 + self.gains)

    def _mixed(self, v: np.ndarray, dense: np.ndarray, gains: np.ndarray) -> np.ndarray:
        if len(self.inverse):
            return v @ dense
        return v + (v @ self.basis.T * gains) @ self.basis if gains.size else v

    def onto_ball(self, v: np.ndarray, radius: float) -> np.ndarray:
        """(I + lam T T')^-1 v, with the lam that gives that norm. The kernel does it for a diagonal T."""
        if len(self.inverse):
            axes, squares = self._axes
            return axes @ _shortened(
                v @ axes, radius, lambda lam, w: w / (1 + lam * squares), squares.__mul__
            )
        squares, rows, weights = self.scale**2, self.basis * self.scale, (1 + self.gains) ** 2 - 1

        def solve(lam: float, w: np.ndarray) -> np.ndarray:
            divided = rows / (1 + lam * squares)  # Woodbury's identity
            small = np.eye(weights.size) + lam * weights[:, None] * (divided @ rows.T)
            return w / (1 + lam * squares) - np.linalg.solve(small, lam * weights * (divided @ w)) @ divided

        return _shortened(v, radius, solve, lambda w: self.stretch(self.pull(w)))

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvectors and eigenvalues of T T'. Only an active ball needs them."""
        axes, singular, _ = np.linalg.svd(self.scale[:, None] * self.basis)
        return axes, singular**2


Metrics = dict[Block, Metric]


def no_metrics(blocks: Blocks) -> Metrics:
    return {block: Metric.diagonal(np.ones(block.size), "none") for block in blocks}


def _shortened(
    v: np.ndarray,
    radius: float,
    solve: Callable[[float, np.ndarray], np.ndarray],
    times: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Newton's method on 1 / |u|, which is concave in lam, so that it rises to the root from 0."""
    lam, u = 0.0, v
    for _ in range(_NEWTON_STEPS):
        norm = math.sqrt(u @ u)
        if not radius * (1 + 1e-14) < norm < math.inf or not radius:
            break
        lam += (norm / radius - 1) * norm**2 / (u @ solve(lam, times(u)))
        u = solve(lam, v)
    return u * (radius / max(math.sqrt(u @ u), radius, 1e-300))

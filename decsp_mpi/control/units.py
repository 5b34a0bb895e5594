"""Lengths and residuals in the metric of a gossip run."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from decsp_mpi.curvature.metric import Metrics


class Units:
    """w = sqrt(L) T^-1 z, with a metric T and a curvature L for each block, so that one norm judges all."""

    def __init__(self, metrics: Metrics, curvatures: Sequence[float], size: int) -> None:
        self.metrics, self.curvatures, self._size = metrics, curvatures, size
        self.spans = [block.span for block in metrics]
        self._parts = [
            (block.span, metric, math.sqrt(curvatures[block.side]), metric.prox_kernel(block.prox))
            for block, metric in metrics.items()
            if block.size
        ]

    def of_point(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([root * metric.whiten(z[span]) for span, metric, root, _ in self._parts])

    def of_gradient(self, F: np.ndarray) -> np.ndarray:
        return np.concatenate([metric.pull(F[span]) / root for span, metric, root, _ in self._parts])

    def of_metric(self, u: np.ndarray) -> np.ndarray:
        """Of a move that is in the metric's coordinates already."""
        return np.concatenate([root * u[span] for span, _, root, _ in self._parts])

    def to_point(self, w: np.ndarray) -> np.ndarray:
        z = np.zeros(self._size)
        for span, metric, root, _ in self._parts:
            z[span] = metric.stretch(w[span] / root)
        return z

    def unit_gradients(self) -> np.ndarray:
        """For each coordinate of a gradient, the change that has the length 1."""
        return np.concatenate([metric.unit_gradients * root for _, metric, root, _ in self._parts])

    def stepped(self, z: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step of length 1 against a `gradient` in these units, before and after the prox."""
        free = z - self.to_point(gradient)
        held = free.copy()
        for span, _, root, prox in self._parts:
            prox.apply(held[span], root**-2)
        return free, held

    def residual(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """z - prox(z - gradient), which is zero exactly at a saddle point."""
        free, held = self.stepped(z, gradient)
        return gradient + self.of_point(free - held) if (free != held).any() else gradient

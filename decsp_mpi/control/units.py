"""Coordinates in which the curvature of x and of y is 1, so that one norm can judge both."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from decsp_mpi.methods.metric import Metric
from decsp_mpi.methods.node import Node


class Units:
    """w = sqrt(L) T^-1 z, with a metric T and a curvature L for each of x and y. A fixed y has no w."""

    def __init__(self, node: Node, metrics: Sequence[Metric], curvatures: Sequence[float]) -> None:
        self.metrics, self.curvatures, self.spans = metrics, curvatures, node.moving_spans
        self._size, self._user_proxes = node.problem.size, node.user_proxes
        self._parts = [
            (span, metric, math.sqrt(L), metric.prox_kernel(prox))
            for span, metric, L, prox in zip(self.spans, metrics, curvatures, node.user_proxes, strict=True)
            if metric.size
        ]

    def of_point(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([root * metric.whiten(z[span]) for span, metric, root, _ in self._parts])

    def of_gradient(self, F: np.ndarray) -> np.ndarray:
        return np.concatenate([metric.pull(F[span]) / root for span, metric, root, _ in self._parts])

    def to_point(self, w: np.ndarray) -> np.ndarray:
        z = np.zeros(self._size)
        for span, metric, root, _ in self._parts:
            z[span] = metric.stretch(w[span] / root)
        return z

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


def norm(vector: np.ndarray) -> float:
    return math.sqrt(vector @ vector)

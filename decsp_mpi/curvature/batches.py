"""A sample of a node's batches, and the curvature of single ones, which may be much more than the node's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from decsp_mpi.kernels.interface import BatchOperator
from decsp_mpi.variables import Block

if TYPE_CHECKING:
    from decsp_mpi.curvature.estimates import Probe

_PRODUCTS = 4  # of the power method. A step of 1 / L is stable up to twice the L that it was meant for.
_MOST_ENTRIES = 1_000_000  # of the batches' vectors that are held at once


class BatchSample:
    """The operator whose batches are the `chosen` ones of another."""

    def __init__(self, operator: BatchOperator, chosen: np.ndarray) -> None:
        self._operator, self.chosen = operator, chosen.tolist()
        self.size, self.batches = operator.size, len(chosen)
        self.samples: int = 0
        self.failed_at: np.ndarray | None = None

    def add(self, batch: int, z: np.ndarray, weight: float, out: np.ndarray) -> None:
        self._operator.add(self.chosen[batch], z, weight, out)
        self.samples, self.failed_at = self._operator.samples, self._operator.failed_at

    def mean(self, z: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        for batch in range(self.batches):
            self.add(batch, z, 1 / self.batches, out)


def batch_curvatures(probe: Probe) -> np.ndarray:
    """Lx, Ly and Lxy as rows, with a column for each batch of the probe. One that meets NaN counts as 0."""
    (x, y), operator = probe.metrics, probe.operator
    at_once, columns = max(_MOST_ENTRIES // operator.size, 1), []
    small, large = sorted((x, y), key=lambda block: block.size)
    for first in range(0, operator.batches, at_once):
        jacobians = _BatchJacobians(probe, range(first, min(first + at_once, operator.batches)))
        columns.append([jacobians.norms(path) for path in ([x], [y], [small, large])])
    return np.nan_to_num(np.concatenate(columns, axis=1), posinf=0.0)


class _BatchJacobians:
    """Each row of a matrix belongs to one batch, so that the metric is applied to all in one product."""

    def __init__(self, probe: Probe, batches: range) -> None:
        self._probe, self._batches = probe, batches
        self._points = np.tile(probe.point, (len(batches), 1))
        self._values = self._evaluate(self._points)

    def norms(self, path: Sequence[Block]) -> np.ndarray:
        """Of the Jacobians' part that leads from the first block to the last, by the power method."""
        lengths, rows = np.zeros(len(self._batches)), self._probe.patterns[path[0]][None]
        for done in range(min(_PRODUCTS, path[0].size * len(path))):
            rows = self._products(path[done % len(path)], path[(done + 1) % len(path)], rows)
            lengths = np.linalg.norm(rows, axis=1)
            rows /= np.maximum(lengths, 1e-300)[:, None]
        return lengths

    def _products(self, source: Block, target: Block, rows: np.ndarray) -> np.ndarray:
        metrics, move, ahead = self._probe.metrics, self._probe.move(source), self._points.copy()
        ahead[:, source.span] += move * metrics[source].stretch(_tangents(source, rows))
        changes = (self._evaluate(ahead) - self._values)[:, target.span]
        return _tangents(target, metrics[target].pull(changes / move))

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        values = np.zeros(points.shape)
        for batch, point, value in zip(self._batches, points, values, strict=True):
            self._probe.operator.add(batch, point, 1.0, value)
        return values


def _tangents(block: Block, rows: np.ndarray) -> np.ndarray:
    return np.array([block.prox.tangent(row) for row in rows])

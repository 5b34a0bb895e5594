"""What the problems over labelled rows have in common."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.data.matrix import Csr, Matrix, row_blocks, row_slice, squared_row_norms, times
from decsp_mpi.data.shard import Shard
from decsp_mpi.errors import InputError
from decsp_mpi.problems.base import BuiltIn, Mean, require_count, require_number
from decsp_mpi.prox import L1, Ball

_LARGEST_SCALED_VALUE = 30.0


class LinearModel(BuiltIn):
    """Batches are ranges of a node's rows. Each sum over one is scaled by k = m n / N.

    A mean per node would not do: with unequal shards the answer would depend on the number of nodes.
    """

    data: Shard

    def __init__(
        self, data: Shard, name: str, dims: tuple[int, int], batches: int, parameters: dict[str, float]
    ) -> None:
        require_count("--batches", batches)
        require_number("--lam", parameters["lam"], strictly=True)
        require_number("--l1", parameters["l1"])
        for part in "xy":
            if not parameters[f"radius_{part}"] >= 0:
                raise InputError(f"--radius-{part} is {parameters[f'radius_{part}']:g}; give 0 or more")
        batches = min(batches, data.fewest_rows)
        self.data, self.nodes = data, data.nodes
        self._parameters = {key: float(value) for key, value in parameters.items()}
        self._lam, self._l1 = parameters["lam"], parameters["l1"]
        self._radius_x, self._radius_y = parameters["radius_x"], parameters["radius_y"]
        self._starts = np.arange(batches + 1, dtype=np.int64) * data.labels.size // batches
        self._k = data.nodes * batches / data.total_rows
        self._row_weight = data.nodes / data.total_rows
        super().__init__(
            self._gradient,
            *dims,
            batches=batches,
            prox_x=L1(self._l1, within=Ball(self._radius_x)),
            prox_y=Ball(self._radius_y),
            objective=self._objective,
            batch_size=np.diff(self._starts).tolist(),
            name=name,
        )

    def _objective(self, x: np.ndarray, y: np.ndarray) -> float:
        raise NotImplementedError

    def _description(self) -> dict[str, Any]:
        return super()._description() | {"batches": self.batches} | self._parameters

    def _kernel_batches(self) -> Any:
        return kernel_batches(self.data.features, self._starts)

    def _batches(self) -> Iterator[tuple[Matrix, np.ndarray]]:
        for start, stop in pairwise(self._starts.tolist()):
            yield row_slice(self.data.features, start, stop), self.data.labels[start:stop]

    def _batch_sums(self, per_row: np.ndarray) -> np.ndarray:
        return np.add.reduceat(per_row, self._starts[:-1])

    def _squared_norms(self) -> np.ndarray:
        return np.concatenate([squared_row_norms(block) for block in row_blocks(self.data.features)])

    def _scores(self, w: np.ndarray) -> np.ndarray:
        return np.concatenate([times(block, w) for block in row_blocks(self.data.features)])

    def _accuracy(self, scores: np.ndarray, mean: Mean) -> dict[str, float]:
        correct = np.count_nonzero((scores > 0) == (self.data.labels > 0))
        positives = self.data.total_positives / self.data.total_rows
        return {
            "accuracy": float(mean(correct)) * self._row_weight,
            "majority": max(positives, 1 - positives),
        }

    def _scaling_advice(self) -> str:
        features = self.data.features
        values = features.values if isinstance(features, Csr) else features
        largest = max(values.max(initial=0), -values.min(initial=0))
        if largest <= _LARGEST_SCALED_VALUE:
            return ""
        return (
            f"the features are not scaled (values reach {largest:.3g}), which makes the problem "
            "badly conditioned: use --scale standard or --scale maxabs"
        )


def kernel_batches(matrix: Matrix, starts: np.ndarray) -> Any:
    batches = kernels.load("operators").Batches
    if isinstance(matrix, Csr):
        return batches(matrix.values, matrix.indices, matrix.indptr, matrix.width, starts)
    return batches(matrix, None, None, matrix.shape[1], starts)

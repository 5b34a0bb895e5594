"""What the problems over labelled rows have in common."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.data.matrix import Csr, Matrix, row_blocks, row_slice, squared_row_norms, times
from decsp_mpi.data.shard import Shard
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import BatchedRows, BatchOperator
from decsp_mpi.options import flag
from decsp_mpi.problems.base import Mean, Problem, require_count
from decsp_mpi.problems.built_in import BuiltInProblem, require_number
from decsp_mpi.prox import L1, Ball

_LARGEST_SCALED_VALUE = 30.0


class LinearModel(BuiltInProblem):
    """Batches are ranges of a node's rows. Each sum over one is scaled by k = m n / N.

    A mean per node would not do: with unequal shards the answer would depend on the number of nodes.
    """

    data: Shard
    knows_hessians = takes_rows = True
    _is_whole = False

    def __init__(
        self, data: Shard, name: str, dims: tuple[int, int], batches: int, parameters: dict[str, float]
    ) -> None:
        require_count("--batches", batches)
        require_number("--lam", parameters["lam"], strictly=True)
        require_number("--l1", parameters["l1"])
        for key in ("radius_x", "radius_y"):
            if not parameters[key] >= 0:
                raise InputError(f"{flag(key)} is {parameters[key]:g}; give 0 or more")
        batches = min(batches, data.fewest_rows)
        self.data, self.nodes = data, data.nodes
        self._parameters = {key: float(value) for key, value in parameters.items()}
        self._lam, self._l1 = parameters["lam"], parameters["l1"]
        self._radius_x, self._radius_y = parameters["radius_x"], parameters["radius_y"]
        self._starts = np.arange(batches + 1, dtype=np.int64) * data.labels.size // batches
        self._k = data.nodes * batches / data.total_rows
        self._row_weight = data.nodes / data.total_rows
        weights = data.row_weights
        self._weights = np.ones(data.labels.size) if weights is None else weights
        self._weighted_labels = data.labels if weights is None else data.labels * weights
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

    def scores(self, x: np.ndarray, features: Matrix) -> np.ndarray:  # type: ignore[override]
        rule = self.linear_rule(x, self._parameters)
        assert rule is not None
        return times(features, rule.weights) - rule.threshold

    def _objective(self, x: np.ndarray, y: np.ndarray) -> float:
        raise NotImplementedError

    def description(self) -> dict[str, Any]:
        return super().description() | {"batches": self.batches} | self._parameters

    def _rebuilt(self, rank: int, nodes: int, data: Any) -> Problem:
        return cast(Any, type(self))(data, batches=self.batches, **self._parameters)

    def make_whole_operator(self, rng: np.random.Generator) -> BatchOperator:
        """With one batch, since each costs several passes over x, which may be longer than all its rows."""
        return copy(self)._with_one_batch().make_operator(rng)

    def _with_one_batch(self) -> LinearModel:
        self._starts, self._k, self._is_whole = self._starts[[0, -1]], self._row_weight, True
        return self

    def _kernel_batches(self) -> BatchedRows:
        return kernel_batches(self.data.features, self._starts)

    def _moments(self, weights: np.ndarray) -> Moments:
        return Moments(self._kernel_batches(), self._row_weight * self._weights * weights)

    def _batches(self) -> Iterator[tuple[Matrix, np.ndarray, np.ndarray]]:
        """The rows, labels and weights of each."""
        for start, stop in pairwise(self._starts.tolist()):
            yield (
                row_slice(self.data.features, start, stop),
                self.data.labels[start:stop],
                self._weights[start:stop],
            )

    def _batch_sums(self, per_row: np.ndarray | float) -> np.ndarray:
        """Weighted."""
        return np.add.reduceat(self._weights * per_row, self._starts[:-1])

    def _squared_norms(self) -> np.ndarray:
        return np.concatenate([squared_row_norms(block) for block in row_blocks(self.data.features)])

    def _scores(self, w: np.ndarray) -> np.ndarray:
        return self._kernel_batches().times(np.ascontiguousarray(w))

    def summary_figures(self, z: np.ndarray, mean: Mean) -> dict[str, float]:
        rule = self.linear_rule(self.split(z)[0], self._parameters)
        assert rule is not None
        correct = self._weights @ ((self._scores(rule.weights) > rule.threshold) == (self.data.labels > 0))
        positives = self.data.positive_share
        return {
            "accuracy": float(mean(correct)) * self._row_weight,
            "majority": max(positives, 1 - positives),
        }

    def scaling_advice(self) -> str:
        features = self.data.features
        values = features.values if isinstance(features, Csr) else features
        largest = max(values.max(initial=0), -values.min(initial=0))
        if largest <= _LARGEST_SCALED_VALUE or self.data.preprocessing.divisor is not None:
            return ""
        return (
            f"the features are not scaled (values reach {largest:.3g}), which makes the problem "
            "badly conditioned: use --scale standard or --scale maxabs"
        )


class Moments:
    """The sums over the rows a of weight times 1, a, a * a and a a'. Each is computed on demand."""

    def __init__(self, rows: BatchedRows, weights: np.ndarray) -> None:
        self._rows, self._weights, self.total = rows, weights, float(weights.sum())

    @cached_property
    def first_and_second(self) -> np.ndarray:
        return self._rows.moments(self._weights)

    def gram(self) -> np.ndarray:
        return self._rows.gram(self._weights)


def kernel_batches(matrix: Matrix, starts: np.ndarray) -> BatchedRows:
    batches = kernels.load().Batches
    if isinstance(matrix, Csr):
        return batches(matrix.values, matrix.indices, matrix.indptr, matrix.width, starts)
    return batches(matrix, None, None, matrix.shape[1], starts)

"""One node's rows, and what every node knows about the whole set."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field

import numpy as np

from decsp_mpi.data.matrix import Matrix, arrays_of
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Preprocessing


@dataclass(frozen=True, eq=False)
class Shard:
    """`features`, `labels` (float64, -1 or +1) and `row_weights` are this node's. The rest is common to all.

    `row_weights` is float64 with mean 1 over the whole set, or None if all rows count alike.
    """

    features: Matrix
    labels: np.ndarray
    name: str
    nodes: int
    total_rows: int
    total_positives: int
    fewest_rows: int
    preprocessing: Preprocessing
    origin: DataOptions | None = field(default=None, kw_only=True)  # if all rows can be read again
    notices: tuple[str, ...] = ()
    row_weights: np.ndarray | None = None
    positive_weight: float | None = None  # The sum of the positive rows' weights, if there are weights.

    @property
    def positive_share(self) -> float:
        """Of the whole set's weight."""
        return (
            self.total_positives if self.positive_weight is None else self.positive_weight
        ) / self.total_rows

    def fingerprint(self) -> str:
        """A checksum of this node's rows, labels and weights, to notice that the data changed."""
        checksum = 0
        weights = () if self.row_weights is None else (self.row_weights,)
        for array in (*arrays_of(self.features), self.labels, *weights):
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
        return "{}x{}-{:08x}".format(*self.features.shape, checksum)

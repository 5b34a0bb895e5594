"""One node's rows, and what every node knows about the whole set."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from decsp_mpi.data.matrix import Matrix, arrays_of
from decsp_mpi.data.preprocessing import Preprocessing


@dataclass(frozen=True, eq=False)
class Shard:
    """`features` and `labels` (float64, -1 or +1) are this node's. The rest is the same on every node."""

    features: Matrix
    labels: np.ndarray
    name: str
    nodes: int
    total_rows: int
    total_positives: int
    fewest_rows: int
    preprocessing: Preprocessing
    notices: tuple[str, ...] = ()

    def fingerprint(self) -> str:
        """A checksum of this node's rows and labels, in their order, to notice that the data changed."""
        checksum = 0
        for array in (*arrays_of(self.features), self.labels):
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
        return "{}x{}-{:08x}".format(*self.features.shape, checksum)

"""Column statistics of the whole set, from each node's rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from decsp_mpi.data.matrix import Csr, Matrix, column_sums, row_blocks

OverNodes = Callable[[np.ndarray], np.ndarray]

_CONSTANT_SPREAD = 1e-13  # Relative to a column's peak. Below it, the spread is the mean's rounding error.


def fit_scale(
    scale: str | None, matrix: Matrix, total_rows: int, total: OverNodes, largest: OverNodes
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """(center, divisor). Sparse rows get no center, and a constant column gets the divisor 1."""
    if scale is None:
        return None, None
    peak = largest(_column_peaks(matrix))
    peak[peak == 0] = 1
    if scale == "maxabs":
        return None, peak

    # In units of the peak no square overflows.
    mean = total(_moments(matrix, peak, np.zeros_like(peak), power=1)) / total_rows
    spread = np.sqrt(total(_moments(matrix, peak, mean, power=2)) / total_rows)
    divisor = np.where(spread > _CONSTANT_SPREAD, spread * peak, 1.0)
    return None if isinstance(matrix, Csr) else mean * peak, divisor


def _column_peaks(matrix: Matrix) -> np.ndarray:
    peak = np.zeros(matrix.shape[1])
    for block in row_blocks(matrix):
        if isinstance(block, Csr):
            np.maximum.at(peak, block.indices, np.abs(block.values))
        else:
            np.maximum(peak, np.abs(block).max(axis=0), out=peak)
    return peak


def _moments(matrix: Matrix, unit: np.ndarray, about: np.ndarray, power: int) -> np.ndarray:
    """The column sums of (entry / unit - about) ** power."""
    sums = np.zeros(matrix.shape[1])
    for block in row_blocks(matrix):
        if isinstance(block, Csr):
            zeros = block.shape[0] - np.bincount(block.indices, minlength=block.width)
            deviations = block.values / unit[block.indices] - about[block.indices]
            sums += column_sums(block, deviations**power) + zeros * (-about) ** power
        else:
            sums += ((block / unit - about) ** power).sum(axis=0)
    return sums

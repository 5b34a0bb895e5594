"""Statistics of the whole set, from each node's rows. An error here is raised on every node alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from decsp_mpi.data.matrix import Csr, Matrix, column_sums, row_blocks
from decsp_mpi.errors import InputError

OverNodes = Callable[[np.ndarray], np.ndarray]

_CONSTANT_SPREAD = 1e-13  # Relative to a column's peak. Below it, the spread is the mean's rounding error.


def fit_scale(
    scale: str | None, matrix: Matrix, total_rows: int, total: OverNodes, largest: OverNodes
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """(center, divisor). A constant column gets the divisor 1."""
    if scale is None:
        return None, None
    if scale == "maxabs":
        return None, _peaks(matrix, largest)
    peak = _peaks(matrix, largest)  # In units of the peak no square overflows.
    mean = total(_moments(matrix, peak, np.zeros_like(peak), power=1)) / total_rows
    spread = np.sqrt(total(_moments(matrix, peak, mean, power=2)) / total_rows)
    mean, divisor = mean * peak, np.where(spread > _CONSTANT_SPREAD, spread * peak, 1.0)
    if scale == "deviation":
        return None, divisor
    if not isinstance(matrix, Csr):
        return mean, divisor

    # A column that is at least half zeros has its mean within one deviation of 0, and so can stay sparse.
    filled, ones = total(sum(map(_filled_and_ones, row_blocks(matrix))))
    centered = (2 * filled > total_rows) & (ones < filled)  # Indicators keep their zeros too.
    return np.where(centered, mean, 0.0) if centered.any() else None, divisor


def fit_means(matrix: Matrix, total_rows: int, total: OverNodes) -> np.ndarray:
    """Each column's mean without its gaps."""
    sums, gaps = tally = np.zeros((2, matrix.shape[1]))
    for block in row_blocks(matrix):
        values = block.values if isinstance(block, Csr) else block
        absent = np.isnan(values)
        for out, entries in ((sums, np.where(absent, 0, values / total_rows)), (gaps, absent)):
            out += column_sums(block, entries) if isinstance(block, Csr) else entries.sum(axis=0)
    sums, gaps = total(tally)
    for column in np.flatnonzero(gaps == total_rows)[:1]:
        raise InputError(f"every value of feature {column} (from 0) is missing, so it has no mean; remove it")
    return sums * (total_rows / (total_rows - gaps))


def fit_weights(
    given: np.ndarray | None,
    positive: np.ndarray,
    class_weight: str | None,
    total_rows: int,
    total: OverNodes,
    largest: OverNodes,
) -> tuple[np.ndarray | None, float | None]:
    """Weights with mean 1, and their sum over the positive rows. `balanced` gives each class half."""
    if given is None and class_weight is None:
        return None, None
    weights = np.ones(positive.size) if given is None else given / (largest(given.max(keepdims=True))[0] or 1)
    by_class = total(np.bincount(positive, weights, 2))
    if by_class.min() < 1e-200:
        raise InputError("every row of one class has the weight 0, and training needs two classes")
    factors = total_rows / (2 * by_class if class_weight else np.full(2, by_class.sum()))
    return weights * factors[positive.astype(int)], float(by_class[1] * factors[1])


def _peaks(matrix: Matrix, largest: OverNodes) -> np.ndarray:
    peak = np.zeros(matrix.shape[1])
    for block in row_blocks(matrix):
        if isinstance(block, Csr):
            np.maximum.at(peak, block.indices, np.abs(block.values))
        else:
            np.maximum(peak, np.abs(block).max(axis=0), out=peak)
    peak = largest(peak)
    return np.where(peak == 0, 1.0, peak)


def _filled_and_ones(block: Any) -> Any:
    return np.array([column_sums(block, block.values != 0), column_sums(block, block.values == 1)])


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

"""A quick fit to a sample of one node's rows, which shows whether a model leaves accuracy unused."""

from __future__ import annotations

import math

import numpy as np

from decsp_mpi.data.matrix import Matrix, arrays_of, take_rows, times, transposed_times
from decsp_mpi.data.scaling import column_spreads
from decsp_mpi.data.shard import Shard

_FEWEST_ROWS, _MOST_ROWS, _MOST_ENTRIES = 40, 3000, 200_000
_FOLDS, _ITERATIONS = 3, 12
_RIDGE = 0.04  # The logistic loss curves by 1/4 at 0, so this is a lam of 0.01.


def accuracy_gain(data: Shard, x: np.ndarray) -> tuple[float, float] | None:
    """(gain, its standard error) of a cross-validated fit over `x`, or None if these rows cannot tell."""
    total, width = data.features.shape
    count = min(total, _MOST_ROWS, total * _MOST_ENTRIES // max(arrays_of(data.features)[-1].size, 1))
    if count < _FEWEST_ROWS or width > _MOST_ENTRIES:
        return None
    sample = np.arange(count) * total // count
    rows, labels = take_rows(data.features, sample), data.labels[sample]
    weights = np.ones(count) if data.row_weights is None else data.row_weights[sample]
    if np.ptp(labels) == 0 or not weights.any():
        return None
    if abs(np.average(labels > 0, weights=weights) - data.positive_share) > 0.15:
        return None  # This node's rows are unlike the whole set's.

    folds, scores = np.arange(count) % _FOLDS, np.empty(count)
    with np.errstate(all="ignore"):
        standard = _Standardized(rows)
        for fold in range(_FOLDS):
            held_out = folds == fold
            scores[held_out] = _least_squares(standard, labels, weights * ~held_out)[held_out]
        wins = ((scores > 0) == (labels > 0)) * 1.0 - ((times(rows, x) > 0) == (labels > 0))
    shares = weights / weights.sum()
    gain = float(shares @ wins)
    return gain, math.sqrt(shares**2 @ (wins - gain) ** 2)


class _Standardized:
    """The centered and scaled rows with a last column of ones, which are never formed."""

    def __init__(self, rows: Matrix) -> None:
        self._rows = rows
        self._mean, self._divisor = column_spreads(rows, rows.shape[0], np.copy, np.copy)

    def times(self, w: np.ndarray) -> np.ndarray:
        scaled = w[:-1] / self._divisor
        return times(self._rows, scaled) - self._mean @ scaled + w[-1]

    def transposed_times(self, c: np.ndarray) -> np.ndarray:
        return np.append((transposed_times(self._rows, c) - c.sum() * self._mean) / self._divisor, c.sum())


def _least_squares(rows: _Standardized, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """All the rows' scores under a ridge fit, by a few conjugate gradients. SciPy's are slow to import."""
    shares = weights / weights.sum()
    direction = residual = rows.transposed_times(shares * labels)
    scores = np.zeros(labels.size)
    for _ in range(_ITERATIONS):
        if not (size := residual @ residual) > 1e-20:
            break
        moved = rows.times(direction)
        curved = rows.transposed_times(shares * moved) + _RIDGE * direction
        step = size / (direction @ curved)
        scores += step * moved
        residual = residual - step * curved
        direction = residual + (residual @ residual / size) * direction
    return scores

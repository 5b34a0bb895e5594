"""The one hot loop that BLAS does best, which both back ends share."""

import numpy as np

_BLOCK_ENTRIES = 1 << 15  # A block and its scaled copy stay in the cache.


def dense_gram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of weight * a a' over the rows a. The weights are not negative."""
    width = rows.shape[1]
    gram, roots, step = np.zeros((width, width)), np.sqrt(weights), max(_BLOCK_ENTRIES // width, width)
    for start in range(0, len(rows), step):
        block = rows[start : start + step] * roots[start : start + step, None]
        gram += block.T @ block
    return gram

"""Extreme eigenvalues of a symmetric map, from a few of its products.

SciPy's eigsh would iterate to convergence, and each product here may cost gradients that are counted.
Both estimates come from inside the spectrum, and are NaN if a product is.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]


def spectral_radius(product: Product, start: np.ndarray, iterations: int) -> float:
    return float(np.abs(ritz_values(product, start, iterations)).max())


def least_eigenvalue(product: Product, start: np.ndarray, iterations: int) -> float:
    """A Rayleigh quotient, so a negative value is evidence even where the map is not quite linear."""
    return least_ritz_pair(product, start, iterations)[0]


def least_ritz_pair(product: Product, start: np.ndarray, iterations: int) -> tuple[float, np.ndarray]:
    tridiagonal, basis = _lanczos(product, start, iterations)
    if not tridiagonal.size:
        return np.nan, np.zeros(start.size)
    vector = np.linalg.eigh(tridiagonal)[1][:, 0] @ basis
    return float(vector @ product(vector) / (vector @ vector)), vector


def ritz_values(product: Product, start: np.ndarray, iterations: int) -> np.ndarray:
    """In rising order."""
    tridiagonal, _ = _lanczos(product, start, iterations)
    return np.linalg.eigvalsh(tridiagonal) if tridiagonal.size else np.full(1, np.nan)


def top_ritz_pairs(
    product: Product, start: np.ndarray, count: int, iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` values in falling order, and their vectors as rows."""
    tridiagonal, basis = _lanczos(product, start, iterations)
    values, vectors = np.linalg.eigh(tridiagonal)
    return values[::-1][:count], vectors.T[::-1][:count] @ basis


def _lanczos(product: Product, start: np.ndarray, iterations: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower half of the tridiagonal matrix, and the basis in which the map has that form."""
    iterations = min(iterations, start.size)
    basis, tridiagonal = np.zeros((iterations + 1, start.size)), np.zeros((iterations + 1, iterations))
    if not iterations:
        return np.empty((0, 0)), basis[:0]
    basis[0], largest = start / np.linalg.norm(start), 0.0
    for done in range(1, iterations + 1):
        image, known = product(basis[done - 1]), basis[:done]
        overlaps = known @ image
        image = image - overlaps @ known
        image -= (known @ image) @ known  # Twice is enough to stay orthogonal.
        along, length = float(overlaps[-1]), math.sqrt(image @ image)
        if not math.isfinite(length):
            return np.empty((0, 0)), basis[:0]
        tridiagonal[done - 1, done - 1], tridiagonal[done, done - 1] = along, length
        if length <= 1e-7 * (largest := max(largest, abs(along), length)):
            break
        basis[done] = image / length
    return tridiagonal[:done, :done], basis[:done]

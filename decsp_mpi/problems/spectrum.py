"""Extreme eigenvalues of a symmetric map, from a few of its products.

SciPy's eigsh would iterate to convergence, and each product here may cost gradients that are counted.
Both estimates come from inside the spectrum, and are NaN if a product is.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]


def spectral_radius(product: Product, start: np.ndarray, iterations: int) -> float:
    tridiagonal, _ = _lanczos(product, start, iterations)
    return float(np.abs(np.linalg.eigvalsh(tridiagonal)).max()) if tridiagonal.size else np.nan


def least_eigenvalue(product: Product, start: np.ndarray, iterations: int) -> float:
    """A Rayleigh quotient, so a negative value is evidence even where the map is not quite linear."""
    tridiagonal, basis = _lanczos(product, start, iterations)
    if not tridiagonal.size:
        return np.nan
    vector = np.linalg.eigh(tridiagonal)[1][:, 0] @ basis
    return float(vector @ product(vector) / (vector @ vector))


def _lanczos(product: Product, start: np.ndarray, iterations: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower half of the tridiagonal matrix, and the basis in which the map has that form."""
    iterations = min(iterations, start.size)
    basis, tridiagonal = np.zeros((iterations + 1, start.size)), np.zeros((iterations + 1, iterations))
    basis[0] = start / np.linalg.norm(start)
    for done in range(1, iterations + 1):
        image = product(basis[done - 1])
        overlaps = basis[:done] @ image
        image = image - overlaps @ basis[:done]
        image -= (basis[:done] @ image) @ basis[:done]  # Twice is enough to stay orthogonal.
        length = np.linalg.norm(image)
        if not np.isfinite(length):
            return np.empty((0, 0)), basis[:0]
        tridiagonal[done - 1 : done + 1, done - 1] = overlaps[-1], length
        if length <= 1e-7 * np.abs(tridiagonal).max():
            break
        basis[done] = image / length
    return tridiagonal[:done, :done], basis[:done]

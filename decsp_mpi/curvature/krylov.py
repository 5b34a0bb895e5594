"""Lanczos's method and GMRES, which learn about a linear map from a few of its products.

SciPy's would iterate to convergence, and each product here may cost gradients that are counted. The estimates
of eigenvalues come from inside the spectrum, and are NaN if a product is.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]


def norm(vector: np.ndarray) -> float:
    return math.sqrt(vector @ vector)


def spectral_radius(product: Product, start: np.ndarray, iterations: int) -> float:
    return float(np.abs(ritz_values(product, start, iterations)).max())


def least_ritz_pair(product: Product, start: np.ndarray, iterations: int) -> tuple[float, np.ndarray]:
    """The value is a Rayleigh quotient, so its sign is evidence even if the map is not quite linear."""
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


def gmres(
    product: Product, b: np.ndarray, products: int, flattest: float, noise: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """For a unit vector b: the solution, the residual that is left, and the least singular value seen."""
    products = min(products, b.size)
    basis, hessenberg = np.zeros((products + 1, b.size)), np.zeros((products + 1, products))
    basis[0] = b
    for done in range(1, products + 1):
        image = product(basis[done - 1])
        for _ in range(2):  # Twice is enough to stay orthogonal.
            overlaps = basis[:done] @ image
            image = image - overlaps @ basis[:done]
            hessenberg[:done, done - 1] += overlaps
        hessenberg[done, done - 1] = length = norm(image)
        if not math.isfinite(length):
            return np.full(b.size, math.inf), b, 0.0
        basis[done] = image / (length or 1.0)
        exhausted = done == products or length <= 1e-9
        if exhausted or done < 12 or done % 4 == 0:
            small, target = hessenberg[: done + 1, :done], np.eye(done + 1)[0]
            weights, _, _, singular = np.linalg.lstsq(small, target, rcond=1e-10)
            rest = target - small @ weights
            if exhausted or norm(rest) <= max(noise, flattest * norm(weights)):
                break
    return weights @ basis[:done], rest @ basis[: done + 1], float(singular[-1])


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

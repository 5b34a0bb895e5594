"""Lanczos's method and GMRES, which learn about a linear map from a few of its products.

SciPy's would iterate to convergence, and each product here may cost gradients that are counted. The estimates
of eigenvalues come from inside the spectrum, and are NaN if a product is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]

_CHANCE = 0.01  # that a random start misses an eigenvector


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


def certain_least_value(product: Product, start: np.ndarray, iterations: int) -> float:
    """The least Ritz value, as soon as no eigenvalue can lie below a tenth of it. Otherwise 0.

    The start's squared component along such an eigenvector is at most 1 / sum p_k(t)^2, where the p_k are
    the Lanczos polynomials and t is that tenth. A random start has more, but for a small chance.
    """

    def is_certain(tridiagonal: np.ndarray) -> bool:
        diagonal, below = tridiagonal.diagonal(), tridiagonal.diagonal(-1)
        if not (tenth := np.linalg.eigvalsh(tridiagonal[:-1])[0] / 10) > 0:
            return False
        values = [0.0, 1.0]
        for a, b, last_b in zip(diagonal, below, [0.0, *below], strict=False):
            values.append(((tenth - a) * values[-1] - last_b * values[-2]) / max(b, 1e-9 * a))
        return abs(values[-1]) * _CHANCE >= math.sqrt(start.size)

    for tridiagonal, _ in _lanczos_steps(product, start, iterations):
        if tridiagonal.size and is_certain(tridiagonal):
            return float(np.linalg.eigvalsh(tridiagonal[:-1])[0])
    return 0.0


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
    *_, (tridiagonal, basis) = _lanczos_steps(product, start, iterations)
    return tridiagonal[:-1], basis


def _lanczos_steps(
    product: Product, start: np.ndarray, iterations: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Those two after each product, with one more row in the matrix. They are empty before, and after NaN."""
    iterations = min(iterations, start.size)
    basis, tridiagonal = np.zeros((iterations + 1, start.size)), np.zeros((iterations + 1, iterations))
    yield (nothing := (tridiagonal[:1, :0], basis[:0]))
    basis[0], largest = start / (np.linalg.norm(start) or 1.0), 0.0
    for done in range(1, iterations + 1):
        image, known = product(basis[done - 1]), basis[:done]
        overlaps = known @ image
        image = image - overlaps @ known
        image -= (known @ image) @ known  # Twice is enough to stay orthogonal.
        along, length = float(overlaps[-1]), math.sqrt(image @ image)
        if not math.isfinite(length):
            yield nothing
            return
        tridiagonal[done - 1, done - 1], tridiagonal[done, done - 1] = along, length
        yield tridiagonal[: done + 1, :done], known
        if length <= 1e-7 * (largest := max(largest, abs(along), length)):
            return
        basis[done] = image / length

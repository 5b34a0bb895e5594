"""Curvature and coupling from gradient differences, for a problem that gives no constants."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from decsp_mpi.kernels.interface import Operator
from decsp_mpi.problems.constants import LocalCurvature
from decsp_mpi.problems.spectrum import least_eigenvalue, spectral_radius

Function = Callable[[np.ndarray], np.ndarray]

_RELATIVE_MOVE = 1e-4
_PRODUCTS_FOR_LARGEST = 6
_PRODUCTS_FOR_LEAST = 30


class Jacobian:
    """Products with the blocks of an operator's Jacobian at z. Part 0 is x, and part 1 is y."""

    def __init__(self, operator: Function, z: np.ndarray, dim_x: int, rng: np.random.Generator) -> None:
        self._operator, self._z, self._rng = operator, z, rng
        self._parts = slice(0, dim_x), slice(dim_x, None)
        self._value = operator(z)

    def product(self, target: int, source: int, vector: np.ndarray) -> np.ndarray:
        moved = self._z.copy()
        part = moved[self._parts[source]]
        move = _RELATIVE_MOVE * max(1.0, float(np.linalg.norm(part))) / (float(np.linalg.norm(vector)) or 1.0)
        part += move * vector
        return (self._operator(moved) - self._value)[self._parts[target]] / move

    def largest_curvature(self, part: int) -> float:
        return spectral_radius(partial(self.product, part, part), self._start(part), _PRODUCTS_FOR_LARGEST)

    def least_curvatures(self) -> list[float]:
        """For x and for y. They are positive where f is strongly convex in x, and strongly concave in y."""
        return [
            least_eigenvalue(partial(self.product, i, i), self._start(i), _PRODUCTS_FOR_LEAST) for i in (0, 1)
        ]

    def coupling(self) -> float:
        def there_and_back(vector: np.ndarray) -> np.ndarray:
            return -self.product(1, 0, self.product(0, 1, vector))

        return math.sqrt(spectral_radius(there_and_back, self._start(1), _PRODUCTS_FOR_LARGEST - 2))

    def _start(self, part: int) -> np.ndarray:
        return self._rng.normal(size=self._z[self._parts[part]].size)


def estimate_curvature(
    operator: Operator, z: np.ndarray, dim_x: int, rng: np.random.Generator
) -> LocalCurvature:
    """A probe that meets NaN counts as 0: the run itself then finds and reports the fault."""
    rows = []
    for batch in range(operator.batches):
        jacobian = Jacobian(partial(batch_value, operator, batch), z, dim_x, rng)
        rows.append((jacobian.largest_curvature(0), jacobian.largest_curvature(1), jacobian.coupling()))
    whole = Jacobian(partial(mean_value, operator), z, dim_x, rng)
    mu_x, mu_y = np.nan_to_num(whole.least_curvatures())
    Lx, Ly, Lxy = np.nan_to_num(np.transpose(rows))
    return LocalCurvature(Lx, Ly, Lxy, mu_x, mu_y)


def batch_value(operator: Operator, batch: int, z: np.ndarray) -> np.ndarray:
    value = np.zeros(operator.size)
    operator.add(batch, z, 1.0, value)
    return value


def mean_value(operator: Operator, z: np.ndarray) -> np.ndarray:
    value = np.empty(operator.size)
    operator.mean(z, value)
    return value

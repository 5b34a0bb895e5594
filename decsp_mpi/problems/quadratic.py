"""A generated quadratic game whose answer is known."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.data.matrix import Csr, offsets, times
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import BatchOperator
from decsp_mpi.options import Pair
from decsp_mpi.problems.base import require_count
from decsp_mpi.problems.built_in import BuiltInProblem, require_number
from decsp_mpi.problems.constants import Constants, LocalCurvature
from decsp_mpi.problems.linear_model import kernel_batches
from decsp_mpi.prox import L1, Ball

_BATCH_SPREAD = 0.2
_MOST_ENTRIES = 50_000_000

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns, values


class QuadraticGame(BuiltInProblem):
    """A generated game whose saddle point is known, as the attribute `solution`. Each batch's function is::

        (1/2) x.A x + x.B y - (1/2) y.C y + linear terms

    A and C are sparse, with eigenvalues spread from 1 / condition to 1. B pairs coordinates of x and y at
    random, with singular values from coupling / 2 to coupling. Every node multiplies each of those numbers
    by its own factor within 1 +- spread. `scale` stretches y, so that its curvature is 1 / scale^2.
    The answer has x and y / scale of norm 1; with a smaller radius it lies on that ball.
    """

    def __init__(
        self,
        rank: int,
        nodes: int,
        *,
        dim_x: int = 20,
        dim_y: int = 20,
        condition: float = 10.0,
        coupling: float = 1.0,
        scale: float = 1.0,
        spread: float = 0.5,
        radius_x: float = math.inf,
        radius_y: float = math.inf,
        l1: float = 0.0,
        batches: int = 20,
        seed: int = 0,
    ) -> None:
        for name, count in (("--dim-x", dim_x), ("--dim-y", dim_y), ("--batches", batches)):
            require_count(name, count)
        require_number("--condition", condition, 1)
        require_number("--coupling", coupling)
        require_number("scale", scale, strictly=True)
        if not 0 <= spread < 1:
            raise InputError(f"spread is {spread}, but it must be 0 or more, and below 1")
        if (dim_x + dim_y) * batches > _MOST_ENTRIES:
            raise InputError(f"(--dim-x + --dim-y) * --batches may be at most {_MOST_ENTRIES:,}")
        proxes: dict[str, Any] = {"prox_x": L1(l1, within=Ball(radius_x)), "prox_y": Ball(radius_y)}
        super().__init__(self._gradient, dim_x, dim_y, batches=batches, objective=self._objective, **proxes)
        self.name = "quadratic"
        self.nodes = nodes
        self._parameters: dict[str, Any] = {
            **{"condition": condition, "coupling": coupling, "scale": scale, "spread": spread, "l1": l1},
            **{"radius_x": radius_x, "radius_y": radius_y, "batches": batches, "seed": seed},
        }
        common, own = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1, rank])
        units = np.repeat([1.0, scale], [dim_x, dim_y])

        pairs = min(dim_x, dim_y)
        spectra = np.concatenate(
            [
                np.geomspace(1, 1 / condition, dim_x),
                np.geomspace(1, 1 / condition, dim_y),
                coupling * np.geomspace(1, 0.5, pairs),
            ]
        )
        spectra = spectra * own.uniform(1 - spread, 1 + spread, spectra.size)
        spectra = spectra * own.uniform(1 - _BATCH_SPREAD, 1 + _BATCH_SPREAD, (batches, spectra.size))
        self._a, self._c, self._b = np.split(spectra, [dim_x, self.size], axis=1)
        self._matrices = self._stacked_matrices(common, units)

        x, push_x = _answer(common, dim_x, 1.0, radius_x, l1, condition)
        y, push_y = _answer(common, dim_y, scale, radius_y, 0.0, condition)
        self.solution = np.concatenate([x, y])
        # Differences of a cyclic sequence sum to zero, so the batches' disagreements cancel at the answer.
        keys = (rank * batches + np.arange(batches + 1)) % (nodes * batches)
        noise = np.array(
            [np.random.default_rng([seed, 2, key]).normal(size=self.size) for key in keys.tolist()]
        )
        at_answer = np.diff(noise, axis=0) / (units * math.sqrt(self.size)) - np.concatenate([push_x, push_y])
        self._offsets = at_answer - times(self._matrices, self.solution).reshape(batches, self.size)

    def _stacked_matrices(self, rng: np.random.Generator, units: np.ndarray) -> Csr:
        """Every batch's [[A, B], [-B^T, C]], one above the other."""
        pairs = self._b.shape[1]
        at_x, at_y = rng.permutation(self.dim_x)[:pairs], self.dim_x + rng.permutation(self.dim_y)[:pairs]
        blocks = [
            *_rotated(self._a, 0, rng),
            *_rotated(self._c, self.dim_x, rng),
            (at_x, at_y, self._b),
            (at_y, at_x, -self._b),
        ]
        rows, columns, values = (np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True))
        order = np.lexsort((columns, rows))
        values = (values / (units[rows] * units[columns]))[:, order]
        indptr = offsets(np.tile(np.bincount(rows), self.batches))
        return Csr(indptr, np.tile(columns[order], self.batches).astype(np.int32), values.ravel(), self.size)

    def _kernel(self) -> BatchOperator:
        starts = np.arange(self.batches + 1, dtype=np.int64) * self.size
        return kernels.load().Affine(kernel_batches(self._matrices, starts), self._offsets)

    def _objective(self, x: np.ndarray, y: np.ndarray) -> float:
        linear_part = times(self._matrices, np.concatenate([x, y])).reshape(self._offsets.shape)
        return float(np.concatenate([x, -y]) @ (linear_part / 2 + self._offsets).mean(axis=0))

    def description(self) -> dict[str, Any]:
        return super().description() | self._parameters

    def _rebuilt(self, rank: int, nodes: int, data: Any) -> QuadraticGame:
        """Its answer does not depend on the number of nodes."""
        return QuadraticGame(rank, nodes, dim_x=self.dim_x, dim_y=self.dim_y, **self._parameters)

    def known_curvature(self) -> LocalCurvature:
        scale = self._parameters["scale"]
        a, c, b = self._a, self._c / scale**2, self._b / scale
        return LocalCurvature(a.max(axis=1), c.max(axis=1), b.max(axis=1), a.mean(0).min(), c.mean(0).min())

    def known_moduli(self) -> Pair:
        exact = self.known_curvature()
        return exact.mu_x, exact.mu_y

    def constants_under(self, rule: str) -> Constants:
        exact = self.known_curvature()
        Lxy = exact.Lxy.max()
        return Constants(
            Lxx=exact.Lx.max(), Lyy=exact.Ly.max(), Lxy=Lxy, Lyx=Lxy, mu_x=exact.mu_x, mu_y=exact.mu_y
        )


def _rotated(spectra: np.ndarray, first: int, rng: np.random.Generator) -> list[Entries]:
    """Symmetric matrices with these spectra, in which coordinate i is mixed with its mirror image."""
    size = spectra.shape[1]
    at, mirror = np.arange(size), np.arange(size)[::-1]
    turns: np.ndarray = np.pi * rng.random((size,))
    angle = turns - turns[::-1]
    diagonal = np.cos(angle) ** 2 * spectra + np.sin(angle) ** 2 * spectra[:, mirror]
    across = np.cos(angle) * np.sin(angle) * (spectra - spectra[:, mirror])
    paired = at != mirror
    return [
        (first + at, first + at, diagonal),
        (first + at[paired], first + mirror[paired], across[:, paired]),
    ]


def _answer(
    rng: np.random.Generator, size: int, length: float, radius: float, l1: float, condition: float
) -> tuple[np.ndarray, np.ndarray]:
    """A point, and a subgradient of the penalty and the constraint there."""
    direction = rng.normal(size=size)
    slack = rng.uniform(-0.5, 0.5, size)
    if l1:
        direction[1::2] = 0
    direction /= np.linalg.norm(direction)
    # A stronger push against the ball would act as curvature, and undo the condition number.
    outward = direction / (length * condition) if radius < length else 0
    return direction * min(length, radius), outward + l1 * np.where(direction == 0, slack, np.sign(direction))

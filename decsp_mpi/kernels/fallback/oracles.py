"""Unbiased estimates G of a node's operator."""

from __future__ import annotations

import numpy as np

from decsp_mpi.kernels.interface import BatchOperator


class Whole:
    """G = F(z): one pass over all the batches."""

    def __init__(self, operator: BatchOperator) -> None:
        self.G, self._operator = np.zeros(operator.size), operator

    def draw(self, z: np.ndarray) -> np.ndarray:
        self._operator.mean(z, self.G)
        return self.G


class Sampled:
    """G = F_l(z) / (n p_l), for a batch l drawn with probability p_l."""

    def __init__(self, operator: BatchOperator, chances: np.ndarray, rng: np.random.Generator) -> None:
        self.G = np.zeros(operator.size)
        self._operator, self._rng = operator, rng
        self._thresholds = np.cumsum(chances)[:-1]
        self._weights = 1 / (operator.batches * chances)

    def draw(self, z: np.ndarray) -> np.ndarray:
        """G at z, in a buffer that the next draw overwrites."""
        batch = self._pick()
        self.G[:] = 0
        self._operator.add(batch, z, self._weights[batch], self.G)
        return self.G

    def _pick(self) -> int:
        return int(self._thresholds.searchsorted(self._rng.random(), side="right"))


class VarianceReduced(Sampled):
    """G = (F_l(z) - F_l(w)) / (n p_l) + F(w). Then, with probability p, z becomes the reference point w."""

    def __init__(
        self, operator: BatchOperator, chances: np.ndarray, rng: np.random.Generator, p: float
    ) -> None:
        super().__init__(operator, chances, rng)
        self.w, self.Fw = np.zeros(operator.size), np.zeros(operator.size)
        self._p = p

    def refer_to(self, z: np.ndarray) -> None:
        self.w[:] = z
        self._operator.mean(self.w, self.Fw)

    def draw(self, z: np.ndarray) -> np.ndarray:
        batch = self._pick()
        self.G[:] = self.Fw
        self._operator.add(batch, z, self._weights[batch], self.G)
        self._operator.add(batch, self.w, -self._weights[batch], self.G)
        if self._rng.random() < self._p:
            self.refer_to(z)
        return self.G

"""Batch operators F_l(z) = (grad_x f_l, -grad_y f_l), for z = (x, y)."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from decsp_mpi.kernels.gram import dense_gram
from decsp_mpi.kernels.tensors import as_array


class Batches:
    """A matrix cut into ranges of rows. It is dense when `indices` is None, and CSR otherwise."""

    def __init__(
        self,
        values: np.ndarray,
        indices: np.ndarray | None,
        indptr: np.ndarray | None,
        width: int,
        starts: np.ndarray,
    ) -> None:
        matrix: Any = values
        if indices is not None:
            from scipy.sparse import csr_array

            matrix = csr_array((values, indices, indptr), shape=(starts[-1], width))
        self.width = width
        self.sizes = np.diff(starts)
        self.rows = [slice(start, stop) for start, stop in pairwise(starts)]
        self.blocks = [matrix[rows] for rows in self.rows]
        self.transposed = [block.T for block in self.blocks]
        self._matrix, self._dense = matrix, indices is None

    def times(self, x: np.ndarray) -> np.ndarray:
        return self._matrix @ x

    def moments(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sums of the rows, and of their squares."""
        sums = np.zeros((2, self.width))
        for rows, block in zip(self.rows, self.transposed, strict=True):
            sums += [block @ weights[rows], (block * block) @ weights[rows]]
        return sums

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The sum of weight * a a' over the rows a."""
        if self._dense:
            return dense_gram(self._matrix, weights)
        return (self._matrix.T @ self._matrix.multiply(weights[:, None])).toarray()


class Operator:
    """`samples` counts the sample gradients taken. `failed_at` is the first point without a finite one."""

    def __init__(self, size: int, batch_sizes: np.ndarray) -> None:
        self.size = size
        self.batches = len(batch_sizes)
        self.samples = 0
        self.failed_at: np.ndarray | None = None
        self._batch_sizes = [int(rows) for rows in batch_sizes]

    def add(self, batch: int, z: np.ndarray, weight: float, out: np.ndarray) -> None:
        """out += weight * F_batch(z)."""
        if not 0 <= batch < self.batches:
            raise IndexError(f"there is no batch {batch}")
        self.samples += self._batch_sizes[batch]
        out += weight * self._evaluate(batch, z)

    def mean(self, z: np.ndarray, out: np.ndarray) -> None:
        """out = the mean of F_l(z) over all batches."""
        out[:] = 0
        for batch in range(self.batches):
            self.add(batch, z, 1 / self.batches, out)

    def _evaluate(self, batch: int, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class UserGradient(Operator):
    """A Python function `gradient(x, y, batch)` that returns (grad_x, grad_y)."""

    def __init__(self, gradient: Callable[..., Any], dim_x: int, dim_y: int, batch_sizes: np.ndarray) -> None:
        super().__init__(dim_x + dim_y, batch_sizes)
        self._gradient, self._dim_x = gradient, dim_x

    def _evaluate(self, batch: int, z: np.ndarray) -> np.ndarray:
        if not np.isfinite(z).all():
            return np.full(self.size, np.nan)  # Not this function's fault, so it is not called.
        grad_x, grad_y = map(
            as_array, self._gradient(z[: self._dim_x].copy(), z[self._dim_x :].copy(), batch)
        )
        value = np.concatenate([np.ravel(grad_x), np.negative(np.ravel(grad_y), dtype=float)])
        if value.size != self.size or np.size(grad_x) != self._dim_x:
            raise ValueError("the gradient's shape has changed since its first call")
        if self.failed_at is None and not np.isfinite(value).all():
            self.failed_at = z.copy()
        return value


class Logistic(Operator):
    """f_l = k sum log(1 + exp(-b x.(a + y))) + (lam/2)|x|^2 - (beta/2)|y|^2, without forming a + y.

    Here and in `Auc`, a label's sign is b, and its size is the weight of its row.
    """

    def __init__(self, data: Batches, labels: np.ndarray, k: float, lam: float, beta: float) -> None:
        super().__init__(2 * data.width, data.sizes)
        self._data, self._labels, self._k, self._lam, self._beta = data, labels, k, lam, beta

    def _evaluate(self, batch: int, z: np.ndarray) -> np.ndarray:
        data = self._data
        x, y = z[: data.width], z[data.width :]
        b = self._labels[data.rows[batch]]
        with np.errstate(over="ignore"):
            c = -self._k * b / (1 + np.exp(np.copysign(1, b) * (data.blocks[batch] @ x + x @ y)))
        C = c.sum()
        return np.concatenate([data.transposed[batch] @ c + C * y + self._lam * x, self._beta * y - C * x])


class WholeLogistic(Logistic):
    """The same function. Its compiled twin is faster on long batches, since no release fixes its rounding."""


def logistic_loss(scores: np.ndarray, labels: np.ndarray, shift: float) -> float:
    """The weighted sum of log(1 + exp(-b (score + shift))). NumPy's logaddexp takes five times as long."""
    margins = np.copysign(1, labels) * (scores + shift)
    return float(np.abs(labels) @ (np.log1p(np.exp(-np.abs(margins))) - margins.clip(max=0)))


class Auc(Operator):
    """The square-loss AUC problem, with x = (w, u, v), a scalar y, and q the share of positives."""

    def __init__(self, data: Batches, labels: np.ndarray, k: float, lam: float, q: float) -> None:
        super().__init__(data.width + 3, data.sizes)
        self._data, self._labels, self._k, self._lam, self._q = data, labels, k, lam, q

    def _evaluate(self, batch: int, z: np.ndarray) -> np.ndarray:
        data, k, q = self._data, self._k, self._q
        w, (u, v, y) = z[:-3], z[-3:]
        labels = self._labels[data.rows[batch]]
        b, weights = np.copysign(1, labels), np.abs(labels)
        positive = b > 0
        c = k * weights * np.where(positive, 2 * (1 - q), 2 * q)
        score = data.blocks[batch] @ w
        gap = c * (score - np.where(positive, u, v))
        grad_w = data.transposed[batch] @ (gap - c * b * (1 + y)) + self._lam * w
        ascent = (c * b) @ score + 2 * q * (1 - q) * k * weights.sum() * y
        return np.concatenate([grad_w, [-gap[positive].sum(), -gap[~positive].sum(), ascent]])


class Affine(Operator):
    """F_l(z) = A_l z + c_l, with the square matrices A_l stacked as the batches of `matrices`."""

    def __init__(self, matrices: Batches, offsets: np.ndarray) -> None:
        super().__init__(matrices.width, np.ones(len(offsets), np.int64))
        self._matrices, self._offsets = matrices, offsets

    def _evaluate(self, batch: int, z: np.ndarray) -> np.ndarray:
        return self._matrices.blocks[batch] @ z + self._offsets[batch]

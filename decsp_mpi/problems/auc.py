"""AUC maximization with the square loss, as a saddle-point problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.data.matrix import Matrix, times, transposed_times
from decsp_mpi.data.shard import Shard
from decsp_mpi.problems.base import Mean
from decsp_mpi.problems.constants import Constants, LocalCurvature
from decsp_mpi.problems.linear_model import LinearModel
from decsp_mpi.problems.spectrum import spectral_radius


class AucMaximization(LinearModel):
    """Minimize over x = (w, u, v), and maximize over a scalar y, the mean over rows (a, b) of

        (c/2) (a.w - t)^2 - c b (1 + y) a.w - q (1 - q) y^2,      plus (lam/2)|w|^2 + l1 |x|_1.

    q is the share of positives; (c, t) is (2 (1 - q), u) for a positive row, and (2 q, v) for a negative one.
    The usual setting has rows of norm 1: load them with `unit_rows=True`.
    """

    def __init__(
        self,
        data: Shard,
        *,
        lam: float = 1e-3,
        radius_x: float = 100.0,
        radius_y: float = 200.0,
        l1: float = 0.0,
        batches: int = 20,
    ) -> None:
        parameters = {"lam": lam, "radius_x": radius_x, "radius_y": radius_y, "l1": l1}
        super().__init__(data, "auc", (data.features.shape[1] + 2, 1), batches, parameters)
        self._q = data.total_positives / data.total_rows
        self._concavity = 2 * self._q * (1 - self._q)  # of one row's term

    def _kernel(self) -> Any:
        auc = kernels.load("operators").Auc
        return auc(self._kernel_batches(), self.data.labels, self._k, self._lam, self._q)

    def _weights(self, labels: np.ndarray) -> np.ndarray:
        return np.where(labels > 0, 2 * (1 - self._q), 2 * self._q)

    def _objective(self, x: np.ndarray, y: np.ndarray) -> float:
        w, b = x[:-2], self.data.labels
        c, score = self._weights(b), self._scores(w)
        terms = c / 2 * (score - np.where(b > 0, *x[-2:])) ** 2 - c * b * (1 + y) * score
        return float(self._row_weight * (terms - self._concavity / 2 * y**2).sum() + self._lam / 2 * w @ w)

    def _constants(self, rule: str) -> Constants:
        c, squares, k = self._weights(self.data.labels), self._squared_norms(), self._k
        share = self._row_weight * self.data.labels.size
        if rule == "paper":  # The authors' value is a step-size heuristic, not a modulus.
            mu_x = 2 * min(self._q, 1 - self._q) * share + self._lam
        else:
            mu_x = min(self._class_modulus(c * (self.data.labels == sign), squares) for sign in (-1, 1))
        Lxy = k * self._batch_sums(c * np.sqrt(squares)).max()
        Lxx = k * self._batch_sums(c * (squares + 1)).max() + self._lam
        Lyy = k * self.batch_sizes.max() * self._concavity
        return Constants(Lxx=Lxx, Lyy=Lyy, Lxy=Lxy, Lyx=Lxy, mu_x=mu_x, mu_y=self._concavity * share)

    def _class_modulus(self, c: np.ndarray, squares: np.ndarray) -> float:
        """Determinant over trace, in the plane of t and the class's mean row, with half of lam's term."""
        weight, spread = self._row_weight * c.sum(), self._row_weight * c @ squares
        return float(self._lam / 2 * weight / (self._lam / 2 + spread + weight))

    def _curvature(self) -> LocalCurvature:
        Lx, Lxy = np.transpose([self._batch_curvature(rows, labels) for rows, labels in self._batches()])
        Ly = self._k * self.batch_sizes * self._concavity
        mu_x = min(self._lam, self._concavity) / 2
        return LocalCurvature(Lx, Ly, Lxy, mu_x, float(Ly.mean()))

    def _batch_curvature(self, rows: Matrix, labels: np.ndarray) -> tuple[float, float]:
        c, positive = self._k * self._weights(labels), labels > 0
        root = np.sqrt(c)

        def gram_product(vector: np.ndarray) -> np.ndarray:
            scaled = root * vector
            classes = np.where(positive, scaled[positive].sum(), scaled[~positive].sum())
            return root * (times(rows, transposed_times(rows, scaled)) + classes)

        largest = spectral_radius(gram_product, 1 + np.cos(np.arange(labels.size) ** 2), 8)
        return largest + self._lam, float(np.linalg.norm(transposed_times(rows, c * labels)))

    def _quality(self, z: np.ndarray, mean: Mean) -> dict[str, float]:
        x, _ = self.split(z)
        return self._accuracy(self._scores(x[:-2]) - x[-2:].mean(), mean)

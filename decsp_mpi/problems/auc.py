"""AUC maximization with the square loss, as a saddle-point problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.curvature.estimates import Hessians
from decsp_mpi.curvature.krylov import spectral_radius
from decsp_mpi.data.matrix import Matrix, times, transposed_times
from decsp_mpi.data.shard import Shard
from decsp_mpi.kernels.interface import BatchOperator
from decsp_mpi.options import Pair
from decsp_mpi.problems.built_in import LinearRule
from decsp_mpi.problems.constants import Constants, LocalCurvature
from decsp_mpi.problems.linear_model import LinearModel, Moments
from decsp_mpi.variables import Side


class AucMaximization(LinearModel):
    """Ranking by a square loss. Minimize over x = (w, u, v), and maximize over a scalar y, the mean over
    rows (a, b) of::

        (c/2) (a.w - t)^2 - c b (1 + y) a.w - q (1 - q) y^2,      plus (lam/2)|w|^2 + l1 |x|_1.

    q is the share of positives; (c, t) is (2 (1 - q), u) for a positive row, and (2 q, v) for a negative one.
    The mean and the share follow the rows' weights.
    The usual setting has rows of norm 1: load them with `unit_rows=True`.
    """

    unit_rows = True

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
        self._q = data.positive_share
        self._concavity = 2 * self._q * (1 - self._q)  # of one row's term

    def _kernel(self) -> BatchOperator:
        auc = kernels.load().Auc
        return auc(self._kernel_batches(), self._weighted_labels, self._k, self._lam, self._q)

    def _class_factors(self, labels: np.ndarray) -> np.ndarray:
        return np.where(labels > 0, 2 * (1 - self._q), 2 * self._q)

    def _objective(self, x: np.ndarray, y: np.ndarray) -> float:
        w, b = x[:-2], self.data.labels
        c, score = self._class_factors(b), self._scores(w)
        terms = c / 2 * (score - np.where(b > 0, *x[-2:])) ** 2 - c * b * (1 + y) * score
        return float(
            self._row_weight * self._weights @ (terms - self._concavity / 2 * y**2) + self._lam / 2 * w @ w
        )

    def constants_under(self, rule: str) -> Constants:
        c, squares, k = self._class_factors(self.data.labels), self._squared_norms(), self._k
        share = self._row_weight * self._weights.sum()
        if rule == "paper":  # The authors' value is a step-size heuristic, not a modulus.
            mu_x = 2 * min(self._q, 1 - self._q) * share + self._lam
        else:
            mu_x = min(
                self._class_modulus(c * self._weights * (self.data.labels == sign), squares)
                for sign in (-1, 1)
            )
        Lxy = k * self._batch_sums(c * np.sqrt(squares)).max()
        Lxx = k * self._batch_sums(c * (squares + 1)).max() + self._lam
        Lyy = k * self._batch_sums(1.0).max() * self._concavity
        return Constants(Lxx=Lxx, Lyy=Lyy, Lxy=Lxy, Lyx=Lxy, mu_x=mu_x, mu_y=self._concavity * share)

    def _class_modulus(self, c: np.ndarray, squares: np.ndarray) -> float:
        """Determinant over trace, in the plane of t and the class's mean row, with half of lam's term."""
        weight, spread = self._row_weight * c.sum(), self._row_weight * c @ squares
        return float(self._lam / 2 * weight / (self._lam / 2 + spread + weight))

    def known_curvature(self) -> LocalCurvature:
        Lx, Lxy = np.transpose([self._batch_curvature(*batch) for batch in self._batches()])
        Ly = self._k * self._batch_sums(1.0) * self._concavity
        return LocalCurvature(Lx, Ly, Lxy, self.known_moduli()[0], float(Ly.mean()))

    def known_moduli(self) -> Pair:
        return min(self._lam, self._concavity) / 2, self._concavity * self._row_weight * self._weights.sum()

    def hessians_at(self, z: np.ndarray) -> Hessians:
        c, b = self._class_factors(self.data.labels), self.data.labels
        return _AucHessians(
            [self._moments(c * (b == sign)) for sign in (1, -1)], self._lam, self.known_moduli()[1]
        )

    def _batch_curvature(self, rows: Matrix, labels: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
        c, positive = self._k * weights * self._class_factors(labels), labels > 0
        root = np.sqrt(c)

        def gram_product(vector: np.ndarray) -> np.ndarray:
            scaled = root * vector
            classes = np.where(positive, scaled[positive].sum(), scaled[~positive].sum())
            return root * (times(rows, transposed_times(rows, scaled)) + classes)

        largest = spectral_radius(gram_product, 1 + np.cos(np.arange(labels.size) ** 2), 8)
        return largest + self._lam, float(np.linalg.norm(transposed_times(rows, c * labels)))

    @classmethod
    def linear_rule(cls, x: np.ndarray, description: Mapping[str, Any]) -> LinearRule:
        return LinearRule(x[:-2], threshold=float(x[-2:].mean()))


class _AucHessians:
    """In x it is the sum of c (a, -e)(a, -e)', where e marks the row's class, with lam added for w."""

    def __init__(self, classes: list[Moments], lam: float, concavity: float) -> None:
        self._classes, self._lam, self._concavity = classes, lam, concavity

    def diagonal(self, side: Side) -> np.ndarray:
        if side is Side.Y:
            return np.array([self._concavity])
        squares = sum(moments.first_and_second[1] for moments in self._classes)
        return np.append(squares + self._lam, [moments.total for moments in self._classes])

    def matrix(self, side: Side) -> np.ndarray:
        matrix = np.diag(diagonal := self.diagonal(side))
        if side is Side.X:
            matrix[:-2, :-2] = sum(moments.gram() for moments in self._classes)
            matrix[-2:, :-2] = [-moments.first_and_second[0] for moments in self._classes]
            matrix[:-2, -2:] = matrix[-2:, :-2].T
            np.fill_diagonal(matrix, diagonal)
        return matrix

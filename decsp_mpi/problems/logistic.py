"""Robust logistic regression, the problem of the paper's experiments."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.data.matrix import Matrix, times, transposed_times
from decsp_mpi.data.shard import Shard
from decsp_mpi.errors import InputError
from decsp_mpi.problems.base import Mean, require_number
from decsp_mpi.problems.constants import Constants, LocalCurvature
from decsp_mpi.problems.linear_model import LinearModel
from decsp_mpi.problems.spectrum import spectral_radius
from decsp_mpi.prox import L1, Ball, Prox


class RobustLogistic(LinearModel):
    """Psi = mean log(1 + exp(-b x.(a + y))) + (lam/2)|x|^2 - (beta/2)|y|^2 + l1 |x|_1 over rows (a, b),

    with |x| <= radius_x and |y| <= radius_y. y is one perturbation, shared by all the rows.
    """

    def __init__(
        self,
        data: Shard,
        *,
        lam: float = 10.0,
        beta: float = 10.0,
        radius_x: float = 100.0,
        radius_y: float = 1.0,
        l1: float = 0.0,
        batches: int = 20,
    ) -> None:
        require_number("--beta", beta, strictly=True)
        self._beta = beta
        width = data.features.shape[1]
        parameters = {"lam": lam, "beta": beta, "radius_x": radius_x, "radius_y": radius_y, "l1": l1}
        super().__init__(data, "robust-logistic", (width, width), batches, parameters)

    def _kernel(self) -> Any:
        logistic = kernels.load("operators").Logistic
        return logistic(self._kernel_batches(), self.data.labels, self._k, self._lam, self._beta)

    def _objective(self, x: np.ndarray, y: np.ndarray) -> float:
        return self._loss(self._scores(x) + x @ y) + float(self._lam * x @ x - self._beta * y @ y) / 2

    def _loss(self, scores: np.ndarray) -> float:
        return self._row_weight * float(np.logaddexp(0, -self.data.labels * scores).sum())

    def _radius(self, rule: str) -> float:
        """Psi(x, 0) >= (lam/2)|x|^2 and max_y Psi(0, y) = ln 2, which bounds the answer's norm."""
        bound = math.sqrt(2 * math.log(2) / self._lam)
        return min(self._radius_x, bound) if rule == "theory" else self._radius_x

    def _proxes(self, rule: str) -> tuple[Prox | None, Prox | None]:
        return L1(self._l1, within=Ball(self._radius(rule))), self.prox_y

    def _constants(self, rule: str) -> Constants:
        Rx, Ry, k, B = self._radius(rule), self._radius_y, self._k, self.batch_sizes
        if math.inf in (Rx, Ry):
            raise InputError(f"--steps {rule} needs a finite --radius-x and --radius-y")
        if rule == "paper":
            # The paper takes mu = lam while its f_i carry lam / m. In this scale that is m times too much.
            mu_x, mu_y = self.data.nodes * self._lam, self.data.nodes * self._beta
        else:
            needed = Rx**2 / 4 * self._row_weight * self.data.labels.size
            mu_x, mu_y = self._lam, self._beta - needed
            if mu_y <= 0:
                raise InputError(
                    f"--steps theory needs concavity in y wherever |x| <= {Rx:.3g}, which takes a --beta "
                    f"above {needed:.3g}. Raise --beta or --lam, lower --radius-x, or use --steps auto"
                )
        squares = self._squared_norms()
        Lxy = k * (B * (1 + Rx * Ry / 4) + Rx / 4 * self._batch_sums(np.sqrt(squares))).max()
        Lxx = k / 2 * (self._batch_sums(squares) + B * Ry**2).max() + self._lam
        Lyy = k * B.max() * Rx**2 / 4 + self._beta
        return Constants(Lxx=Lxx, Lyy=Lyy, Lxy=Lxy, Lyx=Lxy, mu_x=mu_x, mu_y=mu_y)

    def _curvature(self) -> LocalCurvature:
        """The Hessians at z = 0, where the loss curves most. Ly is doubled: the coupling grows with x."""
        Lx = np.array([self._k / 4 * _squared_norm(rows) + self._lam for rows, _ in self._batches()])
        Lxy = self._k / 2 * np.abs(self._batch_sums(self.data.labels)) * (self._radius_y > 0)
        return LocalCurvature(Lx, np.full(self.batches, 2 * self._beta), Lxy, self._lam, self._beta)

    def _fault(self, z: np.ndarray, mean: Mean) -> str:
        """In y, the Hessian is (mean sigmoid') x x^T - beta I. On the boundary its sign does not matter."""
        x, y = self.split(z)
        if x @ x / 4 < self._beta or math.sqrt(y @ y) >= 0.999 * self._radius_y:
            return ""
        slope = mean(self._row_weight * (1 - np.tanh((self._scores(x) + x @ y) / 2) ** 2).sum() / 4)
        return self._concavity_advice(x) if x @ x * slope > self._beta else ""

    def _caveat(self, z: np.ndarray, mean: Mean) -> str:
        """y matters only through t = x.y, so a scan of t shows whether a distant y would do better."""
        x, y = self.split(z)
        squared_norm = float(x @ x)
        if squared_norm / 4 < self._beta or self._radius_y == 0:
            return ""
        reach = min(self._radius_y * math.sqrt(squared_norm), 2 * squared_norm / self._beta)
        shifts, scores = np.append(np.linspace(-reach, reach, 33), x @ y), self._scores(x)
        values = mean([self._loss(scores + t) for t in shifts]) - self._beta / 2 * shifts**2 / squared_norm
        beaten = values.max() > values[-1] + 1e-9 and (np.diff(values[:-1], 2) > 0).any()
        return self._concavity_advice(x) if beaten else ""

    def _concavity_advice(self, x: np.ndarray) -> str:
        certain = min(self._radius_x**2, 2 * math.log(2) / self._lam) / 4
        return (
            f"the problem is not concave in y at |x| = {math.sqrt(x @ x):.3g}. "
            f"--beta {_rounded_up(certain):g} is certain to do, and less may be enough: "
            f"this x needs at most {_rounded_up(x @ x / 4):g}. A larger --lam also helps"
        )

    def _quality(self, z: np.ndarray, mean: Mean) -> dict[str, float]:
        return self._accuracy(self._scores(self.split(z)[0]), mean)


def _squared_norm(rows: Matrix) -> float:
    """|A|_2^2, to about a percent."""
    start = 1 + np.cos(np.arange(rows.shape[0]) ** 2)  # Any vector without a pattern does.
    return spectral_radius(lambda c: times(rows, transposed_times(rows, c)), start, 8)


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return (value // unit + 1) * unit

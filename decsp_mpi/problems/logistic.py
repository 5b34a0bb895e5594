"""Robust logistic regression, the problem of the paper's experiments."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.curvature.estimates import Hessians
from decsp_mpi.curvature.krylov import spectral_radius
from decsp_mpi.data.matrix import Matrix, times, transposed_times
from decsp_mpi.data.memory import USUAL_FEATURE_BYTES
from decsp_mpi.data.shard import Shard
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import BatchOperator
from decsp_mpi.options import Pair
from decsp_mpi.problems.base import Mean
from decsp_mpi.problems.built_in import LinearRule, require_number
from decsp_mpi.problems.constants import Constants, LocalCurvature
from decsp_mpi.problems.linear_model import LinearModel, Moments
from decsp_mpi.prox import L1, Ball, Prox
from decsp_mpi.variables import Side

_GOOD_LAM = 0.01  # For standardized features.
_ENOUGH_BETA = 7  # At a solution lam |x|^2 < 0.28, so the loss takes less than this from the concavity in y.


class RobustLogistic(LinearModel):
    """Logistic regression against an adversary y who shifts all rows alike (arXiv:2205.14452)::

        mean log(1 + exp(-b x.(a + y))) + (lam/2)|x|^2 - (beta/2)|y|^2 + l1 |x|_1

    The mean is over the rows a of all nodes, with labels b of -1 or +1. x and y have an entry a feature.

    Args:
        data: this node's rows, from `load_data` or `local_data`.
        radius_x, radius_y: bounds on |x| and |y|. With `radius_y=0` it is plain logistic regression.
        batches: into how many the node's rows are divided.
    """

    feature_bytes = USUAL_FEATURE_BYTES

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

    def _kernel(self) -> BatchOperator:
        logistic = kernels.load().WholeLogistic if self._is_whole else kernels.load().Logistic
        return logistic(self._kernel_batches(), self._weighted_labels, self._k, self._lam, self._beta)

    def _objective(self, x: np.ndarray, y: np.ndarray) -> float:
        return self._loss(self._scores(x), x @ y) + float(self._lam * x @ x - self._beta * y @ y) / 2

    def _loss(self, scores: np.ndarray, shift: float) -> float:
        return self._row_weight * kernels.load().logistic_loss(scores, self._weighted_labels, shift)

    def _radius(self, rule: str) -> float:
        """Psi(x, 0) >= (lam/2)|x|^2 and max_y Psi(0, y) = ln 2, which bounds the answer's norm."""
        bound = math.sqrt(2 * math.log(2) / self._lam)
        return min(self._radius_x, bound) if rule == "theory" else self._radius_x

    def proxes_under(self, rule: str) -> tuple[Prox | None, Prox | None]:
        return L1(self._l1, within=Ball(self._radius(rule))), self.prox_y

    def constants_under(self, rule: str) -> Constants:
        Rx, Ry, k, B = self._radius(rule), self._radius_y, self._k, self._batch_sums(1.0)
        if math.inf in (Rx, Ry):
            raise InputError(f"--steps {rule} needs a finite --radius-x and --radius-y")
        if rule == "paper":
            # The paper takes mu = lam while its f_i carry lam / m. In this scale that is m times too much.
            mu_x, mu_y = self.data.nodes * self._lam, self.data.nodes * self._beta
        else:
            needed = Rx**2 / 4 * self._row_weight * self._weights.sum()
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

    def known_curvature(self) -> LocalCurvature:
        """The Hessians at z = 0, where the loss curves most. Ly is doubled: the coupling grows with x."""
        Lx = np.array([self._k / 4 * _squared_norm(rows, w) + self._lam for rows, _, w in self._batches()])
        Lxy = self._k / 2 * np.abs(self._batch_sums(self.data.labels)) * (self._radius_y > 0)
        return LocalCurvature(Lx, np.full(self.batches, 2 * self._beta), Lxy, self._lam, self._beta)

    def known_moduli(self) -> Pair:
        """That of y is typical only: the loss takes some of beta away."""
        return self._lam, self._beta / 2

    def hessians_at(self, z: np.ndarray) -> Hessians:
        x, y = self.split(z)
        return _LogisticHessians(self._moments(self._slopes(z)), x, y, self._lam, self._beta)

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        """Of the sigmoid, at each row's score."""
        if not z.any():  # The usual start needs no pass.
            return np.full(self.data.labels.size, 0.25)
        x, y = self.split(z)
        decay = np.exp(-np.abs(self._scores(x) + x @ y))
        return decay / (1 + decay) ** 2

    def saddle_fault(self, z: np.ndarray, mean: Mean) -> str:
        """In y, the Hessian is (mean sigmoid') x x^T - beta I. On the boundary its sign does not matter."""
        x, y = self.split(z)
        if x @ x / 4 < self._beta or math.sqrt(y @ y) >= 0.999 * self._radius_y:
            return ""
        slope = mean(self._moments(self._slopes(z)).total)
        return self._concavity_advice(x) if x @ x * slope > self._beta else ""

    def saddle_caveat(self, z: np.ndarray, mean: Mean) -> str:
        """y matters only through t = x.y, so a scan of t shows whether a distant y would do better."""
        x, y = self.split(z)
        squared_norm = float(x @ x)
        if squared_norm / 4 < self._beta or self._radius_y == 0:
            return ""
        reach = min(self._radius_y * math.sqrt(squared_norm), 2 * squared_norm / self._beta)
        shifts, scores = np.append(np.linspace(-reach, reach, 33), x @ y), self._scores(x)
        values = mean([self._loss(scores, t) for t in shifts]) - self._beta / 2 * shifts**2 / squared_norm
        beaten = values.max() > values[-1] + 1e-9 and (np.diff(values[:-1], 2) > 0).any()
        return self._concavity_advice(x) if beaten else ""

    def _concavity_advice(self, x: np.ndarray) -> str:
        certain = min(self._radius_x**2, 2 * math.log(2) / self._lam) / 4
        return (
            f"the problem is not concave in y at |x| = {math.sqrt(x @ x):.3g}. "
            f"--beta {_rounded_up(certain):g} is certain to do, and less may be enough: "
            f"this x needs at most {_rounded_up(x @ x / 4):g}. A larger --lam also helps"
        )

    @classmethod
    def linear_rule(cls, x: np.ndarray, description: Mapping[str, Any]) -> LinearRule:
        return LinearRule(x, radius=float(description["radius_y"]))

    def better_parameters(self, rescaling: bool) -> dict[str, float | None]:
        most = {"lam": _GOOD_LAM, "l1": _GOOD_LAM / 10}
        changes: dict[str, Any] = {key: most[key] for key in most if self._parameters[key] > most[key]}
        changes |= {"radius_x": None} if self._radius_x < 10 else {}
        return changes | ({"beta": None} if (changes or rescaling) and self._beta < _ENOUGH_BETA else {})


class _LogisticHessians:
    """With w the weighted slopes: sum w (a + y)(a + y)' + lam I in x, and beta I - (sum w) x x' in y."""

    def __init__(self, moments: Moments, x: np.ndarray, y: np.ndarray, lam: float, beta: float) -> None:
        self._moments, self._x, self._y, self._lam, self._beta = moments, x, y, lam, beta

    def diagonal(self, side: Side) -> np.ndarray:
        if side is Side.Y:
            return self._beta - self._moments.total * self._x**2
        first, second = self._moments.first_and_second
        return second + self._y * (2 * first + self._moments.total * self._y) + self._lam

    def matrix(self, side: Side) -> np.ndarray:
        moments, x, y = self._moments, self._x, self._y
        matrix = -moments.total * np.outer(x, x) if side is Side.Y else moments.gram()
        if side is Side.X and y.any():
            half = np.outer(moments.first_and_second[0] + moments.total / 2 * y, y)
            matrix += half + half.T
        matrix.flat[:: x.size + 1] += self._beta if side is Side.Y else self._lam
        return matrix


def _squared_norm(rows: Matrix, weights: np.ndarray) -> float:
    """|A|_2^2 for the weighted rows, to about a percent."""
    root = np.sqrt(weights)
    start = 1 + np.cos(np.arange(rows.shape[0]) ** 2)  # Any vector without a pattern does.
    return spectral_radius(lambda c: root * times(rows, transposed_times(rows, root * c)), start, 8)


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return (value // unit + 1) * unit

"""One node's curvature at a point, in given metrics. Nothing here calls MPI."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from decsp_mpi.control.units import norm
from decsp_mpi.methods.metric import Metric
from decsp_mpi.methods.node import Node
from decsp_mpi.problems.estimate import mean_value
from decsp_mpi.problems.linearization import Differences, Hessians
from decsp_mpi.problems.spectrum import ritz_values
from decsp_mpi.prox import Simplex

_PRODUCTS = 8
_CHEAP_HESSIAN = 150  # coordinates, up to which its formula costs less than that many differences
_RANDOM_SIGNS = 12
_KINK = 10.0  # times the gradient: the most that it changes across kinks
_TRUST = 10.0  # A step may be this many times the size of the point.
_BACKTRACKS = 40


class Probe:
    """Part 0 is x, and part 1 is y. Vectors are in the coordinates u of `metrics`, which may be replaced."""

    def __init__(
        self, node: Node, point: np.ndarray, value: np.ndarray | None, metrics: Sequence[Metric]
    ) -> None:
        self._node, self._point, self._spans = node, point, node.moving_spans
        self.operator = node.fixed_operator("probe")
        self._F = partial(mean_value, self.operator)
        self._value = self._F(point) if node.problem.sampler or value is None else value
        self._differences = Differences(
            self._F, point, self._value, node.precision, node.project, sum(node.moving)
        )
        self._matrices: dict[int, np.ndarray] = {}
        self.parts = [part for part, size in enumerate(node.moving) if size]
        self._travel: np.ndarray | None = None
        self.set_metrics(metrics)

    def widen(self, travel: np.ndarray | None) -> None:
        """Measure over moves as long as this one, in each part where they stay inside the constraints."""
        self._travel = None if travel is None else travel.copy()
        if self._travel is None:
            return
        for part in self.parts:
            span, ahead = self._spans[part], self._point.copy()
            ahead[span] += self._width(part) * self.metrics[part].stretch(self._node.patterns[part])
            if any((self._node.project(z) != z)[span].any() for z in (ahead, 2 * self._point - ahead)):
                self._travel[span] = 0

    def set_metrics(self, metrics: Sequence[Metric]) -> None:
        self.metrics = list(metrics)
        self._moves: dict[int, float] = {}
        self.sizes = [
            norm(metric.whiten(self._point[span])) for metric, span in zip(metrics, self._spans, strict=True)
        ]

    def set_metric(self, part: int, metric: Metric) -> None:
        self.set_metrics([metric if index == part else other for index, other in enumerate(self.metrics)])

    def column(self, source: int, u: np.ndarray) -> list[np.ndarray]:
        """The Jacobian times a direction of one part, as a vector for each part."""
        length, metric = norm(u) or 1.0, self.metrics[source]
        direction = metric.stretch(self._tangent(source, u) / length)
        move = max(self._width(source), self._move(source))
        least = min(self._move(source), self._differences.usual_move(self.sizes[source]))
        change = self._differences.product(self._spans[source], direction, move)
        while move > least and not move * norm(change) <= _KINK * norm(self._value):  # steep, not kinked
            move = max(move / 8, least)
            change = self._differences.product(self._spans[source], direction, move)
        change *= length
        return [
            self._tangent(part, self.metrics[part].pull(change[span]))
            for part, span in enumerate(self._spans)
        ]

    def curve(self, part: int, u: np.ndarray) -> np.ndarray:
        """The Hessian of one part times u."""
        if part in self._matrices or (self._hessians and u.size <= _CHEAP_HESSIAN):
            return self.metrics[part].pull(self._hessian(part) @ self.metrics[part].stretch(u))
        return self.column(part, u)[part]

    def signature(self) -> list[float]:
        """A cheap figure for each of Lx, Ly and Lxy, which changes when they do."""
        figures = [0.0, 0.0, 0.0]
        for part in self.parts:
            images = self.column(part, self._node.patterns[part])
            figures[part], figures[2] = norm(images[part]), figures[2] + norm(images[1 - part])
        return figures

    def spectrum(self, part: int, products: int = _PRODUCTS) -> np.ndarray:
        """Ritz values, in rising order. They lie inside the true spectrum."""
        return np.nan_to_num(ritz_values(partial(self.curve, part), self._node.patterns[part], products))

    def coupling(self) -> float:
        if len(self.parts) < 2:
            return 0.0
        small = min(self.parts, key=self._node.moving.__getitem__)

        def there_and_back(u: np.ndarray) -> np.ndarray:
            return self.column(1 - small, self.column(small, u)[1 - small])[small]

        squares = np.nan_to_num(ritz_values(there_and_back, self._node.patterns[small], _PRODUCTS - 2))
        return math.sqrt(np.abs(squares).max())

    def coupling_is_symmetric(self) -> bool:
        """A saddle function's is skew. A symmetric one comes from a wrong sign, and pushes x and y apart."""
        if len(self.parts) < 2:
            return False
        there, bend_y = self.column(1, self._node.patterns[1])
        if not (length := norm(there)) > self.resolution(1):
            return False
        bend_x, back = self.column(0, there / length)
        bends = abs(bend_x @ there / length * (bend_y @ self._node.patterns[1]))
        return bool(abs(back @ self._node.patterns[1] - length) < 0.01 * length and length**2 > bends)

    def feasible_secant(self, part: int, u: np.ndarray) -> float:
        """The curvature between two points near u and -u that obey the constraints."""
        move = np.zeros(self._point.size)
        move[self._spans[part]] = self._move(part) * self.metrics[part].stretch(u)
        ahead, behind = (self._node.project(self._point + sign * move) for sign in (1, -1))
        if not (length := norm(ahead - behind)) > 0.1 * norm(move):
            return 0.0
        return float((self._F(ahead) - self._F(behind)) @ (ahead - behind)) / length**2

    def resolution(self, part: int) -> float:
        """The least curvature that differences can tell from none."""
        steepest = max(self.signature()) * math.sqrt(self._point.size)
        terms = norm(self._value) + steepest * norm(self._point)
        return 1e-6 * steepest + 30 * self._node.precision * terms / self._move(part)

    def along_step(self, part: int, mean: np.ndarray, local: float, extra: float) -> float:
        """The least curvature, from `local` up, that holds along a whole step of 1 / (curvature + extra)."""
        span, metric, point = self._spans[part], self.metrics[part], self._point
        slope, prox = metric.pull(mean[span]), metric.prox_kernel(self._node.user_proxes[part])
        reach = _TRUST * self.sizes[part]
        trusted = norm(slope) / (reach or 1.0) if reach or not extra else 0.0
        L = local if local + extra > 1e-9 * trusted else trusted
        for _ in range(_BACKTRACKS if L + extra else 0):
            there = point.copy()
            there[span] -= metric.stretch(slope) / (L + extra)
            prox.apply(there[span], 1 / (L + extra))
            if not (length := norm(metric.whiten(there[span] - point[span]))) > self._move(part):
                break
            plain_reach = _TRUST * norm(point[span])
            excess = max(length / reach, norm(there - point) / plain_reach) if reach and plain_reach else 0
            if excess > 2:
                growth = excess
            elif (secant := norm(metric.pull((self._F(there) - self._value)[span])) / length) <= 1.2 * (
                L + extra
            ):
                break
            else:
                growth = min(max(math.sqrt(secant / (L + extra)), 1.5), 30) if math.isfinite(secant) else 30
            L = (L + extra) * growth - extra
        return L

    def least_diagonal(self, part: int, mean: np.ndarray) -> np.ndarray:
        """The curvature that keeps each coordinate's own Newton step within the trusted distance."""
        return np.abs(self.metrics[part].pull(mean[self._spans[part]])) / (
            _TRUST * self.sizes[part] or math.inf
        )

    def diagonal(self, part: int, weight: float, rng: np.random.Generator) -> np.ndarray:
        """What a diagonal metric should undo: the Hessian's diagonal, and `weight` times the coupling's rows.

        Without a formula, the norms of the Hessian's rows stand in for its diagonal. Random signs give those.
        """
        if self._hessians:
            own = np.abs(self._hessians.diagonal(part)) * self.metrics[part].scale ** 2
        else:
            own = self._row_norms(part, part, rng)
        return np.nan_to_num(own + weight * self._row_norms(part, 1 - part, rng) if weight else own)

    def matrix(self, part: int, weight: float) -> np.ndarray:
        """What a full metric should undo: the Hessian, and `weight` times (B B')^(1/2) for the coupling B."""
        metric = self.metrics[part]
        if self._hessians and not weight:
            return np.nan_to_num(metric.pull(metric.pull(self._hessian(part)).T))
        columns = [self.column(part, u) for u in np.eye(metric.size)]
        own, across = (np.nan_to_num([column[target] for column in columns]) for target in (part, 1 - part))
        if weight:
            squares, axes = np.linalg.eigh(across @ across.T)
            own += weight * (axes * np.sqrt(squares.clip(0))) @ axes.T
        return (own + own.T) / 2

    def noise(self, curvatures: Sequence[float]) -> float:
        """The rounding in the gradient, by a second difference, in units where the curvature is 1."""
        shift = 1e-7 * self._point * np.cos(np.arange(self._point.size) ** 2)
        bend = self._F(self._point + shift) + self._F(self._point - shift) - 2 * self._value
        parts = zip(self.metrics, self._spans, curvatures, strict=True)
        return math.hypot(*(norm(metric.pull(bend[span])) / math.sqrt(L) for metric, span, L in parts))

    @cached_property
    def _hessians(self) -> Hessians | None:
        return self._node.problem.hessians_at(self._point) if self._travel is None else None

    def _hessian(self, part: int) -> np.ndarray:
        if part not in self._matrices and self._hessians:
            self._matrices[part] = self._hessians.matrix(part)
        return self._matrices[part]

    def _row_norms(self, target: int, source: int, rng: np.random.Generator) -> np.ndarray:
        size = self.metrics[source].size
        if size <= 2 * _RANDOM_SIGNS:
            directions = np.eye(size)
        else:
            directions = rng.choice([-1.0, 1.0], (_RANDOM_SIGNS, size)) / math.sqrt(_RANDOM_SIGNS)
        return np.sqrt(sum(self.column(source, u)[target] ** 2 for u in directions))

    def _tangent(self, part: int, u: np.ndarray) -> np.ndarray:
        """On a simplex nothing moves along (1, ..., 1), which is often the steepest direction."""
        return u - u.mean() if isinstance(self._node.user_proxes[part], Simplex) else u

    def _width(self, part: int) -> float:
        return (
            0.0 if self._travel is None else norm(self.metrics[part].whiten(self._travel[self._spans[part]]))
        )

    def _move(self, part: int) -> float:
        if self._node.problem.knows_hessians and self.sizes[part]:  # It is smooth, in double precision.
            return self._differences.usual_move(self.sizes[part])
        if part not in self._moves:
            direction = self.metrics[part].stretch(self._node.patterns[part])
            self._moves[part] = self._differences.fitting_move(self._spans[part], direction, self.sizes[part])
        return self._moves[part]

"""One node's curvature at a point, in given metrics."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from decsp_mpi.curvature.jacobian import Jacobian, usual_move
from decsp_mpi.curvature.krylov import certain_least_value, norm, ritz_values
from decsp_mpi.curvature.metric import Metrics
from decsp_mpi.kernels.interface import BatchOperator, evaluate
from decsp_mpi.variables import Block, Blocks, Side

_PRODUCTS = 8  # of Lanczos, which then has the largest curvature to a few percent
_CHEAP_HESSIAN = 150  # coordinates, up to which its formula costs less than that many differences
_RANDOM_SIGNS = 12  # They give a row's norm to about 20%, which is enough for a scale.
_KINK = 10.0  # times the gradient: the most that it changes across kinks
_TRUST = 10.0  # A step may be this many times the size of the point.
_BACKTRACKS = 40  # At the most growth, they span 59 digits.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 30.0  # in one of them. The secant of an exponential is far too steep.
_SECANT_SLACK = 1.2  # A step is stable up to twice the curvature that it allows for.
_NEGLIGIBLE = 1e-9  # of the curvature that the trusted distance asks for. Less counts as none.
_RESOLVED, _ROUNDINGS = 1e-6, 30.0  # by a difference: a share of the steepest curvature, and its sum's errors
_SYMMETRIC_WITHIN = 0.01  # of the coupling. A skew one differs by twice its size.
_KEPT_BY_PROJECTION = 0.1  # of a move. With less, the constraints have all but forbidden its direction.


class Hessians(Protocol):
    """The diagonal blocks of the Jacobian of F_i at one point, from a problem's own formulas."""

    def diagonal(self, side: Side) -> np.ndarray: ...
    def matrix(self, side: Side) -> np.ndarray: ...


@dataclass
class Probe:
    """Of the `operator`. Vectors are in the coordinates u of the `metrics`."""

    operator: BatchOperator
    precision: float
    hessians_at: Callable[[np.ndarray], Hessians | None] | None
    draw_patterns: Callable[[], dict[Block, np.ndarray]]
    metrics: Metrics
    point: np.ndarray
    value: np.ndarray | None  # of the operator there, if it is at hand

    def __post_init__(self) -> None:
        self._blocks = Blocks(self.metrics)
        self._matrices: dict[Block, np.ndarray] = {}
        self.set_metrics(self.metrics)

    @cached_property
    def patterns(self) -> dict[Block, np.ndarray]:
        """Unit vectors without structure, from which estimates start."""
        return self.draw_patterns()

    def known_diagonal(self, block: Block) -> np.ndarray | None:
        """Of the Hessian, if the problem has a formula for it."""
        return np.abs(self._hessians.diagonal(block.side)) if self._hessians else None

    def set_metrics(self, changed: Metrics) -> None:
        self.metrics = self.metrics | changed
        self._moves: dict[Block, float] = {}
        vars(self).pop("sizes", None)

    def lengthen_moves(self, share: float) -> None:
        """To that share of each block's size, where it has one."""
        self._moves = {block: share * size for block, size in self.sizes.items() if size}

    @cached_property
    def sizes(self) -> dict[Block, float]:
        return {block: norm(own.whiten(self.point[block.span])) for block, own in self.metrics.items()}

    def column(self, source: Block, u: np.ndarray) -> dict[Block, np.ndarray]:
        """The Jacobian times a direction of one block, as a vector for each block.

        Only directions that the constraints allow count. Those that they forbid are often the steepest.
        """
        length, metric = norm(u) or 1.0, self.metrics[source]
        direction = metric.stretch(source.prox.tangent(u) / length)
        move = self.move(source)
        least = min(move, usual_move(self.precision, self.sizes[source]))
        change = self._jacobian.product(direction, move, source.span)
        while move > least and not move * norm(change) <= _KINK * norm(self.operator_value):
            move = max(move / 8, least)  # It is steep, and not kinked.
            change = self._jacobian.product(direction, move, source.span)
        change *= length
        return {block: block.prox.tangent(T.pull(change[block.span])) for block, T in self.metrics.items()}

    def curve(self, block: Block, u: np.ndarray) -> np.ndarray:
        """The Hessian of one block times u."""
        if block in self._matrices or (self._hessians and u.size <= _CHEAP_HESSIAN):
            return self.metrics[block].pull(self._hessian(block) @ self.metrics[block].stretch(u))
        return self.column(block, u)[block]

    def signature(self) -> list[float]:
        """A cheap figure for each of Lx, Ly and Lxy, which changes when they do."""
        own, coupling = [0.0, 0.0], 0.0
        for block in self._blocks.nonempty:
            images = self.column(block, self.patterns[block])
            own[block.side] = norm(images[block])
            coupling += norm(images[self._blocks.opposite(block)])
        return [*own, coupling]

    def spectrum(self, block: Block, products: int = _PRODUCTS) -> np.ndarray:
        """Ritz values, in rising order. They lie inside the true spectrum."""
        return np.nan_to_num(ritz_values(partial(self.curve, block), self.patterns[block], products))

    def modulus(self, block: Block) -> float:
        """The least curvature, if a few products show that none is below a tenth of that. Otherwise 0."""
        return certain_least_value(partial(self.curve, block), self.patterns[block], 2 * _PRODUCTS)

    def coupling(self) -> float:
        small, large = sorted(self._blocks, key=lambda block: block.size)
        if not small.size:
            return 0.0

        def there_and_back(u: np.ndarray) -> np.ndarray:
            return self.column(large, self.column(small, u)[large])[small]

        squares = np.nan_to_num(ritz_values(there_and_back, self.patterns[small], _PRODUCTS - 2))
        return math.sqrt(np.abs(squares).max())

    def coupling_is_symmetric(self) -> bool:
        """A saddle function's is skew. A symmetric one comes from a wrong sign, and pushes x and y apart."""
        x, y = self._blocks
        if not (x.size and y.size):
            return False
        there, bend_y = self.column(y, self.patterns[y]).values()
        if not (length := norm(there)) > self.resolution(y):
            return False
        bend_x, back = self.column(x, there / length).values()
        bends = abs(bend_x @ there / length * (bend_y @ self.patterns[y]))
        return bool(abs(back @ self.patterns[y] - length) < _SYMMETRIC_WITHIN * length and length**2 > bends)

    def feasible_secant(self, block: Block, u: np.ndarray) -> float:
        """The curvature between two points near u and -u that obey the constraints."""
        move = np.zeros(self.point.size)
        move[block.span] = self.move(block) * self.metrics[block].stretch(u)
        ahead, behind = (self._blocks.project(self.point + sign * move) for sign in (1, -1))
        if not (length := norm(ahead - behind)) > _KEPT_BY_PROJECTION * norm(move):
            return 0.0
        return float((self._F(ahead) - self._F(behind)) @ (ahead - behind)) / length**2

    def share_of_secant(self, block: Block, u: np.ndarray) -> float:
        """This node's term in the mean along u, whose length is 1 unless it has private entries."""
        share = float(u @ u)
        return share * self.feasible_secant(block, u / math.sqrt(share)) if share else 0.0

    def resolution(self, block: Block) -> float:
        """The least curvature that differences can tell from none."""
        steepest = max(self.signature()) * math.sqrt(self.point.size)
        terms = norm(self.operator_value) + steepest * norm(self.point)
        return _RESOLVED * steepest + _ROUNDINGS * self.precision * terms / self.move(block)

    def along_step(self, block: Block, mean: np.ndarray, local: float, extra: float) -> float:
        """The least curvature, from `local` up, that holds along a whole step of 1 / (curvature + extra)."""
        span, metric, point = block.span, self.metrics[block], self.point
        slope, prox = metric.pull(mean[span]), metric.prox_kernel(block.prox)
        reach = _TRUST * self.sizes[block]
        pull = norm(metric.pull(self._blocks.unpinned(point, mean)[span]))
        trusted = pull / (reach or 1.0) if reach or not extra else 0.0
        L = local if local + extra > _NEGLIGIBLE * trusted else trusted
        for _ in range(_BACKTRACKS if L + extra else 0):
            there = point.copy()
            there[span] -= metric.stretch(slope) / (L + extra)
            prox.apply(there[span], 1 / (L + extra))
            if not (length := norm(metric.whiten(there[span] - point[span]))) > self.move(block):
                break
            plain_reach = _TRUST * norm(point[span])
            excess = max(length / reach, norm(there - point) / plain_reach) if reach and plain_reach else 0
            if excess > 2:
                L = (L + extra) * excess - extra
                continue
            secant = norm(metric.pull((self._F(there) - self.operator_value)[span])) / length
            if secant <= _SECANT_SLACK * (L + extra):
                break
            growth = math.sqrt(secant / (L + extra)) if math.isfinite(secant) else math.inf
            L = (L + extra) * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH) - extra
        return L

    def least_diagonal(self, block: Block, mean: np.ndarray) -> np.ndarray:
        """The curvature that keeps each coordinate's own Newton step within the trusted distance."""
        pull = self.metrics[block].pull(self._blocks.unpinned(self.point, mean)[block.span])
        return np.abs(pull) / (_TRUST * self.sizes[block] or math.inf)

    def diagonal(self, block: Block, rng: np.random.Generator) -> np.ndarray:
        """Of the Hessian. Without a formula, the norms of its rows stand in for that."""
        if (known := self.known_diagonal(block)) is None:
            return np.nan_to_num(self.row_norms(block, block, rng))
        return np.nan_to_num(known * self.metrics[block].scale ** 2)

    def row_norms(self, target: Block, source: Block, rng: np.random.Generator) -> np.ndarray:
        """Of one block of the Jacobian. Random signs estimate those of a wide one."""
        size = self.metrics[source].size
        if size <= 2 * _RANDOM_SIGNS:
            directions = np.eye(size)
        else:
            directions = rng.choice([-1.0, 1.0], (_RANDOM_SIGNS, size)) / math.sqrt(_RANDOM_SIGNS)
        return np.sqrt(sum((self.column(source, u)[target] ** 2 for u in directions), np.zeros(target.size)))

    def matrix(self, block: Block) -> np.ndarray:
        """The Hessian of one block."""
        metric = self.metrics[block]
        if self._hessians:
            return np.nan_to_num(metric.pull(metric.pull(self._hessian(block)).T))
        columns = np.nan_to_num([self.column(block, u)[block] for u in np.eye(metric.size)])
        return (columns + columns.T) / 2

    def move(self, block: Block) -> float:
        """The length of a difference in that block."""
        if self.hessians_at and self.sizes[block]:  # It is smooth, in double precision.
            return usual_move(self.precision, self.sizes[block])
        if block not in self._moves:
            direction, size = self.metrics[block].stretch(self.patterns[block]), self.sizes[block]
            unpinned = self._blocks.unpinned(self.point, self.operator_value)
            self._moves[block] = self._jacobian.fitting_move(
                direction, block.span, size, self.precision, unpinned
            )
        return self._moves[block]

    @cached_property
    def operator_value(self) -> np.ndarray:
        return self._F(self.point) if self.value is None else self.value

    @property  # A cached one would refer back to the probe, and keep its vectors from being freed.
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._F, self.point, self.operator_value, self._blocks.project)

    @cached_property
    def _hessians(self) -> Hessians | None:
        return self.hessians_at(self.point) if self.hessians_at else None

    def _F(self, z: np.ndarray) -> np.ndarray:
        value = evaluate(self.operator, z)
        value[self._blocks.size :] = 0  # The entries beyond the blocks are fixed.
        return value

    def _hessian(self, block: Block) -> np.ndarray:
        if block not in self._matrices and self._hessians:
            self._matrices[block] = self._hessians.matrix(block.side)
        return self._matrices[block]

"""The scale of each variable and of the coupling, from local probes of the Jacobian, without MPI."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.metric import Metric
from decsp_mpi.methods.tree_qn import parameters as limits
from decsp_mpi.variables import Block, Blocks, Side

# The nodes' mean of vectors with no negative entry, with the same bits on all. One whose entries lie within
# the given factor of each other may travel as a single number.
MeanProfile = Callable[[np.ndarray, float], np.ndarray]
Diagonals = dict[Block, np.ndarray]


@dataclass(frozen=True)
class Scaling:
    """Diagonals, at the penalty sigma = 1. With K the coupling, the outer side's Hessian is near

        outer + sum_i K_ij^2 / (inner + weights / sigma)_i

    and the inner side's is near  inner + weights / sigma.
    """

    outer_side: int
    outer: np.ndarray  # f's own curvature, or 0 where it is linear
    inner: np.ndarray
    weights: np.ndarray  # of the proximal term
    coupled: np.ndarray  # the sum over i, which takes in the private variables. The rest is of shared ones.
    has_private: bool = False
    is_private_linear: bool = True

    @property
    def is_linear(self) -> bool:
        return self.is_private_linear and not (self.outer.any() or self.inner.any())

    def diagonal(self, sigma: float = 1.0) -> np.ndarray:
        """In the order of z."""
        if not self.inner.size:
            return _filled(self.outer + sigma * self.coupled)
        inner = self.inner + self.weights / sigma
        growth = _median((self.inner + self.weights) / inner)
        outer = _filled(self.outer + growth * self.coupled)
        return np.concatenate([outer, inner] if self.outer_side == Side.X else [inner, outer])

    def penalty_against(self, old: Scaling, most: float) -> float:
        """The sigma up to the `most` at which the `old` one has this one's balance between x and y."""
        if self.outer_side != old.outer_side:
            return 1.0
        is_seen = (self.coupled > 0) & (old.coupled > 0)
        return (
            min(max(_median(self.coupled[is_seen] / old.coupled[is_seen]), 1), most) if is_seen.any() else 1.0
        )

    def differs_from(self, old: Scaling, sigma: float = 1.0) -> bool:
        """From the old one at that penalty."""
        if self.outer_side != old.outer_side:
            return True
        return _differ(
            np.append(_filled(self.outer + self.coupled), self.weights),
            np.append(_filled(old.outer + sigma * old.coupled), old.weights / sigma),
        )


@dataclass(frozen=True)
class PrivateScaling:
    """Likewise, for this node's private variables in the order of z. Those of both sides have weights."""

    outer_side: int  # of the local solve
    own: np.ndarray
    weights: np.ndarray
    coupled: np.ndarray  # as in the `Scaling`, on its outer side
    bending: np.ndarray  # likewise, on the outer side of the local solve

    @property
    def diagonal(self) -> np.ndarray:
        return self.own + self.weights + self.coupled

    def differs_from(self, old: PrivateScaling, sigma: float) -> bool:
        return _differ(self.diagonal, old.own + old.weights / sigma + sigma * old.coupled)


def measure_scaling(
    probe: Probe, blocks: Blocks, mean: MeanProfile, rng: np.random.Generator
) -> tuple[Scaling, PrivateScaling]:
    """At the probe's point. Every node calls this.

    The coupling is equilibrated by sweeps over its rows and its columns (Sinkhorn and Knopp 1967):

        weights_i = sum_j K_ij^2 / D_j,        D_j = outer_j + sigma sum_i K_ij^2 / weights_i

    The sweeps take each side whole, with its shared and its private entries.
    """
    sums = _Sums(probe, mean, rng)
    own = {block: sums.curvature(block) for block in blocks}
    outer, inner = _outer_and_inner(blocks, own)
    if inner.exists:
        weights, coupled = _equilibrated(sums, own, outer, inner)
    else:
        own[outer] = own[outer] if sums.any(outer, own[outer]) else sums.steepness(outer)
        weights, coupled = own[inner], np.zeros(outer.size)

    is_linear = not any(sums.any_private(block, own[block]) for block in blocks)
    of_outer, of_inner = outer.ownership.shared, inner.ownership.shared
    shared = own[outer][of_outer], own[inner][of_inner], weights[of_inner], coupled[of_outer]
    scaling = Scaling(outer.side, *shared, blocks.ownership.has_private, is_linear)
    return scaling, _private_scaling(sums, own, outer, inner, weights, coupled)


def _private_scaling(
    sums: _Sums, own: Diagonals, outer: Block, inner: Block, inner_weights: np.ndarray, coupled: np.ndarray
) -> PrivateScaling:
    """The local solve has its own inner side: one in which f is linear, and otherwise y.

    The weight of the outer side's private variables only holds them back, so it is small. But not if they are
    solved for inside other variables, which they would then make steep.
    """
    blocks = sorted(own, key=lambda block: block.side)
    present = [block for block in blocks if block.size > block.shared_size]
    nested = sorted(present or [outer], key=lambda one: not own[one][one.ownership.private].any())
    first, last = nested[0], nested[-1]
    share = 1.0 if inner.shared_size or outer in nested[1:] else limits.PRIVATE_WEIGHT
    D = sums.filled(outer, own[outer] + coupled)
    weights = {outer: outer.ownership.with_shared(share * D, D[outer.ownership.shared]), inner: inner_weights}
    bending = {first: sums.own_coupling(first, last, own[last] + weights[last])} if last is not first else {}

    def private(diagonals: Diagonals) -> np.ndarray:
        return np.concatenate(
            [diagonals.get(one, np.zeros(one.size))[one.ownership.private] for one in blocks]
        )

    return PrivateScaling(first.side, *map(private, (own, weights, {outer: coupled}, bending)))


def _outer_and_inner(blocks: Blocks, own: Diagonals) -> tuple[Block, Block]:
    """The inner side should take few rounds: none if it is private, and one step if f is linear in it.

    Solving for the private variables of one side bends f in the other.
    """
    x, y = blocks
    if not (x.shared_size and y.shared_size):
        return (y, x) if y.shared_size else (x, y)
    bends_x, bends_y = (
        own[one][one.ownership.shared].any() or blocks.opposite(one).ownership.has_private for one in blocks
    )
    return (y, x) if bends_y and not bends_x else (x, y)


def _equilibrated(sums: _Sums, own: Diagonals, outer: Block, inner: Block) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and the coupled curvature."""
    D = sums.filled(outer, own[outer])
    for _ in range(limits.COUPLING_SWEEPS):
        steps = 1 / sums.filled(inner, sums.coupling(inner, outer, D))
        steps = inner.prox.diagonal_kernel(steps)[0] if inner.size else steps
        weights, coupled = 1 / steps, sums.coupling(outer, inner, 1 / steps)
        strength = sums.average(outer, coupled / D) or 1.0
        sigma = (
            sums.average(outer, own[outer] / D) / strength
        )  # The penalty then bends phi as much as f does.
        D, last = sums.filled(outer, own[outer] + (sigma or 1 / strength) * coupled), D
    x, y = (
        sums.reach(outer, last, inner, weights, strength),
        sums.reach(inner, weights, outer, last, strength),
    )
    sigma = max(sigma, y / x / math.sqrt(strength) if x else 0.0) or 1.0
    weights = weights / sigma
    if sums.any(inner, own[inner]):
        return weights, sums.coupling(outer, inner, own[inner] + weights)
    return weights, sigma * coupled


class _Sums:
    """Means over the nodes, of what each finds by its own probe. Private entries are not averaged."""

    def __init__(self, probe: Probe, mean: MeanProfile, rng: np.random.Generator) -> None:
        self._probe, self._plain, self._mean, self._rng = probe, probe.metrics, mean, rng

    def any(self, block: Block, values: np.ndarray) -> bool:
        return self.any_private(block, values) or bool(values[block.ownership.shared].any())

    def any_private(self, block: Block, values: np.ndarray) -> bool:
        return bool(self._private_mean(block, values[block.ownership.private].any()))

    def average(self, block: Block, values: np.ndarray) -> float:
        shared, private = values[block.ownership.shared], values[block.ownership.private]
        total = float(shared.sum()) + self._private_mean(block, private.sum())
        return total / (shared.size + self._private_mean(block, private.size) or 1)

    def filled(self, block: Block, values: np.ndarray) -> np.ndarray:
        """Where nothing was seen of the shared entries, or of a node's own, the others stand for them."""
        if not block.ownership.has_private:
            return _filled(values)
        shared, private = (
            _typical(values[part]) for part in (block.ownership.shared, block.ownership.private)
        )
        mean, seen = (self._private_mean(block, value) for value in (private, private > 0))
        typical = mean / seen if seen else shared or 1.0
        return _by_part(partial(_filled, otherwise=typical), block, values)

    def curvature(self, block: Block) -> np.ndarray:
        """The Hessian's diagonal, as far as it is uneven. Without a formula, Ruiz's sweeps find it."""
        if not block.exists:
            return np.zeros(0)
        if (known := self._probe.known_diagonal(block)) is not None:
            return _evened(self._mean(known, limits.EVEN_CURVATURES**2))
        D = np.ones(block.size)
        for _ in range(limits.CURVATURE_SWEEPS):
            self._use(block, D)
            found = self._profile(
                block, D * self._probe.diagonal(block, self._rng), limits.EVEN_CURVATURES**2
            )
            own = _by_part(_evened, block, found)
            D, last = self.filled(block, own), D
            if not (self.any(block, own) and self.any(block, _by_part(_stands_out, block, D / last))):
                break
        return own

    def steepness(self, block: Block) -> np.ndarray:
        """In place of a curvature of 0: the one at which a step is as long as the point, or else 1."""
        point, gradient = (
            np.abs(z[block.span]).max(initial=0) for z in (self._probe.point, self._probe.operator_value)
        )
        return self._profile(block, np.full(block.size, gradient / (point or 1.0)), 1.0)

    def coupling(self, target: Block, source: Block, diagonal: np.ndarray) -> np.ndarray:
        """For each entry of the target, the sum of K^2 over the source's `diagonal`."""
        return self._profile(target, self.own_coupling(target, source, diagonal), limits.EVEN_COUPLING**2)

    def own_coupling(self, target: Block, source: Block, diagonal: np.ndarray) -> np.ndarray:
        """This node's part of that."""
        self._use(source, diagonal)
        return np.nan_to_num(self._probe.row_norms(target, source, self._rng)) ** 2

    def reach(
        self, block: Block, own: np.ndarray, other: Block, others: np.ndarray, strength: float
    ) -> float:
        """The size that a block has, or that it needs if it is to balance the other block's gradient.

        The median keeps a bound that stands for infinity from counting.
        """
        point, pull = self._probe.point[block.span], self._probe.operator_value[other.span] ** 2 / others
        typical = _median(pull[pull > 0]) * np.count_nonzero(pull) if pull.any() else 0.0
        needed = float(self._mean(np.array([typical]), 1.0)[0]) / strength
        shared, private = (
            kernels.load().inner(point[part], (own * point)[part])
            for part in (block.ownership.shared, block.ownership.private)
        )
        return math.sqrt(max(shared + self._private_mean(block, private), needed))

    def _profile(self, block: Block, values: np.ndarray, evenness: float) -> np.ndarray:
        if not block.shared_size:
            return values
        return block.ownership.with_shared(values, self._mean(values[block.ownership.shared], evenness))

    def _private_mean(self, block: Block, value: Any) -> float:
        return float(self._mean(np.array([value], float), 1.0)[0]) if block.ownership.has_private else 0.0

    def _use(self, block: Block, diagonal: np.ndarray) -> None:
        self._probe.set_metrics(self._plain | {block: Metric.diagonal(1 / np.sqrt(diagonal))})


def _by_part(function: Callable[[np.ndarray], np.ndarray], block: Block, values: np.ndarray) -> np.ndarray:
    """Of the shared and of the private entries apart, so that the shared ones come out alike on all nodes."""
    parts = values[block.ownership.shared], values[block.ownership.private]
    return block.ownership.joined(*(function(part) if part.size else part for part in parts))


def _stands_out(values: np.ndarray) -> np.ndarray:
    return values > limits.EVEN_COUPLING * values.min()


def _differ(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether the entries are off by more than the RESCALING_FACTOR, in the mean square of exponents."""
    exponents = np.frexp(np.maximum(new / old, old / new))[1].astype(float)
    return bool(new.size and np.mean(exponents**2) > math.frexp(limits.RESCALING_FACTOR)[1] ** 2)


def _evened(diagonal: np.ndarray) -> np.ndarray:
    """Each entry moved toward the median by up to the factor EVEN_CURVATURES, and all raised to cover it."""
    if (diagonal == diagonal[0]).all():
        return diagonal
    filled = _filled(diagonal)
    removed = (filled / _median(filled)).clip(1 / limits.EVEN_CURVATURES, limits.EVEN_CURVATURES)
    return np.where(diagonal > 0, filled / removed * removed.max(), 0.0)


def _filled(diagonal: np.ndarray, otherwise: float = 1.0) -> np.ndarray:
    """An entry that nothing was seen of gets the typical value."""
    is_seen = (diagonal > 0) & (diagonal < math.inf)
    if is_seen.all():
        return diagonal
    return np.where(is_seen, diagonal, _typical(diagonal) or otherwise)


def _typical(diagonal: np.ndarray) -> float:
    """Of the entries that something was seen of, or else 0."""
    seen = diagonal[(diagonal > 0) & (diagonal < math.inf)]
    return _median(seen) if seen.size else 0.0


def _median(values: np.ndarray) -> float:
    """NumPy's own takes ten times as long for a short vector."""
    return float(np.partition(values, values.size // 2)[values.size // 2])

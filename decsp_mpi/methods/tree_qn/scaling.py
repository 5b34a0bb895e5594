"""The scale of each variable and of the coupling, from local probes of the Jacobian, without MPI."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.metric import Metric
from decsp_mpi.methods.tree_qn import parameters as limits
from decsp_mpi.variables import Block, Blocks, Side

# The nodes' mean of vectors with no negative entry, with the same bits on all. One whose entries lie within
# the given factor of each other may travel as a single number.
MeanProfile = Callable[[np.ndarray, float], np.ndarray]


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
    coupled: np.ndarray  # the sum over i

    @property
    def is_linear(self) -> bool:
        return not (self.outer.any() or self.inner.any())

    def diagonal(self, sigma: float = 1.0) -> np.ndarray:
        """In the order of z."""
        if not self.inner.size:
            return _filled(self.outer)
        inner = self.inner + self.weights / sigma
        growth = _median((self.inner + self.weights) / inner)
        outer = _filled(self.outer + growth * self.coupled)
        return np.concatenate([outer, inner] if self.outer_side == Side.X else [inner, outer])

    def differs_from(self, other: Scaling) -> bool:
        """Whether the entries are off by more than the RESCALING_FACTOR, in the mean square of exponents."""
        if self.outer_side != other.outer_side:
            return True
        new, old = (np.append(_filled(one.outer + one.coupled), one.weights) for one in (self, other))
        exponents = np.frexp(np.maximum(new / old, old / new))[1].astype(float)
        return bool(np.mean(exponents**2) > math.frexp(limits.RESCALING_FACTOR)[1] ** 2)


def measure_scaling(probe: Probe, blocks: Blocks, mean: MeanProfile, rng: np.random.Generator) -> Scaling:
    """At the probe's point. Every node calls this.

    The coupling is equilibrated by sweeps over its rows and its columns (Sinkhorn and Knopp 1967):

        weights_i = sum_j K_ij^2 / D_j,        D_j = outer_j + sigma sum_i K_ij^2 / weights_i

    The inner side is the one in which f is linear, if there is one, since there a single step is exact.
    """
    sums = _Sums(probe, mean, rng)
    own = {block: sums.curvature(block) for block in blocks}
    outer, inner = blocks
    if own[inner].any() and not own[outer].any():
        outer, inner = inner, outer
    if not inner.size:
        curvature = own[outer] if own[outer].any() else sums.steepness(outer)
        return Scaling(outer.side, curvature, own[inner], own[inner], np.zeros(outer.size))

    D = _filled(own[outer])
    for _ in range(limits.COUPLING_SWEEPS):
        steps, _ = inner.prox.diagonal_kernel(1 / _filled(sums.coupling(inner, outer, D)))
        weights, coupled = 1 / steps, sums.coupling(outer, inner, 1 / steps)
        strength = float(np.mean(coupled / D)) or 1.0
        sigma = float(np.mean(own[outer] / D)) / strength  # The penalty then bends phi as much as f does.
        D, last = _filled(own[outer] + (sigma or 1 / strength) * coupled), D
    x, y = (
        sums.reach(outer, last, inner, weights, strength),
        sums.reach(inner, weights, outer, last, strength),
    )
    sigma = max(sigma, y / x / math.sqrt(strength) if x else 0.0) or 1.0
    weights = weights / sigma
    coupled = sums.coupling(outer, inner, own[inner] + weights) if own[inner].any() else sigma * coupled
    return Scaling(outer.side, own[outer], own[inner], weights, coupled)


class _Sums:
    """Means over the nodes, of what each finds by its own probe."""

    def __init__(self, probe: Probe, mean: MeanProfile, rng: np.random.Generator) -> None:
        self._probe, self._plain, self._mean, self._rng = probe, probe.metrics, mean, rng

    def curvature(self, block: Block) -> np.ndarray:
        """The Hessian's diagonal, as far as it is uneven. Without a formula, Ruiz's sweeps find it."""
        if not block.size:
            return np.zeros(0)
        if (known := self._probe.known_diagonal(block)) is not None:
            return _evened(self._mean(known, limits.EVEN_CURVATURES**2))
        D = np.ones(block.size)
        for _ in range(limits.CURVATURE_SWEEPS):
            self._use(block, D)
            own = _evened(self._mean(D * self._probe.diagonal(block, self._rng), limits.EVEN_CURVATURES**2))
            D, change = _filled(own), _filled(own) / D
            if not own.any() or change.max() <= limits.EVEN_COUPLING * change.min():
                break
        return own

    def steepness(self, block: Block) -> np.ndarray:
        """In place of a curvature of 0: the one at which a step is as long as the point, or else 1."""
        point, gradient = (
            np.abs(z[block.span]).max() for z in (self._probe.point, self._probe.operator_value)
        )
        return self._mean(np.full(block.size, gradient / (point or 1.0)), 1.0)

    def coupling(self, target: Block, source: Block, diagonal: np.ndarray) -> np.ndarray:
        """For each entry of the target, the sum of K^2 over the source's `diagonal`."""
        self._use(source, diagonal)
        norms = np.nan_to_num(self._probe.row_norms(target, source, self._rng))
        return self._mean(norms**2, limits.EVEN_COUPLING**2)

    def reach(
        self, block: Block, own: np.ndarray, other: Block, others: np.ndarray, strength: float
    ) -> float:
        """The size that a block has, or that it needs if it is to balance the other block's gradient.

        The median keeps a bound that stands for infinity from counting.
        """
        point, pull = self._probe.point[block.span], self._probe.operator_value[other.span] ** 2 / others
        typical = _median(pull[pull > 0]) * np.count_nonzero(pull) if pull.any() else 0.0
        needed = float(self._mean(np.array([typical]), 1.0)[0]) / strength
        return math.sqrt(max(kernels.load().inner(point, own * point), needed))

    def _use(self, block: Block, diagonal: np.ndarray) -> None:
        self._probe.set_metrics(self._plain | {block: Metric.diagonal(1 / np.sqrt(diagonal))})


def _evened(diagonal: np.ndarray) -> np.ndarray:
    """Each entry moved toward the median by up to the factor EVEN_CURVATURES, and all raised to cover it."""
    if (diagonal == diagonal[0]).all():
        return diagonal
    filled = _filled(diagonal)
    removed = (filled / _median(filled)).clip(1 / limits.EVEN_CURVATURES, limits.EVEN_CURVATURES)
    return np.where(diagonal > 0, filled / removed * removed.max(), 0.0)


def _filled(diagonal: np.ndarray) -> np.ndarray:
    """An entry that nothing was seen of gets the typical value."""
    is_seen = (diagonal > 0) & (diagonal < math.inf)
    if is_seen.all():
        return diagonal
    return np.where(is_seen, diagonal, _median(diagonal[is_seen]) if is_seen.any() else 1.0)


def _median(values: np.ndarray) -> float:
    """NumPy's own takes ten times as long for a short vector."""
    return float(np.partition(values, values.size // 2)[values.size // 2])

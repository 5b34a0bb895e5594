"""The iterates at which the residual had fallen tenfold, and what they tell about the run."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.error_estimate import squared_lengths
from decsp_mpi.control.summed.private import Change
from decsp_mpi.control.summed.units import DiagonalUnits
from decsp_mpi.control.termination import Course
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.methods.tree_qn.control_interface import Sum


@dataclass
class Milestones:
    """Only the root keeps them. The fields are as in a `State`. Private variables enter as a few figures."""

    kept: list[Any] = field(default_factory=list)  # the last few: a point, its mean, noise and residual
    round: int = 0  # of the latest
    drifts: int = 0  # tenfold falls of the residual that ended further out than all before them
    farthest: float = 0.0
    alignment: float = 1.0  # the least cosine between a move and the operator's change
    growth: float = 1.0  # at the last reading
    clearance: float = 0.0  # the largest since the latest; see `_clearance`

    def note(self, now: int, found: Sum, residual: float, units: DiagonalUnits, private: Change) -> bool:
        """Returns whether it is a milestone."""
        if self.kept and not residual < self.kept[-1][-1] / limits.MILESTONE_FALL:
            self.clearance = max(self.clearance, _clearance(self.kept[-1], found, residual, units, private))
            return False
        falls = 1
        if self.kept:
            point, mean, noise, earlier = self.kept[-1]
            falls = (
                int(math.log(min(earlier / residual, limits.HUGE), limits.MILESTONE_FALL)) if residual else 1
            )
            length = math.hypot(units.size(move := found.point - point), private.move)
            is_far = length > limits.LONG_MOVE * math.hypot(units.size(point), private.size_then)
            if is_far and (
                turn := math.hypot(norm(units.of_gradient(change := found.mean - mean)), private.turn)
            ):
                doubt, bend = math.sqrt(noise) + math.sqrt(found.noise), float(move @ change) + private.bend
                self.alignment = min(self.alignment, (bend / length + doubt) / turn)
        if (distance := math.hypot(norm(found.point), private.distance)) > (
            1 + limits.LONG_MOVE
        ) * self.farthest:
            self.drifts, self.farthest = self.drifts + min(falls, limits.MOST_DRIFTS_AT_ONCE), distance
        self.kept = [
            *self.kept[1 - limits.KEPT_MILESTONES :],
            [found.point, found.mean, found.noise, residual],
        ]
        self.round, self.clearance = now, 0.0
        return True

    def convert(self, old: DiagonalUnits, new: DiagonalUnits, private_residuals: Iterable[float]) -> None:
        factor = float(np.sum(old.curvatures / new.curvatures) / (old.curvatures.size or 1))
        self.kept = [
            [
                point,
                mean,
                factor * noise,
                math.hypot(new.residual(point, mean), private) + math.sqrt(factor * noise),
            ]
            for (point, mean, noise, _), private in zip(self.kept, private_residuals, strict=False)
        ]

    def course(self, point: np.ndarray, units: DiagonalUnits, largest_private: ArrayLike) -> Course:
        """Growth counts from the last milestone, or from 1 if that is more, and must outlast a reading."""
        largest = [units.largest(z) for z in (point, self.kept[-1][0] if self.kept else point)]
        sizes, before = np.maximum(largest, largest_private).tolist()
        growth = [size / max(earlier, 1.0) for size, earlier in zip(sizes, before, strict=True)]
        lasting, self.growth = min(self.growth, max(growth)), max(growth)
        leading = growth if lasting > limits.CLEAR_GROWTH else sizes
        is_clear = self.clearance > limits.LEAST_CLEARANCE
        return Course(self.round, lasting, self.drifts, leading.index(max(leading)), is_clear)

    def ways_left(
        self, point: np.ndarray, residual: float, units: DiagonalUnits, private: Iterable[Any]
    ) -> list[np.ndarray]:
        """As `squared_lengths`: each secant from a milestone, extended until the residual is 0."""
        return [
            (squared_lengths(units, point - then) + own) * (residual / (earlier - residual)) ** 2
            for (then, _, _, earlier), own in zip(self.kept, private, strict=False)
            if earlier > limits.MILESTONE_FALL * residual
        ]


def _clearance(
    milestone: list[Any], found: Sum, residual: float, units: DiagonalUnits, private: Change
) -> float:
    """The distance from a milestone within which no answer lies, relative to its size and residual.

    A monotone operator has r.(z - answer) >= 0, where r is its residual at z. So if r still points away from
    the milestone, the answer lies beyond z (Minty 1962). That holds however the run has come to z.
    """
    then, *_, residual_then = milestone
    move, scale = found.point - then, math.hypot(units.size(then), private.size_then) + residual_then
    if not (length := math.hypot(units.size(move), private.move)) > scale:
        return 0.0
    inward = float(units.mapping(found.point, found.mean) @ move) + private.inward
    return (-inward - math.sqrt(found.noise) * length) / residual / scale

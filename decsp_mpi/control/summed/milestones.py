"""The iterates at which the residual had fallen tenfold, and what they tell about the run."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.summed.units import DiagonalUnits
from decsp_mpi.control.termination import Course
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.methods.tree_qn.control_interface import Sum


@dataclass
class Milestones:
    """Only the root keeps them. The fields are as in a `State`."""

    kept: list[Any] = field(default_factory=list)  # the last few: a point, its mean, noise and residual
    round: int = 0  # of the latest
    drifts: int = 0  # how many lay further out than all before them
    farthest: float = 0.0
    alignment: float = 1.0  # the least cosine between a move and the operator's change
    growth: float = 1.0  # at the last reading
    clearance: float = 0.0  # the largest since the latest; see `_clearance`

    def note(self, now: int, found: Sum, residual: float, units: DiagonalUnits) -> None:
        if self.kept and not residual < self.kept[-1][-1] / limits.MILESTONE_FALL:
            self.clearance = max(self.clearance, _clearance(self.kept[-1], found, residual, units))
            return
        if self.kept:
            point, mean, noise, _ = self.kept[-1]
            length = units.size(move := found.point - point)
            is_far = length > limits.LONG_MOVE * units.size(point)
            if is_far and (turn := norm(units.of_gradient(change := found.mean - mean))):
                doubt = math.sqrt(noise) + math.sqrt(found.noise)
                self.alignment = min(self.alignment, (float(move @ change) / length + doubt) / turn)
        if (distance := norm(found.point)) > (1 + limits.LONG_MOVE) * self.farthest:
            self.drifts, self.farthest = self.drifts + 1, distance
        self.kept = [
            *self.kept[1 - limits.KEPT_MILESTONES :],
            [found.point, found.mean, found.noise, residual],
        ]
        self.round, self.clearance = now, 0.0

    def convert(self, old: DiagonalUnits, new: DiagonalUnits) -> None:
        factor = float(np.mean(old.curvatures / new.curvatures))
        self.kept = [
            [point, mean, factor * noise, new.residual(point, mean) + math.sqrt(factor * noise)]
            for point, mean, noise, _ in self.kept
        ]

    def course(self, point: np.ndarray, units: DiagonalUnits) -> Course:
        """Growth counts from the last milestone, or from 1 if that is more, and must outlast a reading."""
        sizes, before = (_largest(z, units) for z in (point, self.kept[-1][0] if self.kept else point))
        growth = [size / max(earlier, 1.0) for size, earlier in zip(sizes, before, strict=True)]
        lasting, self.growth = min(self.growth, max(growth)), max(growth)
        leading = growth if lasting > limits.CLEAR_GROWTH else sizes
        is_clear = self.clearance > limits.LEAST_CLEARANCE
        return Course(self.round, lasting, self.drifts, leading.index(max(leading)), is_clear)

    def ways_left(self, point: np.ndarray, residual: float, units: DiagonalUnits) -> list[np.ndarray]:
        """To the answer, in the units: each secant from a milestone, extended until the residual is 0."""
        return [
            units.of_point(point - then) * (residual / (earlier - residual))
            for then, _, _, earlier in self.kept
            if earlier > limits.MILESTONE_FALL * residual
        ]


def _clearance(milestone: list[Any], found: Sum, residual: float, units: DiagonalUnits) -> float:
    """The distance from a milestone within which no answer lies, relative to its size and residual.

    A monotone operator has r.(z - answer) >= 0, where r is its residual at z. So if r still points away from
    the milestone, the answer lies beyond z (Minty 1962). That holds however the run has come to z.
    """
    then, *_, residual_then = milestone
    move, scale = found.point - then, units.size(then) + residual_then
    if not (length := units.size(move)) > scale:
        return 0.0
    outward = -float(units.mapping(found.point, found.mean) @ move) - math.sqrt(found.noise) * length
    return outward / residual / scale


def _largest(z: np.ndarray, units: DiagonalUnits) -> list[float]:
    return [float(np.abs(z[span]).max(initial=0)) for span in units.spans]

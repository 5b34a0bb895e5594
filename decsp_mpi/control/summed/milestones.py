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

    def note(self, now: int, found: Sum, residual: float, units: DiagonalUnits) -> None:
        if self.kept and not residual < self.kept[-1][-1] / limits.MILESTONE_FALL:
            return
        if self.kept:
            point, mean, *_ = self.kept[-1]
            length = units.size(move := found.point - point)
            is_far = length > limits.LONG_MOVE * units.size(point)
            if is_far and (turn := norm(units.of_gradient(change := found.mean - mean))):
                self.alignment = min(self.alignment, float(move @ change) / length / turn)
        if (distance := norm(found.point)) > (1 + limits.LONG_MOVE) * self.farthest:
            self.drifts, self.farthest = self.drifts + 1, distance
        self.kept = [
            *self.kept[1 - limits.KEPT_MILESTONES :],
            [found.point, found.mean, found.noise, residual],
        ]
        self.round = now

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
        leading = growth if lasting > limits.UNBOUNDED_GROWTH else sizes
        return Course(self.round, lasting, self.drifts, leading.index(max(leading)))

    def ways_left(self, point: np.ndarray, residual: float, units: DiagonalUnits) -> list[np.ndarray]:
        """To the answer, in the units: each secant from a milestone, extended until the residual is 0."""
        return [
            units.of_point(point - then) * (residual / (earlier - residual))
            for then, _, _, earlier in self.kept
            if earlier > limits.MILESTONE_FALL * residual
        ]


def _largest(z: np.ndarray, units: DiagonalUnits) -> list[float]:
    return [float(np.abs(z[span]).max(initial=0)) for span in units.spans]

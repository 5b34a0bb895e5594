"""What a reading finds, as one record of plain numbers, and what is asked of whoever takes it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from decsp_mpi.control.termination import Course


class Statistics(NamedTuple):
    """Lengths in the evaluator's units, the same on every rank. The last four compare with the anchor."""

    residual: float  # with twice the error of the mean operator, where that is only an estimate
    spread: float  # the nodes' root-mean-square distance from the point
    size: float  # of the point
    forces: float  # the root mean square of the nodes' own gradients
    noise: float  # the residual that rounding or sampling alone would leave
    is_held: float = 0.0  # 1 if a constraint or a penalty acts at the point, and else 0
    is_sampled: float = 0.0  # 1 if some node has taken only a sample of its batches
    slope: float = math.nan  # the length of the residual's change, over that of the move
    secant_x: float = math.nan  # the curvature along the move
    secant_y: float = math.nan
    alignment: float = math.nan  # the cosine between move and operator's change; negative only if not convex

    @property
    def level(self) -> float:
        """It is zero only where all nodes stand at an answer."""
        return self.residual + self.spread

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.residual + self.spread + self.forces + self.size)


@dataclass
class Sample:
    point: np.ndarray
    value: np.ndarray  # this node's F there
    totals: np.ndarray  # of the shared entries; see `tree_sum.running_total`
    variance: float = 0.0  # of `value`, in the evaluator's units
    is_sampled: bool = False  # whether `value` is that of a sample of a finite sum
    activity: float = 0.0  # the size of the nodes' last messages, under `auto`

    @property
    def share(self) -> np.ndarray:
        """The shared entries of `value`, as they have entered the sum. They add up to the root's total."""
        return self.totals[0] - self.totals[1:].sum(axis=0)


class Observation(NamedTuple):
    sample: Sample
    stats: Statistics
    sums: dict[str, float]  # over the nodes, for the trace; only the root has them
    is_blurred: bool = False  # whether the residual may be no more than a compressed sum's error


class Coordinates(Protocol):
    """In which one norm judges all of z."""

    spans: list[slice]

    def of_point(self, z: np.ndarray) -> np.ndarray: ...
    def to_point(self, w: np.ndarray) -> np.ndarray: ...


class Evaluating(Protocol):
    """What the trace and the stopping rule ask of an evaluator. Every rank makes each call."""

    reference: np.ndarray | None

    @property
    def units(self) -> Coordinates: ...
    @property
    def course(self) -> Course | None: ...
    @property
    def samples(self) -> int: ...
    @property
    def failed_at(self) -> np.ndarray | None: ...

    def read(self) -> Observation:
        """Of the method's present state."""

    def observe(self, z: np.ndarray) -> Observation:
        """At the average of the nodes' z, and of all their batches."""

    def pinned(self, average: np.ndarray, found: Observation | None) -> np.ndarray:
        """The answer, in place of the nodes' `average`. Only the root's shared entries count."""

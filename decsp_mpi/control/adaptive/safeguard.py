"""Whether a run under `auto` is in trouble, and whether `tree-qn` should take over. Pure functions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.statistics import Statistics
from decsp_mpi.problems.constants import Curvature

Records = Sequence[Sequence[float]]  # for each review, its round and the least level until then


class Trouble(Enum):
    """With the caution that each adds, which halves the steps, and with the failures that each counts as."""

    GROWTH = 1, 1
    OVERFLOW = 2, 1
    STAGNATION = 1, 3  # It has taken hundreds of rounds to show.

    def __init__(self, caution: int, failures: int) -> None:
        self.caution, self.failures = caution, failures


def growth(stats: Statistics, usual: float, precision: float, is_noisy: bool) -> Trouble | None:
    """`usual` is the level of the last reviews."""
    if not stats.is_finite:
        return Trouble.OVERFLOW
    if stats.alignment < limits.NOT_CONVEX_ALIGNMENT:
        return None  # It descends from a hump, so the growth is the problem's, and not the step's.
    harmless = limits.HARMLESS_ROUNDINGS * precision * (stats.size + stats.forces)
    if is_noisy:
        harmless += stats.forces + limits.HARMLESS_NOISE * stats.noise
    return Trouble.GROWTH if stats.level > limits.GROWTH * max(usual, harmless) else None


def restraint(
    last: float, stats: Statistics, curvature_change: float, gained: float, promised: float
) -> float:
    """The curvature is measured at the average, and may be steeper where the nodes or their batches are.

    That shows in nodes that stray while it changes, or in e-folds `gained` far short of those `promised`.
    """
    has_strayed = curvature_change >= limits.CHANGED and stats.spread > limits.STRAYED * stats.size
    falls_short = promised > limits.CLEAR_PROMISE and gained < limits.KEPT_PROMISE * promised
    return 2 * last if has_strayed or falls_short else max(last / limits.EASING, 1.0)


def is_at_rounding(stats: Statistics, last_level: float) -> bool:
    """Whether the level is that low, and has ceased to fall."""
    return last_level / 2 <= stats.level <= limits.ABOVE_NOISE * stats.noise


def rate(records: Records) -> float:
    """The e-folds that a round has gained, over the second half of the records."""
    now, best = records[-1]
    then, earlier = min(records[:-1], key=lambda row: abs(row[0] - (records[0][0] + now) / 2))
    return math.log(earlier / best) / (now - then)


def has_stagnated(records: Records, least_rounds: float) -> bool:
    """`least_rounds` is for a run that is known to be slow."""
    rounds = records[-1][0] - records[0][0]
    return rounds >= max(limits.PATIENCE, least_rounds) and rate(records) * rounds / 2 < limits.LEAST_PROGRESS


def rounds_needed(records: Records, relative_level: float) -> float:
    """To the usual tolerance, so that the user's own changes no iterate. It is 0 while the run is young."""
    if records[-1][0] - records[0][0] < limits.ROUNDS_FOR_A_FORECAST or relative_level <= limits.USUAL_TOL:
        return 0.0
    return math.log(relative_level / limits.USUAL_TOL) / rate(records) if rate(records) else math.inf


def is_flat(c: Curvature, stats: Statistics) -> bool:
    """Whether the function is linear in x or in y, or else along the run's last move."""
    is_level = abs(min(stats.secant_x, stats.secant_y)) < limits.FLAT
    return c.Lx * c.Ly < limits.FLAT * c.Lxy * c.Lxy or is_level

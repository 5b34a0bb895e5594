"""Whether a run is over, as a pure function of its statistics. `diagnosis` finds the words."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

from decsp_mpi.control.parameters import (
    CLEAR_GROWTH,
    CONFIRMING_FACTOR,
    MOST_DRIFTS,
    ROUNDS_BEFORE_GIVING_UP,
    SETTLING,
    STALE_FALL,
    STALLING,
    UNBOUNDED_GROWTH,
)


class Reason(Enum):
    CONVERGED = auto()
    NO_SADDLE_POINT = auto()
    BLOWN_UP = auto()
    TOO_SLOW = auto()
    UNBOUNDED = auto()
    UNATTAINED = auto()
    ASTRAY = auto()
    AT_ROUNDING = auto()
    STALLED = auto()


class Criteria(NamedTuple):
    tol: float  # 0 asks for all the rounds
    most_growth: float = math.inf
    most_forecast: float = math.inf  # rounds
    may_recover: bool = False  # whether a safeguard sees to a run that blows up
    precision: float = 0.0  # of the gradients


class Residuals(NamedTuple):
    """Relative to the size of the network average."""

    round: int
    residual: float  # the length of a proximal gradient step from the average
    disagreement: float  # the nodes' root-mean-square distance from it
    error: float  # its distance from the answer, as the residual's slope along the way suggests

    def factor_left(self, tol: float) -> float:
        """The factor that is still to be gained. At 1 or less, the run may have converged."""
        if not (tol and math.isfinite(self.residual + self.disagreement)):
            return math.inf
        return max(self.residual / tol, self.disagreement / tol, self.error / math.sqrt(tol))

    def with_estimate(self, estimate: ErrorEstimate) -> Residuals:
        """An earlier estimate's error is taken to have fallen in proportion to the residual."""
        if estimate.round == self.round:
            return self._replace(error=estimate.error)
        fallen = estimate.error * self.residual / (estimate.residual or 1)
        return self._replace(error=min(max(self.error, fallen), 1.0))


class ErrorEstimate(NamedTuple):
    """The last that `error_estimate` has made, which costs passes over the data."""

    round: int = -1
    residual: float = math.inf
    error: float = 0.0


class Course(NamedTuple):
    """Of a run that keeps milestones, which are the iterates at which its residual had fallen tenfold."""

    milestone: int = 0  # the round of the last one
    growth: float = 1.0  # of x or of y since then
    drifts: int = 0  # milestones that lay further out than all before them
    side: int = 0  # the one that has grown
    is_clear: bool = False  # whether it is proven that no answer lies anywhere near the last one
    is_blocked: bool = False  # whether a gradient is not finite right beside the point


class Record(NamedTuple):
    """All that is judged. It is the same on every rank."""

    residuals: Residuals
    estimate: ErrorEstimate = ErrorEstimate()
    is_finite: bool = True
    growth: float = 1.0  # of the residual, since the start
    forecast: float = 0.0  # of the round at which the run will converge
    is_final: bool = False  # whether the run ends here in any case
    is_convex_concave: bool | None = None  # around the point, once that has been tested
    is_badly_scaled: bool = True  # until that has been tested
    course: Course | None = None


def reason_to_stop(record: Record, criteria: Criteria) -> Reason | None:
    now = record.residuals.round
    if _has_blown_up(record, criteria) and (record.is_final or not (criteria.may_recover and now)):
        return Reason.BLOWN_UP
    if (course := record.course) and (course.growth > UNBOUNDED_GROWTH or course.drifts >= MOST_DRIFTS):
        return _without_end(course, Reason.ASTRAY) if course.growth > UNBOUNDED_GROWTH else Reason.UNATTAINED
    is_accurate = record.residuals.with_estimate(record.estimate).error <= math.sqrt(criteria.tol)
    if is_within(record, criteria) and is_accurate:
        return Reason.NO_SADDLE_POINT if record.is_convex_concave is False else Reason.CONVERGED
    if course and is_stuck(record, criteria):
        if record.is_convex_concave is False:
            return Reason.STALLED
        if course.is_blocked:
            return Reason.BLOWN_UP
        if has_settled(now, course.milestone, record.residuals.residual, criteria.precision):
            return _without_end(course, Reason.AT_ROUNDING)
        if now > STALLING[0] * course.milestone + STALLING[1]:
            return _without_end(course, Reason.STALLED)
    is_slow = now >= ROUNDS_BEFORE_GIVING_UP and record.forecast >= criteria.most_forecast < math.inf
    return Reason.TOO_SLOW if is_slow and record.is_badly_scaled and not record.is_final else None


def is_within(record: Record, criteria: Criteria) -> bool:
    """Whether the cheap figures allow convergence."""
    return record.residuals.factor_left(criteria.tol) <= 1 and not _has_blown_up(record, criteria)


def is_stuck(record: Record, criteria: Criteria) -> bool:
    """Whether a run with milestones has long had none."""
    now, course = record.residuals.round, record.course
    return bool(course and criteria.tol and now > SETTLING[0] * course.milestone + SETTLING[1])


def has_settled(now: int, milestone: int, residual: float, precision: float) -> bool:
    """Whether a residual so small that it may be rounding, or an inexact prox's error, has ceased to fall."""
    return now > SETTLING[0] * milestone + SETTLING[1] and residual <= math.sqrt(precision)


def needs_error_estimate(record: Record, criteria: Criteria) -> bool:
    """Before `reason_to_stop` is asked. So no run converges on an estimate from an earlier round."""
    now, last = record.residuals, record.estimate
    if last.round == now.round or not is_within(record, criteria):
        return False
    is_stale = now.round >= CONFIRMING_FACTOR * last.round or now.residual <= last.residual / STALE_FALL
    return is_stale or record.is_final or now.with_estimate(last).factor_left(criteria.tol) <= 1


def _without_end(course: Course, otherwise: Reason) -> Reason:
    """Growth alone may be the solver's fault, so it is no claim about the problem."""
    if course.growth <= CLEAR_GROWTH:
        return otherwise
    return Reason.UNBOUNDED if course.is_clear else Reason.ASTRAY


def _has_blown_up(record: Record, criteria: Criteria) -> bool:
    return not record.is_finite or record.growth > criteria.most_growth

"""What it took to reach a distance, where a run that did not reach it gives only a bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

import numpy as np

from decsp_mpi.control.schedule import STUDY_ROWS
from decsp_mpi.studies.runs import Series

HOLDS, FAILS, TIES, OPEN = "holds", "fails", "ties", "open"

SEARCH_SLACK = 1.2  # the factor that a longer search might still gain


@dataclass(frozen=True)
class Interval:
    """What is known of a cost or a ratio. It is a point if that was measured."""

    low: float = 0.0
    high: float = math.inf

    @property
    def is_exact(self) -> bool:
        return self.low == self.high

    @property
    def is_unknown(self) -> bool:
        return self == Interval()

    def __truediv__(self, other: Interval) -> Interval:
        if not other.high:
            return Interval()
        return Interval(self.low / other.high, self.high / other.low if other.low else math.inf)

    def at_least(self, claimed: float) -> str:
        return HOLDS if self.low >= claimed else FAILS if self.high < claimed else OPEN

    def at_most(self, claimed: float) -> str:
        return HOLDS if self.high <= claimed else FAILS if self.low > claimed else OPEN

    def text(self, unit: str = "", form: Callable[[float], str] | None = None) -> str:
        low, high = ((form or number)(end) + unit for end in (self.low, self.high))
        if low == high:
            return low
        if self.high == math.inf:
            return f"> {low}" if self.low else "unknown"
        return f"{low} to {high}" if self.low else f"< {high}"


def cost(series: Series, column: str, distance: float) -> Interval:
    """The median over the seeds of a running total, at the first trace row within `distance`."""
    lows, highs = _costs(series, column, distance)
    return Interval(median(lows), median(highs))


def cost_range(series: Series, column: str, distance: float) -> Interval:
    """All that the cost could be: on any of the seeds, between two rows, and after a longer search."""
    lows, highs = _costs(series, column, distance)
    slack = SEARCH_SLACK if series.steps == "tuned" else 1 + 1 / STUDY_ROWS.divisor
    return Interval(min(lows) / slack, max(highs))


def _costs(series: Series, column: str, distance: float) -> tuple[list[float], list[float]]:
    """A miss counts only up to the tuning's horizon: tuned for a longer run, the method might arrive."""
    lows, highs = [], []
    for run in series.runs:
        totals = run.column(column)  # It is empty for a run that failed, and for the hops of an old study.
        row = run.first_row_within(distance) if totals.size else None
        if row is not None:
            lows.append(float(totals[row]))
        elif totals.size:
            lows.append(float(np.interp(series.horizon or math.inf, run.column("round"), totals)))
        else:
            lows.append(0.0)
        highs.append(math.inf if row is None else lows[-1])
    return lows, highs


def least(series: Series, column: str = "distance") -> float:
    """The median over the seeds of the least value. Row 0 has no compression error, so it is left out."""
    values = [np.fmin.reduce(run.column(column)[1:], initial=math.inf) for run in series.runs]
    return float(median(values))


def typical(series: Series, start: float, end: float, column: str = "distance") -> float:
    """The median over the seeds and over that share of each run's rounds, which evens out noise."""
    values = []
    for run in series.traced:
        rounds = run.column("round")
        moments = np.linspace(start, end, 9) * rounds[-1]
        logs = np.log(np.maximum(run.column(column), 1e-300))
        values.append(np.exp(np.median(np.interp(moments, rounds, logs))))
    return float(np.median(values)) if values else math.nan


def outcome(series: Series, target: float) -> str:
    """How the runs ended, in a few words."""
    reached = sum(run.first_row_within(target) is not None for run in series.runs)
    if reached == len(series.runs):
        return f"reached {power(target)} in {cost(series, 'round', target).text()} rounds"
    for run in series.runs:
        if run.stop_reason in ("failed", "diverged", "stalled") and run.first_row_within(target) is None:
            return f"{run.stop_reason}: {run.message}"
    if reached:
        return f"reached {power(target)} on {reached} of {len(series.runs)} seeds"
    rounds = min(run.trace["round"][-1] for run in series.runs)
    if not rounds:
        return "not reached: one iteration takes more rounds than the budget"
    return f"not reached in {rounds:,} rounds; got to {power(least(series))}"


def number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"


def factor(value: float) -> str:
    """A ratio of two measurements is good to two digits."""
    return number(float(f"{value:.2g}"))


def power(value: float) -> str:
    """A distance, as in 3e-7."""
    return f"{value:.0e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")

"""The part that ends a run. It has readings taken, `termination` judges them and `diagnosis` explains."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np

from decsp_mpi.control import diagnosis, termination
from decsp_mpi.control import parameters as limits
from decsp_mpi.control.error_estimate import Distance
from decsp_mpi.control.nonconvex import bends_down
from decsp_mpi.control.pace import pace_warning
from decsp_mpi.control.part import NEVER, ControlPart, Memory, Stop
from decsp_mpi.control.schedule import Progress, Schedule, forecast
from decsp_mpi.control.statistics import Evaluating, Observation
from decsp_mpi.control.termination import Criteria, ErrorEstimate, Reason, Record, Residuals
from decsp_mpi.control.trace import Monitor
from decsp_mpi.curvature.jacobian import DOUBLE
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.methods.base import Method

Estimator = Callable[[Observation, float], Distance]  # of a reading, and the least size of its point


@dataclass
class _Progress(Memory):
    next_row: int = 0
    factors_left: Progress = field(default_factory=list)
    readings: int = 0
    first_forces: float = math.inf
    first_size: float = 0.0
    origin_tested: bool = False
    checked: tuple[int, float, float] = (-1, math.inf, 0.0)  # an `ErrorEstimate`


class Stopping(ControlPart):
    """`guarded` says that another part sees to a run that blows up, and may yet mend it."""

    name = "stopping"
    memory: _Progress

    def __init__(
        self, method: Method, evaluator: Evaluating, monitor: Monitor, estimate: Estimator, guarded: bool
    ) -> None:
        node = self._node = method.node
        self._evaluator, self._monitor, self.memory = evaluator, monitor, _Progress(0)
        self._method, self._estimate = method, estimate
        self._schedule, self._steerable = Schedule(method), method.as_steerable()
        tol, self._limit = node.settings.tol or 0.0, node.settings.rounds or 0
        self.tol = max(tol, limits.SINGLE_PRECISION_TOL) if tol and node.precision > DOUBLE else tol
        # Unscaled data can need millions of rounds. Say so early, unless the user asked for that many.
        can_forecast = self._steerable and self._steerable.converges_linearly and not node.adaptive
        gives_up = can_forecast and tol and self._limit == method.default_rounds
        most_growth = math.inf if node.adaptive or node.sums_along_tree else limits.MOST_GROWTH
        most_forecast = limits.HOPELESS_FORECAST * self._limit if gives_up else math.inf
        self._criteria = Criteria(self.tol, most_growth, most_forecast, guarded, node.precision)

    @property
    def reading(self) -> Residuals:
        return self._monitor.reading.with_estimate(ErrorEstimate(*self.memory.checked))

    def expect_residual_fallen(self, squared_share: float) -> None:
        """Another part's guess since the last reading. If that would do, a reading comes early."""
        left = self.reading.factor_left(self.tol)
        if self._node.settings.monitor_every is None and left * left * squared_share <= 1:
            self.judge_now()

    def judge_now(self) -> None:
        self.memory.next_round = self._node.exchange.rounds

    def act(self) -> Stop | None:
        node, memory, now = self._node, self.memory, self._node.exchange.rounds
        is_asked = self._schedule.rows_are_asked and 0 < memory.next_row <= now
        meter = node.world.meter
        watching = meter.watching if is_asked else nullcontext
        with watching():
            stats = self._monitor.observation().stats
        meter.purpose = "monitor"
        if not memory.readings:
            memory.first_forces, memory.first_size = stats.forces + stats.residual, stats.size
        memory.readings += 1
        self._allow_for_zero()
        if stats.is_sampled and self._monitor.reading.factor_left(self.tol) <= 1:
            self._monitor.adopt(self._evaluator.observe(self._method.z))
        if now >= memory.next_row or node.settings.monitor_every is None:
            self._monitor.add_row()
            memory.next_row = self._schedule.next_row(now, memory.readings)
        watched = dict(meter.watched)
        with watching():
            stop = self._judge()
        if stop:  # Any run must check its answer once.
            meter.watched = watched
        return stop

    def _judge(self) -> Stop | None:
        memory, now, record = self.memory, self._node.exchange.rounds, self._measure()
        memory.factors_left = [row for row in memory.factors_left[-limits.KEPT_READINGS :] if row[0] < now]
        memory.factors_left.append([now, self.reading.factor_left(self.tol)])
        expected_end = self._schedule.expected_end(memory.factors_left) if self.tol else NEVER
        memory.next_round = min(memory.next_row, expected_end)
        return self._verdict(record._replace(forecast=self._forecast()))

    def conclude(self, stop: Stop) -> Stop:
        stop = self._last_verdict(stop)
        return diagnosis.with_caveat(self._node, stop, self._monitor.memory.saw_negative_curvature)

    def _last_verdict(self, stop: Stop) -> Stop:
        if stop.reason == "stalled":
            return self._verdict(self._measure(is_final=True)) or stop
        if stop.reason != "rounds":
            return stop
        self._allow_for_zero()
        verdict, point = self._verdict(self._measure(is_final=True)), self._monitor.observation().sample.point
        too_short = pace_warning(self._method)
        return verdict or diagnosis.out_of_rounds(
            self._node, point, self.reading, self.tol, self._evaluator.failed_at, too_short
        )

    def summary_figures(self) -> dict[str, float]:
        return {"error": self.reading.error}

    def rounds_left(self) -> float:
        return max(min(self._forecast(), self._limit) - self._node.exchange.rounds, 0)

    def _measure(self, is_final: bool = False) -> Record:
        memory, found, reading = self.memory, self._monitor.observation(), self._monitor.reading
        record = Record(
            reading,
            ErrorEstimate(*memory.checked),
            is_finite=found.stats.is_finite,
            growth=found.stats.residual / (memory.first_forces or 1e-300),
            is_final=is_final,
            course=self._evaluator.course,
        )
        if not termination.needs_error_estimate(record, self._criteria):
            return record
        if self._node.is_nonconvex and bends_down(self._node, found.sample.point):
            error, is_convex_concave = 1.0, False  # A plateau is no answer, so the run goes on.
        else:
            error, is_convex_concave = self._estimate(found, self._monitor.memory.least_size)
        memory.checked = reading.round, reading.residual, error
        return record._replace(
            estimate=ErrorEstimate(*memory.checked), is_convex_concave=is_convex_concave or None
        )

    def _verdict(self, record: Record) -> Stop | None:
        node, seen, point = self._node, self._monitor.memory, self._monitor.observation().sample.point
        # This evidence costs passes and messages, so only a run that would end gathers it.
        likely = termination.reason_to_stop(record, self._criteria)
        is_in_doubt = likely is Reason.CONVERGED and record.is_convex_concave is None
        # Descent alone gets over negative curvature, but the method of multipliers may wander for ever.
        is_in_doubt |= len(node.blocks.existing) > 1 and termination.is_stuck(record, self._criteria)
        fault = diagnosis.saddle_fault(node, point) if is_in_doubt else ""
        advice = diagnosis.scaling_advice(node) if likely is Reason.TOO_SLOW else ""
        record = record._replace(is_convex_concave=not fault, is_badly_scaled=bool(advice))
        match termination.reason_to_stop(record, self._criteria):
            case Reason.CONVERGED:
                is_zero, is_bent = bool(seen.least_size), seen.saw_negative_curvature
                return diagnosis.converged(node, point, self.reading, is_zero, is_bent)
            case Reason.NO_SADDLE_POINT:
                return diagnosis.settled_elsewhere(fault)
            case Reason.BLOWN_UP:
                return Stop("diverged", diagnosis.likely_cause(node, node.start, self._evaluator.failed_at))
            case Reason.TOO_SLOW:
                return diagnosis.too_slow(self._limit, advice)
            case Reason.UNBOUNDED | Reason.ASTRAY as reason if record.course:
                words = diagnosis.unbounded if reason is Reason.UNBOUNDED else diagnosis.astray
                cause = words(node.blocks[record.course.side])
                fault = diagnosis.saddle_fault(node, point) or diagnosis.saddle_fault(node, node.start)
                return Stop("diverged", fault or cause)
            case Reason.UNATTAINED if record.course:
                return Stop("diverged", diagnosis.unattained(node.blocks[record.course.side]))
            case Reason.AT_ROUNDING:
                return diagnosis.stalled_by_rounding(node)
            case Reason.STALLED:
                return diagnosis.stalled(diagnosis.likely_cause(node, point, self._evaluator.failed_at))
        return None

    def _allow_for_zero(self) -> None:
        """No error can be small beside an answer of 0. So near that, try the origin itself."""
        node, memory, found = self._node, self.memory, self._monitor.observation()
        stats, origin = found.stats, np.zeros(node.problem.size)
        scale = max(memory.first_size, stats.forces)
        if memory.origin_tested or not self.tol or not stats.size <= math.sqrt(self.tol) * scale:
            return
        memory.origin_tested = True
        there = self._evaluator.observe(origin).stats if stats.size or found.is_blurred else stats
        if there.size <= limits.ORIGIN_SHARE * stats.size and there.residual <= 2 * there.noise:
            ones = (
                norm(unit := self._evaluator.units.of_point(np.ones(origin.size))) / math.sqrt(unit.size or 1)
                or 1.0
            )
            self._monitor.memory.least_size = float(node.world.broadcast(np.array(min(scale, ones) or ones)))
            self._monitor.adopt(found)

    def _forecast(self) -> float:
        return forecast(self.memory.factors_left, not self._steerable or self._steerable.converges_linearly)

"""Deciding when a run is over, from readings that it has the monitor take."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from decsp_mpi.control import diagnosis
from decsp_mpi.control.error import estimated_error
from decsp_mpi.control.gauge import Gauge, Observation
from decsp_mpi.control.monitor import Monitor, Reading
from decsp_mpi.control.part import NEVER, Memory, Part, Stop
from decsp_mpi.control.schedule import Schedule
from decsp_mpi.control.units import norm
from decsp_mpi.methods.base import Method
from decsp_mpi.problems.linearization import DOUBLE

_DIVERGED = 1e10  # times the residual and the gradients at the start
_ROUNDS_BEFORE_GIVING_UP = 20_000
_SINGLE_PRECISION_TOL = 1e-6


@dataclass
class _Progress(Memory):
    next_row: int = 0
    factors_left: list[list[float]] = field(default_factory=list)  # [round, factor] of the last readings
    readings: int = 0
    first_forces: float = math.inf
    first_size: float = 0.0
    first_within: int = NEVER  # the first round at which a reading was within the tolerance
    origin_tested: bool = False
    checked: tuple[int, float, float] = (-1, math.inf, 0.0)  # the round, the residual and the estimated error


class Stopping(Part):
    """`guarded` says that another part sees to a run that blows up, and may yet mend it."""

    name = "stopping"
    memory: _Progress

    def __init__(self, method: Method, gauge: Gauge, monitor: Monitor, guarded: bool) -> None:
        node = self._node = method.node
        self._gauge, self._monitor, self._guarded = gauge, monitor, guarded
        self._tol, self._limit = node.settings.tol or 0.0, node.settings.rounds or 0
        if self._tol and node.precision > DOUBLE:
            self._tol = max(self._tol, _SINGLE_PRECISION_TOL)
        self._schedule, self._steerable = Schedule(method), method.as_steerable()
        self._may_give_up = not node.adaptive and self._limit == method.default_rounds
        self.memory = _Progress(0)

    @property
    def reading(self) -> Reading:
        """With the error that the last check found, in proportion to the residual."""
        reading, (_, residual, error) = self._monitor.reading, self.memory.checked
        if self.memory.checked[0] == reading.round:
            return reading._replace(error=error)
        return reading._replace(
            error=min(max(reading.error, error * reading.residual / (residual or 1)), 1.0)
        )

    def expect_residual_fallen(self, squared_share: float) -> None:
        """Another part's guess since the last reading. If that would do, a reading comes early."""
        left = self.reading.factor_left(self._tol)
        if self._node.settings.monitor_every is None and left * left * squared_share <= 1:
            self.judge_now()

    def judge_now(self) -> None:
        self.memory.next_round = self._node.exchange.rounds

    def act(self) -> Stop | None:
        node, memory, now = self._node, self.memory, self._node.exchange.rounds
        figures = self._monitor.observation().figures
        node.world.purpose = "monitor"
        if not memory.readings:
            memory.first_forces, memory.first_size = figures.forces + figures.residual, figures.size
        memory.readings += 1
        self._allow_for_zero()
        if now >= memory.next_row or node.settings.monitor_every is None:
            self._monitor.add_row()
            memory.next_row = self._schedule.next_round(now, memory.readings)
        stop = self._verdict()
        memory.factors_left = [row for row in memory.factors_left[-50:] if row[0] < now]
        memory.factors_left.append([now, self.reading.factor_left(self._tol)])
        memory.next_round = min(memory.next_row, self._expected_end())
        return stop or self._hopeless()

    def conclude(self, stop: Stop) -> Stop:
        node = self._node
        if stop.reason == "stalled":
            return self._verdict(final=True, at_rounding=stop == diagnosis.stalled_by_rounding(node)) or stop
        if stop.reason != "rounds":
            return stop
        self._allow_for_zero()
        if verdict := self._verdict(final=True):
            return verdict
        reading = self.reading
        message = f"ran its {node.exchange.rounds:,} rounds, to a residual of {reading.residual:.2g}"
        if not self._tol:
            return Stop("rounds", message)
        if reading.residual <= self._tol:
            message += f", but the error may still be {max(reading.error, reading.disagreement):.2g}"
        point = self._monitor.observation().sample.point
        advice = (
            diagnosis.failed_gradient(node, point, node.operator.failed_at)
            or diagnosis.saddle_fault(node, point)
            or diagnosis.scaling_advice(node)
            or "--resume with more --rounds continues it"
        )
        return Stop("rounds", f"{message} (--tol is {self._tol:g}); {advice}")

    def summary_figures(self) -> dict[str, float]:
        return {"error": self.reading.error}

    def rounds_left(self) -> float:
        """A forecast, from the progress over the second half of the run so far."""
        return max(min(self._forecast(), self._limit) - self._node.exchange.rounds, 0)

    def _verdict(self, final: bool = False, at_rounding: bool = False) -> Stop | None:
        node, found, now = self._node, self._monitor.observation(), self._node.exchange.rounds
        blown_up = not self._node.adaptive and found.figures.residual > _DIVERGED * self.memory.first_forces
        if blown_up or not found.figures.is_finite:
            if self._guarded and now and not final:
                return None
            return Stop("diverged", diagnosis.likely_cause(node, node.start, self._gauge.failed_at))

        reading, (then, residual, _) = self._monitor.reading, self.memory.checked
        judged = reading._replace(error=0) if self._is_flat() else reading
        if not (at_rounding or judged.factor_left(self._tol) <= 1):
            return None
        self.memory.first_within = min(self.memory.first_within, now)
        is_optimal = now >= 1.5 * self.memory.first_within and self._meets_kkt_conditions(found)
        outdated = final or is_optimal or now >= 1.5 * then or reading.residual <= residual / 10
        if then != now and (outdated or self.reading.factor_left(self._tol) <= 1):
            error = estimated_error(node, self._gauge, found, self._monitor.memory.least_size)
            self.memory.checked = now, reading.residual, error
        if self.reading.error > math.sqrt(self._tol) and not is_optimal:
            return None
        if fault := diagnosis.saddle_fault(node, found.sample.point):
            return Stop("stalled", f"it settled at a point that is no saddle point: {fault}")
        return Stop("converged", self._claim(found.sample.point))

    def _is_flat(self) -> bool:
        """Whether x or y has no curvature, and constraints make edges, as in a game or a program."""
        node, c = self._node, self._node.curvature
        constrained = any(prox is not None for prox in node.user_proxes)
        return node.adaptive and constrained and c.Lx * c.Ly < 1e-6 * c.Lxy**2 and all(node.moving)

    def _meets_kkt_conditions(self, found: Observation) -> bool:
        """An edge may be so nearly level that its far end is no better. As in linear programming, it
        is then enough that x and y are each optimal within the tolerance, whatever the primal weight."""
        if not self._is_flat():
            return False
        units, figures = self._gauge.units, found.figures
        smaller = min(norm(units.of_point(found.sample.point)[span]) for span in units.spans)
        return not self._node.world.any(max(figures.residual, figures.spread) > self._tol * smaller)

    def _claim(self, point: np.ndarray) -> str:
        node, reading, tol = self._node, self.reading, self._node.settings.tol or 0.0
        limit = (
            f"within --tol {tol:g}"
            if reading.residual <= tol
            else "as low as the gradient's precision allows"
        )
        kind = "the answer is zero, and the absolute" if self._monitor.memory.least_size else "the relative"
        message = (
            f"the residual is {reading.residual:.2g}, {limit}; {kind} error is about {reading.error:.1g}"
        )
        if reading.error > math.sqrt(self._tol):
            message += ", because the problem is almost level along some direction"
        if caveat := diagnosis.saddle_caveat(node, point):
            return f"{message}. But this saddle point is only local, since a distant y does better: {caveat}"
        if diagnosis.met_negative_curvature(node, self._monitor.memory.saw_negative_curvature):
            return (
                f"{message}. But the run met negative curvature on its way, so this answer may be only local"
            )
        return message

    def _allow_for_zero(self) -> None:
        """No error can be small beside an answer of 0. So near that, try the origin itself."""
        node, gauge, memory, found = self._node, self._gauge, self.memory, self._monitor.observation()
        figures, origin = found.figures, np.zeros(node.problem.size)
        scale = max(memory.first_size, figures.forces)
        if memory.origin_tested or not self._tol or not figures.size <= math.sqrt(self._tol) * scale:
            return
        memory.origin_tested = True
        there = gauge.observe(origin).figures if figures.size else figures
        if there.size <= 1e-6 * figures.size + 1e-300 and there.residual <= 2 * there.noise:
            ones = norm(gauge.units.of_point(np.ones(origin.size))) / math.sqrt(sum(node.moving))
            self._monitor.memory.least_size = float(
                node.world.broadcast(np.array([min(scale, ones) or ones]))[0]
            )
            self._monitor.adopt(found)

    def _expected_end(self) -> int:
        """Under `auto` few readings come by themselves, so one is taken where the last two point. On batches
        those may point anywhere, so the wait is bounded too."""
        node, rows = self._node, self.memory.factors_left
        if not (node.adaptive and self._tol) or node.settings.monitor_every or len(rows) < 2:
            return NEVER
        (then, earlier), (now, left) = rows[-2:]
        wait = max(now / 4, 32)
        if 1 < left < earlier < math.inf:
            wait = min(wait, (now - then) * math.log(1.5 * left) / math.log(earlier / left))
        return int(now + max(wait, now / 20) + 1)

    def _hopeless(self) -> Stop | None:
        """Unscaled data can need millions of rounds. Say so early, unless the user asked for that many."""
        linear = self._steerable and self._steerable.converges_linearly
        due = (
            linear
            and self._may_give_up
            and self._tol
            and self._node.exchange.rounds >= _ROUNDS_BEFORE_GIVING_UP
        )
        if due and self._forecast() >= 2 * self._limit and (advice := diagnosis.scaling_advice(self._node)):
            return Stop("stalled", f"at this pace it would not converge in {self._limit:,} rounds: {advice}")
        return None

    def _forecast(self) -> float:
        """The round at which the run will converge."""
        now, left = self.memory.factors_left[-1]
        then, earlier = min(self.memory.factors_left, key=lambda row: abs(row[0] - now / 2))
        if not 1 < left < earlier < math.inf:
            return math.inf
        if self._steerable and not self._steerable.converges_linearly:
            return now * left**2  # The squared error falls as 1 / rounds.
        return now + (now - then) * math.log(left) / math.log(earlier / left)

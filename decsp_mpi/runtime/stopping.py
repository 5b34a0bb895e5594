"""Deciding when a run is over. Every rank takes part, and reaches the same verdict."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from decsp_mpi.methods.base import Method, State
from decsp_mpi.methods.ipdhg import Ipdhg
from decsp_mpi.runtime import diagnosis
from decsp_mpi.runtime.guard import Guard
from decsp_mpi.runtime.monitor import Monitor, Reading
from decsp_mpi.runtime.schedule import NEVER, Schedule

_DIVERGED = 1e10  # a relative residual
_RETREATS_BEFORE_DIAGNOSIS = 2
_MOST_RETREATS = {"overflow": 4, "growth": 12, "stagnation": 4}
_ROUNDS_BEFORE_GIVING_UP = 20_000


@dataclass(frozen=True)
class Stop:
    reason: str
    message: str


class Referee:
    """Consults the guard and the monitor when each is due."""

    def __init__(self, method: Method, monitor: Monitor, notify: Callable[[str], None]) -> None:
        self._method, self._node, self._monitor, self._notify = method, method.node, monitor, notify
        settings = method.node.settings
        self._tol, self._limit = settings.tol or 0.0, settings.rounds or 0
        self._schedule = Schedule(method)
        self.guard = Guard(method) if isinstance(method, Ipdhg) and settings.monitor_every != 0 else None
        self._linear = isinstance(method, Ipdhg) and method.converges_linearly
        self.reading = Reading(math.nan, math.nan, math.nan)
        self.reading_round, self._reading_activity = -1, math.inf
        self._next_reading = 0
        self._shortfalls: list[list[float]] = []  # [round, shortfall] of each reading

    @property
    def next_round(self) -> int:
        return min(self._next_reading, self.guard.history.next_round if self.guard else NEVER)

    def consult(self, seconds: float) -> Stop | None:
        now = self._node.exchange.rounds
        reviewed = self.guard is not None and now >= self.guard.history.next_round
        if reviewed and (stop := self._review()):
            return stop
        early = reviewed and self._node.settings.monitor_every is None and self._seems_converged()
        if now < self._next_reading and not early:
            return None
        self.take_reading(seconds)
        self._shortfalls.append([now, self.reading.shortfall(self._tol)])
        self._next_reading = self._schedule.next_round(now, len(self._shortfalls))
        return self._verdict() or self._hopeless()

    def take_reading(self, seconds: float) -> None:
        self.reading, self.reading_round = self._monitor.read(seconds), self._node.exchange.rounds
        self._reading_activity = self.guard.history.activity if self.guard else math.inf

    def conclude(self, stop: Stop) -> Stop:
        """The last word on a run that was cut off, given a reading of where it stands."""
        if stop.reason == "stalled" and self.reading.shortfall(self._tol) <= 1:
            return self._verdict() or stop
        if stop.reason != "rounds":
            return stop
        if verdict := self._verdict(final=True):
            return verdict
        message = (
            f"ran its {self._node.exchange.rounds:,} rounds, to a residual of {self.reading.residual:.2g}"
        )
        if not self._tol:
            return Stop("rounds", message)
        if self.reading.residual <= self._tol:
            message += (
                f", but the error may still be {max(self.reading.error, self.reading.disagreement):.2g}"
            )
        node = self._node
        advice = (
            diagnosis.failed_gradient(node, node.operator.failed)
            or diagnosis.saddle_fault(node, self._monitor.average)
            or diagnosis.scaling_advice(node)
            or "--resume with more --rounds continues it"
        )
        return Stop("rounds", f"{message} (--tol is {self._tol:g}); {advice}")

    def rounds_left(self) -> float:
        """A forecast, from the progress over the second half of the run so far."""
        return max(min(self._forecast(), self._limit) - self._node.exchange.rounds, 0)

    def state(self) -> State:
        return {
            "guard": self.guard and self.guard.state(),
            "reading": [astuple(self.reading), self.reading_round, self._reading_activity],
            "next_reading": self._next_reading,
            "shortfalls": np.array(self._shortfalls),
        }

    def restore(self, state: State) -> None:
        if self.guard:
            self.guard.restore(state["guard"])
        figures, self.reading_round, self._reading_activity = state["reading"]
        self.reading, self._next_reading = Reading(*figures), state["next_reading"]
        self._shortfalls = state["shortfalls"].tolist()

    def _review(self) -> Stop | None:
        guard, node = self.guard, self._node
        assert guard is not None
        trouble = guard.review()
        if not trouble or (trouble == "rounding" and not self._tol):
            return None
        if trouble == "rounding":
            return Stop("stalled", f"rounding errors keep the run from --tol {self._tol:g}: use a larger one")

        world, retreats = node.exchange.world, guard.history.retreats
        may_retreat = (
            node.constants is None
            and not diagnosis.hand_set(node)
            and retreats.count(trouble) < _MOST_RETREATS[trouble]
        )
        if trouble == "stagnation" and not self._tol and not may_retreat:
            return None
        if trouble != "stagnation":
            guard.go_back()
        if may_retreat and self._tol and len(retreats) >= _RETREATS_BEFORE_DIAGNOSIS:
            may_retreat = not diagnosis.saddle_fault(node, world.mean(self._method.z))
        if may_retreat:
            guard.retreat(trouble)
            self._reading_activity = math.inf
            self._notify(f"{trouble} at round {node.exchange.rounds:,}: going back, with smaller steps")
            return None
        cause = diagnosis.likely_cause(node, world.mean(self._method.z), node.operator.failed)
        return Stop("stalled" if trouble == "stagnation" else "diverged", cause)

    def _seems_converged(self) -> bool:
        """In a linear method the residual falls with the square root of the activity."""
        assert self.guard is not None
        if not (self._linear and self._tol):
            return False
        history = self.guard.history
        before = self._reading_activity if self.reading_round > 1 else history.first_activity
        return 0 < before < math.inf and self.reading.shortfall(self._tol) ** 2 * history.activity <= before

    def _verdict(self, final: bool = False) -> Stop | None:
        node, reading = self._node, self.reading
        if not reading.is_finite or reading.residual > _DIVERGED:
            if self.guard and node.exchange.rounds and not final:
                return None  # The guard sees this too, and may yet mend it.
            failed = node.operator.failed or self._monitor.operator.failed
            return Stop("diverged", diagnosis.likely_cause(node, node.start, failed))
        if reading.shortfall(self._tol) > 1:
            return None
        if fault := diagnosis.saddle_fault(node, self._monitor.average):
            return Stop("stalled", f"it settled at a point that is no saddle point: {fault}")
        message = f"the residual is {reading.residual:.2g}, within --tol {self._tol:g}"
        if caveat := diagnosis.saddle_caveat(node, self._monitor.average):
            message += f". But this saddle point is only a local one, since a distant y does better: {caveat}"
        return Stop("converged", message)

    def _hopeless(self) -> Stop | None:
        """Unscaled data can need millions of rounds. Say so early, unless the user asked for that many."""
        if not (self._linear and self._tol and self._limit == self._method.default_rounds):
            return None
        if self._node.exchange.rounds < _ROUNDS_BEFORE_GIVING_UP or self._forecast() < 2 * self._limit:
            return None
        advice = diagnosis.scaling_advice(self._node)
        return (
            Stop("stalled", f"at this pace it would not converge in {self._limit:,} rounds: {advice}")
            if advice
            else None
        )

    def _forecast(self) -> float:
        """The round at which the run will converge."""
        now, shortfall = self._shortfalls[-1]
        then, earlier = min(self._shortfalls, key=lambda row: abs(row[0] - now / 2))
        if not 1 < shortfall < earlier < math.inf:
            return math.inf
        if not self._linear and isinstance(self._method, Ipdhg):
            return now * shortfall**2  # The squared error falls as 1 / rounds.
        return now + (now - then) * math.log(shortfall) / math.log(earlier / shortfall)

"""Watching a method for growth or stagnation, at the cost of a few scalars."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from decsp_mpi.control import diagnosis
from decsp_mpi.control import parameters as limits
from decsp_mpi.control.part import ControlPart, Memory, Stop
from decsp_mpi.control.schedule import GUARD_REVIEWS
from decsp_mpi.control.stopping import Stopping
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.gossip.control_interface import Steerable
from decsp_mpi.methods.node import State


@dataclass(kw_only=True)
class _History(Memory):
    good_state: State
    last_z: np.ndarray
    last_round: int = 0
    attempt_round: int = 0  # when the present steps were set
    best_round: int = 0
    best: float = math.inf
    activity: float = math.inf
    first_activity: float = 0.0
    activity_at_reading: float = math.inf
    rollbacks: list[str] = field(default_factory=list)  # the trouble behind each


class Guard(ControlPart):
    """Follows the method's activity. In trouble, it rolls back to the last good state and shrinks the steps.

    Its reviews come at rounds that depend on nothing but its own findings, so neither the monitor's
    schedule nor a checkpoint can change the iterates.
    """

    name = "guard"
    memory: _History

    def __init__(
        self, method: Method, steerable: Steerable, stopping: Stopping, notify: Callable[[str], None]
    ) -> None:
        self._method, self._steerable, self._stopping, self._notify = method, steerable, stopping, notify
        self._node, self._settings = method.node, method.node.settings
        self.memory = _History(1, good_state=method.state(), last_z=method.z.copy())
        # A false alarm costs automatic steps a rollback, but would end a run whose steps are fixed.
        self._tolerated_growth = math.inf if self._settings.needs_constants else limits.ACTIVITY_GROWTH
        if self._settings.set_by_hand:
            self._tolerated_growth = limits.ACTIVITY_GROWTH**3

    def act(self) -> Stop | None:
        history, reading = self.memory, self._stopping.reading
        if reading.round >= history.last_round:
            history.activity_at_reading = history.activity
        if trouble := self._review():
            return self._mend(trouble)
        # In a linear method the residual falls with the square root of the activity.
        before = history.activity_at_reading if reading.round > 1 else history.first_activity
        if self._steerable.converges_linearly and 0 < before < math.inf:
            self._stopping.expect_residual_fallen(history.activity / before)
        return None

    def summary_figures(self) -> dict[str, int]:
        return {"retreats": len(self.memory.rollbacks)}

    def _review(self) -> str:
        """Returns the trouble, if any: `overflow`, `growth`, `stagnation` or `rounding`."""
        steerable, history, now = self._steerable, self.memory, self._node.exchange.rounds
        window, age = now - history.last_round, now - history.attempt_round
        history.last_round, history.next_round = now, now + GUARD_REVIEWS.after(age)

        raw, travel, size = (self._measure() / [window, window**2, 1]).tolist()
        if not math.isfinite(raw + size):
            return "overflow"
        activity = history.activity = raw / steerable.activity_lag(age - (window - 1) / 2, age) ** 2
        history.first_activity = history.first_activity or activity
        floor = limits.ROUNDING_ACTIVITY * (size + history.first_activity)

        # A change of stage makes the activity jump, so a method with stages is held only to its start.
        usual = max(history.best, floor) if steerable.converges_linearly else history.first_activity
        if activity < 0.99 * history.best:
            history.best, history.best_round = activity, now
            if age > 1:
                history.good_state = self._method.state()
        elif activity > self._tolerated_growth * usual > 0:
            return "growth"
        elif steerable.converges_linearly and now - history.best_round >= self._patience():
            if activity <= floor:
                return "rounding"
            if travel < limits.STRAIGHT_PATH * activity and self._tolerated_growth < math.inf:
                return "stagnation"  # A slow but steady drift would have been progress.
        steerable.review(self._node.world.mean)
        return ""

    def _mend(self, trouble: str) -> Stop | None:
        node, history, tol = self._node, self.memory, self._settings.tol
        if trouble == "rounding":
            return diagnosis.stalled_by_rounding(node) if tol else None
        may_shrink = (
            self._settings.steps_may_shrink
            and history.rollbacks.count(trouble) < limits.MOST_ROLLBACKS[trouble]
        )
        if trouble == "stagnation" and not tol and not may_shrink:
            return None
        if trouble != "stagnation":
            self._method.restore(history.good_state)
            history.last_z = self._method.z.copy()
        if may_shrink and tol and len(history.rollbacks) >= limits.ROLLBACKS_BEFORE_DIAGNOSIS:
            may_shrink = not diagnosis.saddle_fault(node, node.sharing.mean(self._method.z))
        if not may_shrink:
            cause = diagnosis.likely_cause(node, node.sharing.mean(self._method.z), node.operator.failed_at)
            return Stop("stalled" if trouble == "stagnation" else "diverged", cause)

        now = history.last_round
        self._method.restore(history.good_state)  # The counters and the random streams go on.
        self._steerable.shrink_steps(0.25 if trouble == "overflow" else 0.5)
        self.memory = _History(
            now + 1,
            good_state=self._method.state(),
            last_z=self._method.z.copy(),
            last_round=now,
            attempt_round=now,
            first_activity=history.first_activity,
            rollbacks=[*history.rollbacks, trouble],
        )
        self._notify(f"{trouble} at round {now:,}: going back, with smaller steps")
        return None

    def _measure(self) -> np.ndarray:
        """The activity and the squared move since the last review, and the squared size, over all nodes."""
        node, z = self._node, self._method.z
        node.world.meter.purpose = "guard"
        with np.errstate(all="ignore"):
            activity, size = self._steerable.take_activity()
            own = [activity, node.problem.squared_norms(z - self.memory.last_z), size]
            self.memory.last_z = z.copy()
            return node.world.sum(own @ np.array([node.curvature.Lx, node.curvature.Ly]))

    def _patience(self) -> float:
        expected = min(max(2 * self._steerable.time_scale(), limits.LEAST_PATIENCE), limits.MOST_PATIENCE)
        return max(expected, (self.memory.best_round - self.memory.attempt_round) / 2)

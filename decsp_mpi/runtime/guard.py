"""Watching a compressed method for growth or stagnation, at the cost of a few scalars."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field

import numpy as np

from decsp_mpi.methods.base import State
from decsp_mpi.methods.ipdhg import Ipdhg
from decsp_mpi.runtime.diagnosis import hand_set

_GROWTH = 100.0  # of the activity, which is a square
_ROUNDING = 1e-26  # the activity that rounding alone causes, relative to the squared size of the state
_STRAIGHT = 0.02  # the squared share of a path that is net travel
_LEAST_PATIENCE, _MOST_PATIENCE = 200, 10_000  # rounds


@dataclass
class _History:
    next_round: int = 1
    last_round: int = 0
    attempt_round: int = 0  # when the present steps were set
    best_round: int = 0
    best: float = math.inf
    activity: float = math.inf
    first_activity: float = 0.0
    retreats: list[str] = field(default_factory=list)  # the trouble behind each


class Guard:
    """Follows the activity: the mean of |nu - H|^2, which falls to zero exactly when the method converges.

    Its reviews come at rounds that depend on nothing but its own findings, so neither the monitor's
    schedule nor a checkpoint can change the iterates. All ranks judge the same sums, and so decide alike.
    """

    def __init__(self, method: Ipdhg) -> None:
        self.history = _History()
        self._method, self._world = method, method.node.exchange.world
        self._good_state = method.state()
        self._last_z = method.z.copy()
        # A false alarm costs automatic steps a retreat, but would end a run whose steps are fixed.
        self._tolerated_growth = _GROWTH if method.node.constants is None else math.inf
        if hand_set(method.node):
            self._tolerated_growth = _GROWTH**3

    def review(self) -> str:
        """Returns the trouble, if any: `overflow`, `growth`, `stagnation` or `rounding`."""
        method, history, now = self._method, self.history, self._method.node.exchange.rounds
        window, age = now - history.last_round, now - history.attempt_round
        history.last_round, history.next_round = now, now + max(min(age + 2, 25), age // 5)

        self._world.purpose = "guard"
        raw, travel, size = (self._measure() / [window, window**2, 1]).tolist()
        if not math.isfinite(raw + size):
            return "overflow"
        # H trails nu by up to 1 / alpha rounds. Without that lag, what is left is a round's squared move.
        alpha = min(method.current_steps().alpha)
        lag = (1 - (1 - alpha) ** (age - (window - 1) / 2)) / alpha if alpha * age > 1e-6 else age
        activity = history.activity = raw / lag**2
        history.first_activity = history.first_activity or activity
        floor = _ROUNDING * (size + history.first_activity)

        # A change of stage makes the activity jump, so a method with stages is held only to its start.
        usual = max(history.best, floor) if method.converges_linearly else history.first_activity
        if activity < 0.99 * history.best:
            history.best, history.best_round = activity, now
            if age > 1:
                self._good_state = method.state()
        elif activity > self._tolerated_growth * usual > 0:
            return "growth"
        elif method.converges_linearly and now - history.best_round >= self._patience():
            if activity <= floor:
                return "rounding"
            if travel < _STRAIGHT * activity and self._tolerated_growth < math.inf:
                return "stagnation"  # A slow but steady drift would have been progress.
        method.review(self._world.mean)
        return ""

    def go_back(self) -> None:
        """To the last good state. The counters and the random streams go on."""
        self._method.restore(self._good_state)
        self._last_z = self._method.z.copy()

    def retreat(self, trouble: str) -> None:
        """Go back, and on from there with smaller steps."""
        now = self.history.last_round
        self.go_back()
        self._method.retreat(0.25 if trouble == "overflow" else 0.5)
        self._good_state = self._method.state()
        self.history = _History(
            now + 1,
            now,
            now,
            first_activity=self.history.first_activity,
            retreats=[*self.history.retreats, trouble],
        )

    def state(self) -> State:
        return {"history": asdict(self.history), "good_state": self._good_state, "last_z": self._last_z}

    def restore(self, state: State) -> None:
        self.history = _History(**state["history"])
        self._good_state, self._last_z = state["good_state"], state["last_z"]

    def _measure(self) -> np.ndarray:
        """The activity and the squared move since the last review, and the squared size, over all nodes."""
        method, iterate = self._method, self._method.iterate
        node, s = method.node, np.array(method.current_steps().s)
        units = np.array([node.curvature.Lx, node.curvature.Ly])

        def squares(vector: np.ndarray) -> np.ndarray:
            return np.array([part @ part for part in node.problem.split(vector)])

        with np.errstate(all="ignore"):
            own = [
                iterate.activity,
                squares(method.z - self._last_z),
                squares(iterate.H) + s**2 * squares(iterate.D),
            ]
            sums = self._world.sum(own @ units)
        iterate.activity[:] = 0
        self._last_z[:] = method.z
        return sums

    def _patience(self) -> float:
        expected = min(max(2 * self._method.time_scale(), _LEAST_PATIENCE), _MOST_PATIENCE)
        return max(expected, (self.history.best_round - self.history.attempt_round) / 2)

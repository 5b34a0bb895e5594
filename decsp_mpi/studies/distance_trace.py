"""Following a run's true distance, as an experimenter does. Nothing of this is charged to the method."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

import numpy as np

from decsp_mpi.control.part import ControlPart, Memory, Stop
from decsp_mpi.control.schedule import STUDY_ROWS, STUDY_SUMS
from decsp_mpi.control.trace import COUNTS, Monitor
from decsp_mpi.methods.base import Method

Trace = dict[str, np.ndarray]

_SUMMED = ("gradients", "bytes", "control_bytes", "distance", "compression_error")
_LONGEST_WAIT = 2000  # rounds between two sums


class DistanceTrace(ControlPart):
    """Each node notes its own figures. Now and then the root gets their sums, and asks `is_enough`.

    The `monitor`, if there is one, takes a reading at those times, or at every row if it `is_dense`.
    There are also rows `at` given rounds.
    """

    name = "distance_trace"

    def __init__(
        self,
        method: Method,
        reference: np.ndarray,
        is_enough: Callable[[Trace], bool],
        monitor: Monitor | None = None,
        at: Sequence[int] = (),
        is_dense: bool = False,
    ) -> None:
        self._method, self._node, self._reference = method, method.node, reference
        self._is_enough, self._monitor, self._at, self._is_dense = is_enough, monitor, at, is_dense
        self._rounds: list[int] = []
        self._hops: list[int] = []
        self._seconds: list[float] = []
        self._own: list[list[float]] = []
        self._sums = np.zeros((0, len(_SUMMED)))
        self._next_sum, self._began = 6, time.monotonic()
        self.memory = Memory(0)

    @property
    def trace(self) -> Trace:
        """Only the root's is complete."""
        columns = {
            "round": np.array(self._rounds),
            "hops": np.array(self._hops),
            "seconds": np.array(self._seconds),
        }
        columns |= dict(zip(_SUMMED, self._sums.T, strict=True))
        return columns | {name: columns[name].astype(np.int64) for name in COUNTS if name in columns}

    def act(self) -> Stop | None:
        now = self._note()
        usual = now + STUDY_ROWS.after(now)
        self.memory.next_round = min([usual, *(wanted for wanted in self._at if wanted > now)])
        if self._monitor and (self._is_dense or now >= self._next_sum):
            self._monitor.add_row("reference")
        if now < self._next_sum:
            return None
        self._next_sum = now + min(STUDY_SUMS.after(now), _LONGEST_WAIT)
        self._add_up()
        world, verdict = self._node.world, np.zeros(2)
        if world.is_root:
            trace = self.trace
            verdict[:] = trace["distance"][-1], self._is_enough(trace)
        distance, is_enough = world.broadcast(verdict)
        if not np.isfinite(distance):
            return Stop("diverged", "the iterates overflowed")
        return (
            Stop("callback", f"the study stopped it, at a distance of {distance:.2g}") if is_enough else None
        )

    def conclude(self, stop: Stop) -> Stop:
        self._note()
        self._add_up()
        return stop

    def _note(self) -> int:
        node, now = self._node, self._node.exchange.rounds
        if self._rounds[-1:] != [now]:
            with np.errstate(all="ignore"):
                away = self._method.z - self._reference
                errors = [away @ away, self._method.compression_error()]
            watched = node.world.meter.watched
            control = node.world.meter.steering_bytes - watched["watch_bytes"]
            self._own.append([node.operator.samples, node.exchange.bytes_sent, control, *errors])
            self._rounds.append(now)
            self._hops.append(node.exchange.hops - int(watched["watch_hops"]))
            self._seconds.append(time.monotonic() - self._began - watched["watch_seconds"])
        return now

    def _add_up(self) -> None:
        if self._own:
            self._node.world.meter.purpose = "reference"
            self._sums, self._own = np.vstack([self._sums, self._node.world.reduce(self._own)]), []

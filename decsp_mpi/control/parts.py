"""The parts that control a run, in the order in which they act."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from decsp_mpi.control.curvature import Curvatures
from decsp_mpi.control.gauge import Gauge
from decsp_mpi.control.guard import Guard
from decsp_mpi.control.monitor import Monitor
from decsp_mpi.control.part import Part, Stop
from decsp_mpi.control.runaway import Runaway
from decsp_mpi.control.steering import Steering
from decsp_mpi.control.stopping import Stopping
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import State

Watcher = Callable[[Method, Monitor], Part]  # makes a part of the caller's own, which acts last


class Control:
    def __init__(
        self,
        method: Method,
        reference: np.ndarray | None,
        seconds: Callable[[], float],
        notify: Callable[[str], None],
        watcher: Watcher | None,
    ) -> None:
        self._exchange = method.node.exchange
        gauge, node = Gauge(method, reference), method.node
        self.monitor = Monitor(method, gauge, reference is not None, seconds)
        steerable = method.as_steerable() if node.settings.monitor_every != 0 else None
        self.stopping = Stopping(method, gauge, self.monitor, guarded=steerable is not None)
        self.parts: list[Part] = [gauge, self.monitor, self.stopping]
        if adaptable := method.as_adaptable():
            curvatures, runaway = Curvatures(node, adaptable.coordinates), Runaway(node)
            helpers = gauge, curvatures, runaway, self.monitor, self.stopping
            self.parts[:0] = [curvatures, runaway, Steering(method, adaptable, helpers, notify)]
        elif steerable:
            self.parts.insert(0, Guard(method, steerable, self.stopping, notify))
        if watcher:
            self.parts.append(watcher(method, self.monitor))
        self.gauge = gauge

    @property
    def next_round(self) -> int:
        return min(part.memory.next_round for part in self.parts)

    def act(self) -> Stop | None:
        for part in self.parts:
            if part.memory.next_round <= self._exchange.rounds and (stop := part.act()):
                return stop
        return None

    def conclude(self, stop: Stop) -> Stop:
        for part in self.parts:
            stop = part.conclude(stop)
        return stop

    def state(self) -> State:
        return {part.name: part.state() for part in self.parts}

    def restore(self, state: State) -> None:
        for part in self.parts:
            part.restore(state[part.name])

"""The parts that control a run, in the order in which they act."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from decsp_mpi.control.adaptive.controller import Steering
from decsp_mpi.control.adaptive.curvature_tracking import Curvatures
from decsp_mpi.control.adaptive.unbounded_growth import GrowthCheck
from decsp_mpi.control.fixed.guard import Guard
from decsp_mpi.control.part import ControlPart, Stop
from decsp_mpi.control.statistics import Evaluator
from decsp_mpi.control.stopping import Stopping
from decsp_mpi.control.trace import Monitor
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import State

Watcher = Callable[[Method, Monitor], ControlPart]  # makes a part of the caller's own, which acts last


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
        evaluator, node = Evaluator(method, reference), method.node
        self.monitor = Monitor(method, evaluator, reference is not None, seconds)
        steerable = method.as_steerable() if node.settings.monitor_every != 0 else None
        self.stopping = Stopping(method, evaluator, self.monitor, guarded=steerable is not None)
        self.parts: list[ControlPart] = [evaluator, self.monitor, self.stopping]
        if adaptable := method.as_adaptable():
            curvatures, growth_check = Curvatures(node, adaptable.coordinates), GrowthCheck(node)
            helpers = evaluator, curvatures, growth_check, self.monitor, self.stopping
            self.parts[:0] = [curvatures, growth_check, Steering(method, adaptable, helpers, notify)]
        elif steerable:
            self.parts.insert(0, Guard(method, steerable, self.stopping, notify))
        if watcher:
            self.parts.append(watcher(method, self.monitor))
        self.evaluator = evaluator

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

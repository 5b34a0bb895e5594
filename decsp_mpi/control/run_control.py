"""The parts that control a run, in the order in which they act."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from decsp_mpi.control.adaptive.controller import Controller
from decsp_mpi.control.error_estimate import estimated_error
from decsp_mpi.control.evaluator import Evaluator
from decsp_mpi.control.fixed.guard import Guard
from decsp_mpi.control.nonconvex import CurvatureFollower
from decsp_mpi.control.part import ControlPart, Stop
from decsp_mpi.control.statistics import Evaluating
from decsp_mpi.control.stopping import Stopping
from decsp_mpi.control.summed.evaluator import RoundEvaluator
from decsp_mpi.control.summed.review import Review
from decsp_mpi.control.trace import Monitor
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import State
from decsp_mpi.methods.tree_qn.control_interface import Summing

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
        self._exchange, self._seconds = method.node.exchange, seconds
        self.evaluator: Evaluating
        if summing := method.as_summing():
            self.parts = self._for_sums(method, summing, reference)
        else:
            self.parts = self._for_gossip(method, reference, notify)
        if watcher:
            self.parts.append(watcher(method, self.monitor))

    @property
    def next_round(self) -> int:
        return min(part.memory.next_round for part in self.parts)

    def act(self) -> Stop | None:
        for part in self.parts:
            if part.is_due(self._exchange.rounds) and (stop := part.act()):
                return stop
        return None

    def conclude(self, stop: Stop) -> Stop:
        for part in self.parts:
            stop = part.conclude(stop)
        return stop

    def summary_figures(self) -> dict[str, Any]:
        return {name: value for part in self.parts for name, value in part.summary_figures().items()}

    def state(self) -> State:
        return {part.name: part.state() for part in self.parts}

    def restore(self, state: State) -> None:
        for part in self.parts:
            part.restore(state[part.name])

    def _for_sums(self, method: Method, summing: Summing, reference: np.ndarray | None) -> list[ControlPart]:
        node = method.node
        self.evaluator = evaluator = RoundEvaluator(node, summing, method.z, reference)
        self.monitor = Monitor(node, evaluator, self._seconds)
        self.stopping = Stopping(method, evaluator, self.monitor, evaluator.estimated_error, guarded=False)
        review = Review(node, summing, evaluator, self.monitor, self.stopping)
        return [review, evaluator, self.monitor, self.stopping]

    def _for_gossip(
        self, method: Method, reference: np.ndarray | None, notify: Callable[[str], None]
    ) -> list[ControlPart]:
        node = method.node
        self.evaluator = evaluator = Evaluator(method, reference)
        self.monitor, estimate = (
            Monitor(node, evaluator, self._seconds),
            partial(estimated_error, node, evaluator),
        )
        steerable = method.as_steerable() if node.settings.monitor_every != 0 else None
        self.stopping = Stopping(method, evaluator, self.monitor, estimate, guarded=steerable is not None)
        parts: list[ControlPart] = [evaluator, self.monitor, self.stopping]
        if adaptable := method.as_adaptable():
            return [Controller(method, adaptable, evaluator, self.monitor, self.stopping, notify), *parts]
        if node.is_nonconvex and node.settings.steps_may_shrink and node.settings.monitor_every != 0:
            return [CurvatureFollower(method), *parts]
        return [Guard(method, steerable, self.stopping, notify), *parts] if steerable else parts

"""The root looks at every iterate, and calls for a verdict as soon as one may be due."""

from __future__ import annotations

import weakref
from functools import partial

import numpy as np

from decsp_mpi.control import diagnosis
from decsp_mpi.control.part import NEVER, ControlPart, Memory, Stop
from decsp_mpi.control.schedule import SUMMED_ROWS
from decsp_mpi.control.stopping import Stopping
from decsp_mpi.control.summed.evaluator import RoundEvaluator
from decsp_mpi.control.trace import Monitor
from decsp_mpi.methods.node import Node
from decsp_mpi.methods.tree_qn.control_interface import Sum, Summing


class Review(ControlPart):
    """The curvature may have changed since it was measured, so a verdict waits for fresh units."""

    name = "review"

    def __init__(
        self, node: Node, method: Summing, evaluator: RoundEvaluator, monitor: Monitor, stopping: Stopping
    ) -> None:
        self._node, self._method, self._evaluator = node, method, evaluator
        self._monitor, self._stopping, self.memory = monitor, stopping, Memory(0)
        # Without a cycle of references, a run's memory is freed as soon as it ends.
        method.review = partial(Review._may_end, weakref.proxy(self))

    def is_due(self, now: int) -> bool:
        return self._method.needs_control or super().is_due(now)

    def act(self) -> Stop | None:
        method, memory, now = self._method, self.memory, self._node.exchange.rounds
        self._node.world.meter.purpose = "monitor"
        self._evaluator.follow_scaling()
        if not memory.next_round and self._node.world.is_root:
            with np.errstate(all="ignore"):
                self._may_end(method.latest)
        if method.is_under_review:
            self._refresh_units()
            self._stopping.judge_now()
        if now >= memory.next_round:
            is_own = self._node.settings.monitor_every is None
            memory.next_round = now + SUMMED_ROWS.after(now) if is_own else NEVER
            if is_own and not self._stopping.is_due(now):
                sums, stats = self._evaluator.counts()
                self._monitor.append_row(sums, self._monitor.relative(stats).residual if stats else 0.0)
        return diagnosis.cut_off() if method.is_cut_off else None

    def conclude(self, stop: Stop) -> Stop:
        if stop.reason == "rounds" and self._node.settings.monitor_every == 0 and self._node.settings.tol:
            self._refresh_units()
        return stop

    def _may_end(self, found: Sum) -> bool:
        stats = self._evaluator.follow(found, self._stopping.tol, self._monitor.memory.least_size)
        is_judged = self._node.settings.monitor_every != 0
        return (
            is_judged
            and stats is not None
            and self._monitor.relative(stats).factor_left(self._stopping.tol) <= 1
        )

    def _refresh_units(self) -> None:
        world = self._node.world
        world.meter.purpose = "monitor"
        if not world.broadcast(np.array([self._evaluator.has_fresh_units()]))[0]:
            self._method.rescale()
            self._evaluator.follow_scaling()

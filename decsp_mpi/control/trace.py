"""Readings of a run, relative to the size of its point, and the trace that they leave."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from decsp_mpi.control.parameters import FORCES_IN_SIZE, NOT_CONVEX_ALIGNMENT
from decsp_mpi.control.part import ControlPart, Memory, Stop
from decsp_mpi.control.statistics import Evaluating, Observation, Statistics
from decsp_mpi.control.termination import Residuals
from decsp_mpi.methods.node import Node, State
from decsp_mpi.results.migration import with_hops
from decsp_mpi.results.result import Result

_BYTES = ("bytes", "control_bytes")
COUNTS = ("round", "hops", "gradients", *_BYTES, "watch_bytes", "watch_hops")
COLUMNS = (*COUNTS, "seconds", "watch_seconds", "residual", "consensus", "compression_error", "distance")


@dataclass
class _Readings(Memory):
    reading: Any = (-1, math.nan, math.nan, math.nan)
    row_round: int = -1
    least_size: float = 0.0  # what stands for the size of an answer that is zero
    saw_negative_curvature: bool = False


class Monitor(ControlPart):
    """Only the root has the trace's rows."""

    name = "monitor"
    memory: _Readings

    def __init__(self, node: Node, evaluator: Evaluating, seconds: Callable[[], float]) -> None:
        self._node, self._evaluator, self._seconds, self.memory = node, evaluator, seconds, _Readings()
        self._rows: list[dict[str, float]] = []
        self._latest: Observation | None = None

    @property
    def reading(self) -> Residuals:
        return Residuals(*self.memory.reading)

    @property
    def total_bytes(self) -> int:
        """Payload and control bytes over all nodes, at the last row. Only the root knows them."""
        return int(sum(self._rows[-1][name] for name in _BYTES)) if self._rows else 0

    @property
    def last_row(self) -> dict[str, float]:
        """Only the root has it."""
        return self._rows[-1]

    def observation(self, purpose: str = "monitor") -> Observation:
        """Of the present state. It is taken once a round at most."""
        if self._latest is None or self.reading.round != self._node.exchange.rounds:
            self._node.world.meter.purpose = purpose
            self.adopt(found := self._evaluator.read())
            return found
        return self._latest

    def adopt(self, found: Observation) -> None:
        """Take another part's observation of the present state as the reading."""
        self._latest, self.memory.reading = found, tuple(self.relative(found.stats))
        self.memory.saw_negative_curvature |= found.stats.alignment < NOT_CONVEX_ALIGNMENT

    def relative(self, stats: Statistics) -> Residuals:
        size = max(stats.size, self.memory.least_size)
        scale = max(size, stats.residual, FORCES_IN_SIZE * stats.forces, 1e-300)
        slope = stats.slope if stats.slope < 1 else 1.0
        error = stats.residual / max(slope * size, stats.residual, 1e-300)
        return Residuals(self._node.exchange.rounds, stats.residual / scale, stats.spread / scale, error)

    def pinned(self, average: np.ndarray) -> np.ndarray:
        """The answer, after a reading of the present state. Only the root's shared entries count."""
        return self._evaluator.pinned(average, self._latest)

    def add_row(self, purpose: str = "monitor") -> None:
        self.append_row(self.observation(purpose).sums, self.reading.residual)

    def append_row(self, sums: dict[str, float], residual: float) -> None:
        """Only the root needs the figures."""
        exchange, now = self._node.exchange, self._node.exchange.rounds
        if self._node.world.is_root and self.memory.row_round != now:
            row = self._node.world.meter.watched | sums
            row |= {"round": now, "hops": exchange.hops, "seconds": self._seconds(), "residual": residual}
            self._rows.append({name: row[name] for name in COLUMNS})
        self.memory.row_round = now

    def add_figures(self, by_round: dict[int, dict[str, float]]) -> None:
        """To the rows of those rounds, which are among the last."""
        first = min(by_round, default=math.inf)
        for row in takewhile(lambda row: row["round"] >= first, reversed(self._rows)):
            row |= by_round.get(int(row["round"]), {})

    def conclude(self, stop: Stop) -> Stop:
        self.add_row("saving" if stop.reason == "running" else "monitor")
        return stop

    def summary_figures(self) -> dict[str, float]:
        return dict(zip(Residuals._fields[1:], self.reading[1:], strict=True))

    def trace(self, last_figures: dict[str, float]) -> dict[str, np.ndarray]:
        """A figure is NaN in a row that lacks it."""
        rows = [*self._rows[:-1], self._rows[-1] | last_figures]
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {name: np.array([row.get(name, math.nan) for row in rows], np.float64) for name in names}
        if np.isnan(columns["objective"]).all():
            del columns["objective"]
        if self._evaluator.reference is None:
            del columns["distance"]
        return columns | {name: columns[name].astype(np.int64) for name in COUNTS}

    def state(self) -> State:
        return super().state() | {"rows": len(self._rows)}

    def restore(self, state: State) -> None:
        """Forget any later reading."""
        rest, self._latest = dict(state), None
        del self._rows[rest.pop("rows") :]
        super().restore(rest)

    def take_over(self, last: Monitor) -> None:
        """The trace of a run that has just been handed over."""
        self._rows, self.memory.row_round = last._rows, last.memory.row_round
        self.memory.saw_negative_curvature = last.memory.saw_negative_curvature

    def continue_from(self, earlier: Result) -> None:
        self._rows = [dict.fromkeys(COLUMNS, 0.0) | row for row in rows_of(earlier.trace)]


def rows_of(trace: dict[str, np.ndarray]) -> list[dict[str, float]]:
    columns = {name: column.tolist() for name, column in with_hops(trace).items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

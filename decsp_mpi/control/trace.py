"""Readings of a run, relative to the size of its point, and the trace that they leave."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from decsp_mpi.control.parameters import FORCES_IN_SIZE, NOT_CONVEX_ALIGNMENT
from decsp_mpi.control.part import ControlPart, Memory, Stop
from decsp_mpi.control.statistics import Evaluator, Observation
from decsp_mpi.control.termination import Residuals
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import State
from decsp_mpi.results.result import Result

_BYTES = ("bytes", "control_bytes")
COUNTS = ("round", "gradients", *_BYTES)
COLUMNS = (*COUNTS, "seconds", "residual", "consensus", "compression_error", "distance")


@dataclass
class _Readings(Memory):
    reading: Any = (-1, math.nan, math.nan, math.nan)
    row_round: int = -1
    least_size: float = 0.0  # what stands for the size of an answer that is zero
    saw_negative_curvature: bool = False


class Monitor(ControlPart):
    """Only the root has the trace's rows. Under `auto`, a reading does not move the evaluator's anchor."""

    name = "monitor"
    memory: _Readings

    def __init__(
        self, method: Method, evaluator: Evaluator, has_reference: bool, seconds: Callable[[], float]
    ) -> None:
        self._method, self._node, self._evaluator, self._seconds = method, method.node, evaluator, seconds
        self._has_reference, self.memory = has_reference, _Readings()
        self._rows: list[list[float]] = []
        self._latest: Observation | None = None

    @property
    def reading(self) -> Residuals:
        return Residuals(*self.memory.reading)

    @property
    def total_bytes(self) -> int:
        """Payload and control bytes over all nodes, at the last row. Only the root knows them."""
        return int(sum(self._rows[-1][COLUMNS.index(name)] for name in _BYTES)) if self._rows else 0

    @property
    def last_row(self) -> dict[str, float]:
        """Only the root has it."""
        return dict(zip(COLUMNS, self._rows[-1], strict=True))

    def observation(self, purpose: str = "monitor") -> Observation:
        """Of the present state. It is taken once a round at most."""
        if self._latest is None or self.reading.round != self._node.exchange.rounds:
            self._node.world.meter.purpose = purpose
            found = self._evaluator.observe(self._method.z)
            if found.stats.is_finite and not self._node.adaptive:
                self._evaluator.set_anchor(found.sample)
            self.adopt(found)
            return found
        return self._latest

    def adopt(self, found: Observation) -> None:
        """Take another part's observation of the present state as the reading."""
        stats, self._latest = found.stats, found
        size = max(stats.size, self.memory.least_size)
        scale = max(size, stats.residual, FORCES_IN_SIZE * stats.forces, 1e-300)
        slope = stats.slope if stats.slope < 1 else 1.0
        error = stats.residual / max(slope * size, stats.residual, 1e-300)
        now = self._node.exchange.rounds
        self.memory.reading = now, stats.residual / scale, stats.spread / scale, error
        self.memory.saw_negative_curvature |= stats.alignment < NOT_CONVEX_ALIGNMENT

    def pinned(self, average: np.ndarray) -> np.ndarray:
        """Momentum averages iterates, which blurs exact zeros and bounds. A proximal gradient step restores
        them, in place. Only the root can take it, after a reading of the present state."""
        adaptable, found = self._method.as_adaptable(), self._latest
        if adaptable and adaptable.coordinates.has_momentum and found and found.stats.is_finite:
            free, held = self._evaluator.units.stepped(average, self._evaluator.mean_gradient(found.sample))
            for span in (block.span for block in self._node.blocks):
                if (free[span] != held[span]).any():
                    average[span] = held[span]
        return average

    def add_row(self, purpose: str = "monitor") -> None:
        sums, now = self.observation(purpose).sums, self._node.exchange.rounds
        if self._node.world.is_root and self.memory.row_round != now:
            row = sums | {"round": now, "seconds": self._seconds(), "residual": self.reading.residual}
            self._rows.append([row[name] for name in COLUMNS])
        self.memory.row_round = now

    def conclude(self, stop: Stop) -> Stop:
        self.add_row("saving" if stop.reason == "running" else "monitor")
        return stop

    def summary_figures(self) -> dict[str, float]:
        return dict(zip(Residuals._fields[1:], self.reading[1:], strict=True))

    def trace(self) -> dict[str, np.ndarray]:
        columns = dict(zip(COLUMNS, np.reshape(self._rows, (-1, len(COLUMNS))).T.copy(), strict=True))
        if not self._has_reference:
            del columns["distance"]
        return columns | {name: columns[name].astype(np.int64) for name in COUNTS}

    def state(self) -> State:
        return super().state() | {"rows": len(self._rows)}

    def restore(self, state: State) -> None:
        """Forget any later reading."""
        rest, self._latest = dict(state), None
        del self._rows[rest.pop("rows") :]
        super().restore(rest)

    def continue_from(self, earlier: Result) -> None:
        missing = np.zeros(earlier.trace["round"].size)
        self._rows = np.transpose([earlier.trace.get(name, missing) for name in COLUMNS]).tolist()

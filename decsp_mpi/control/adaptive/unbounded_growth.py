"""Noticing that x or y grows without bound. Every rank takes part."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from decsp_mpi.control import diagnosis
from decsp_mpi.control.part import ControlPart, Memory, Stop
from decsp_mpi.control.statistics import Observation
from decsp_mpi.methods.node import Node

_GROWTH = 1e10  # times the size of the start and of the first moves
_RISES = 8  # beyond that. An overshoot turns back sooner.
_FADING = 1e-8  # the fall, from one mark to the next, of the root of the curvature along the point
_FADED = 1e-60  # Until then a constraint may yet stop the point. Soon after, the curvature underflows.
_OUTWARD = 1.2  # the point's growth between two marks. On its way to a flat answer, it hardly moves.


@dataclass
class _Sizes(Memory):
    first: list[float] = field(default_factory=list)
    most_growth: float = 0.0
    rises: int = 0
    fading_mark: float = _FADING
    size_at_mark: float = math.inf


class GrowthCheck(ControlPart):
    """Never due by itself: `Steering` calls it at its reviews."""

    name = "runaway"
    memory: _Sizes

    def __init__(self, node: Node) -> None:
        self._node, self.memory = node, _Sizes()

    def check(self, found: Observation) -> Stop | None:
        node, memory, point = self._node, self.memory, found.sample.point
        stats = found.stats
        if memory.first and stats.moved < 0.01 * stats.size and stats.size > _FADING:
            return None
        sizes = node.world.max(self._largest(point))
        if self._fades(stats.size, sizes):
            return Stop("diverged", diagnosis.unattained(node.blocks[sizes.argmax()]))
        if not memory.first:
            memory.first = np.max([sizes.tolist(), self._largest(node.start), [1.0, 1.0]], axis=0).tolist()
        growth = sizes / memory.first
        if growth.max() < max(_GROWTH, 1.5 * memory.most_growth):
            return None
        memory.most_growth, memory.rises = float(growth.max()), memory.rises + 1
        if memory.rises < _RISES:
            return None
        cause = diagnosis.saddle_fault(node, point) or diagnosis.unbounded(node.blocks[growth.argmax()])
        return Stop("diverged", cause)

    def cause_at(self, point: np.ndarray) -> str:
        """For a run that has failed there. Rounding at that size may have ended it before its last rise."""
        growth = self._node.world.max(self._largest(point)) / (self.memory.first or math.inf)
        return diagnosis.unbounded(self._node.blocks[growth.argmax()]) if growth.max() >= _GROWTH else ""

    def _fades(self, size_in_units: float, sizes: np.ndarray) -> bool:
        """Whether the curvature dies away as the point moves out, as on the tail of an exponential."""
        memory, size = self.memory, float(sizes.max())
        if not 0 < size_in_units < memory.fading_mark * size:
            return False
        if size <= _OUTWARD * memory.size_at_mark:
            memory.fading_mark, memory.size_at_mark = _FADING * size_in_units / size, size
            return False
        return self._node.blocks[sizes.argmax()].prox.is_identity or size_in_units < _FADED * size

    def _largest(self, z: np.ndarray) -> list[float]:
        return [float(np.abs(z[block.span]).max(initial=0)) for block in self._node.blocks]

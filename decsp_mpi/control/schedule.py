"""When to monitor."""

from __future__ import annotations

import math

import numpy as np

from decsp_mpi.compression import make_codec
from decsp_mpi.control.part import NEVER
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node, codec_options

_BUDGET = 0.048  # control bytes, as a share of payload bytes
_LONG_RUN = 1000  # rounds, from which on the budget holds
_SMALL_READING = 20_000  # bytes; a short run takes more such readings, so that its trace can be plotted
_BYTES_BESIDE_READINGS = 3500  # a node's set-up and guard traffic


class Schedule:
    """It depends on no clock and on no measured byte, so a resumed or recoded run stops at the same round."""

    def __init__(self, method: Method) -> None:
        node, settings = method.node, method.node.settings
        assert settings.rounds is not None and settings.tol is not None
        self._every = settings.monitor_every
        self._reading_bytes = 12 * node.problem.size + 200
        self._adaptive, self._dense = node.adaptive, settings.reference is not None
        if node.adaptive:
            return
        self._round_budget = _BUDGET * float(node.world.mean(_nominal_bytes(node)))
        expected = float(settings.rounds)
        if (steerable := method.as_steerable()) and steerable.converges_linearly and settings.tol:
            expected = min(expected, 2 * steerable.time_scale() * -math.log(settings.tol))
        self._dense |= not self._round_budget
        self._short = expected < _LONG_RUN and self._reading_bytes <= _SMALL_READING

    def next_round(self, now: int, readings: int) -> int:
        """After that many readings, the last of them `now`."""
        if self._every is not None:
            return (now // self._every + 1) * self._every if self._every else NEVER
        if self._dense:
            return now + max(min(now, 10), now // 20, 1)
        if self._adaptive:
            return NEVER  # Its reviews leave rows.
        if self._short and now < _LONG_RUN:
            return max(2 * now, 5) if now < 40 else now + now // 2
        # The first reading costs about a third of the others, and a run may end on one more at any time.
        committed = _BYTES_BESIDE_READINGS + (readings + 1 / 3) * self._reading_bytes
        affordable = int((self._round_budget * _LONG_RUN - committed) // self._reading_bytes)
        if affordable > 0 and now < _LONG_RUN:
            base = max(now, 30)
            earliest = base * (_LONG_RUN / base) ** (1 / (affordable + 0.5))
        else:
            earliest = (committed + self._reading_bytes) / self._round_budget
        return max(math.ceil(earliest), now + max(50, now // 4))


def _nominal_bytes(node: Node) -> int:
    """What this node sends in a round, before any entropy coding."""
    rng, options = np.random.default_rng(0), codec_options(node.settings)
    options["coding"] = "fixed"
    codec = make_codec((node.problem.dim_x, node.problem.dim_y), rng, **options)
    return codec.encode(rng.normal(size=node.problem.size)) * len(node.graph.peers)

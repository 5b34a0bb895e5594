"""When the control next acts: its readings, its reviews and the rows of the trace.

Nothing here depends on a clock or on a measured byte, so a resumed or recoded run stops at the same round.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from decsp_mpi.compression import make_codec
from decsp_mpi.control import parameters as limits
from decsp_mpi.control.parameters import BYTES_BESIDE_READINGS, CONTROL_BUDGET, LONG_RUN, SMALL_READING
from decsp_mpi.control.part import NEVER
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node, codec_options

Progress = list[list[float]]  # the round and the factor left to gain, of the last readings


class Spacing(NamedTuple):
    """A wait that grows with the age of what is watched: first as the age does, and then as a share of it."""

    least: int
    doubling_up_to: int
    divisor: int
    lead: int = 0  # what the age counts for at the start

    def after(self, age: int) -> int:
        return max(self.least, min(age + self.lead, self.doubling_up_to), age // self.divisor)


DENSE_ROWS = Spacing(1, 10, 20)
SPARSE_ROWS = Spacing(50, 0, 4)  # at the least
SUMMED_ROWS = Spacing(4, 0, 3)  # of `tree-qn`, which take a pass for the objective
SUMMED_READINGS = Spacing(40, 0, 2)  # that look for a stall or for growth. The root calls for the others.
GUARD_REVIEWS = Spacing(1, 25, 5, lead=2)  # Released runs fix these rounds.
REVIEWS = Spacing(4, 64, 4, lead=4)  # under `auto`, by the rounds since the last restart
NONCONVEX_REVIEWS = Spacing(8, 32, 4)
EXTRA_READINGS = Spacing(1, 0, 20)  # between those, at the least
STUDY_ROWS, STUDY_SUMS = Spacing(1, 0, 50), Spacing(4, 0, 4)


class Schedule:
    """Of the readings of one run."""

    def __init__(self, method: Method) -> None:
        node, settings = method.node, method.node.settings
        assert settings.rounds is not None and settings.tol is not None
        self._every = settings.monitor_every
        self._reading_bytes = 12 * (node.problem.size - node.blocks.private.size) + 200
        self._adaptive, self._dense = node.adaptive, settings.reference is not None
        self.rows_are_asked = bool(self._every) or self._dense  # by the user
        self._summed = node.sums_along_tree
        self._is_predictable = node.adaptive and not self._every
        if node.adaptive or self._summed:
            return
        self._round_budget = CONTROL_BUDGET * float(node.world.mean(_nominal_bytes(node)))
        expected = float(settings.rounds)
        if (steerable := method.as_steerable()) and steerable.converges_linearly and settings.tol:
            expected = min(expected, 2 * steerable.time_scale() * -math.log(settings.tol))
        self._dense |= not self._round_budget
        self._short = expected < LONG_RUN and self._reading_bytes <= SMALL_READING

    def next_row(self, now: int, readings: int) -> int:
        """After that many readings, the last of them `now`."""
        if self._every is not None:
            return (now // self._every + 1) * self._every if self._every else NEVER
        if self._dense:
            return now + DENSE_ROWS.after(now)
        if self._summed:
            return now + SUMMED_READINGS.after(now)
        if self._adaptive:
            return NEVER  # Its reviews leave rows.
        if self._short and now < LONG_RUN:
            return max(2 * now, 5) if now < 40 else now + now // 2
        # The first reading costs about a third of the others, and a run may end on one more at any time.
        committed = BYTES_BESIDE_READINGS + (readings + 1 / 3) * self._reading_bytes
        affordable = int((self._round_budget * LONG_RUN - committed) // self._reading_bytes)
        if affordable > 0 and now < LONG_RUN:
            base = max(now, 30)
            earliest = base * (LONG_RUN / base) ** (1 / (affordable + 0.5))
        else:
            earliest = (committed + self._reading_bytes) / self._round_budget
        return max(math.ceil(earliest), now + SPARSE_ROWS.after(now))

    def expected_end(self, progress: Progress) -> int:
        """Under `auto` few readings come by themselves, so one is taken where the last two point."""
        if not self._is_predictable or len(progress) < 2:
            return NEVER
        (then, earlier), (now, left) = progress[-2:]
        if not 1 < left < earlier < math.inf:
            return NEVER
        wait = (now - then) * math.log(limits.AIM_BEYOND * left) / math.log(earlier / left)
        return int(now) + max(math.ceil(wait), EXTRA_READINGS.after(int(now)))


def forecast(progress: Progress, is_linear: bool) -> float:
    """The round at which the run will converge, from the second half of it so far."""
    now, left = progress[-1]
    then, earlier = min(progress, key=lambda row: abs(row[0] - now / 2))
    if not 1 < left < earlier < math.inf:
        return math.inf
    if not is_linear:
        return now * left**2  # The squared error falls as 1 / rounds.
    return now + (now - then) * math.log(left) / math.log(earlier / left)


def _nominal_bytes(node: Node) -> int:
    """What this node sends in a round, before any entropy coding."""
    rng, options = np.random.default_rng(0), codec_options(node.settings)
    options["coding"] = "fixed"
    codec = make_codec(node.blocks.message_parts, rng, **options)
    return codec.encode(rng.normal(size=sum(node.blocks.message_parts))) * len(node.graph.peers)

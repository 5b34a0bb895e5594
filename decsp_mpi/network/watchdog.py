"""Ends a job in which no rank moves any more."""

from __future__ import annotations

import socket
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NamedTuple

from decsp_mpi.kernels.interface import NOBODY
from decsp_mpi.network.exchange import Exchange
from decsp_mpi.network.pulse import Pulse
from decsp_mpi.network.tolerance import leave_job
from decsp_mpi.network.world import EVERYONE, World

_SECONDS_FOR_OTHER_REPORTS = 2.0
_OWN_CODE = ("decsp_mpi", "numpy", "scipy")  # Their loops end. The last two may call back for gradients.


class _Place(NamedTuple):
    rounds: int
    transfers: int
    awaited: int


class Watchdog:
    """A thread that ends this process once no rank has moved for `timeout` seconds. All ranks enter it.

    A rank moves if it makes a round, passes a control message, or begins a new call such as a gradient's.
    The thread sees that by looking at the stack, so the work reports nothing and pays nothing.
    Each rank that can still speak says whom it waits for, and one that is stuck in its own code shows where.
    """

    def __init__(self, world: World, timeout: float) -> None:
        self._world, self._timeout = world, timeout
        self._exchange: Exchange | None = None
        self._pulse: Pulse | None = None
        self._watched = threading.get_ident()
        self._finished = threading.Event()
        self._outer_frames = set(_stack(sys._getframe(1)))

    def __enter__(self) -> Watchdog:
        if self._world.size > 1 and self._timeout > 0:
            threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._finished.set()
        self._outer_frames = set()  # They hold all that the run has made.
        if self._pulse:
            self._pulse.close()

    def connect(self) -> None:
        """All ranks call this, and again once they have regrouped. Until then each goes by itself alone."""
        if self._world.size > 1:
            earlier, self._pulse = self._pulse, Pulse(self._world)
            if earlier:
                earlier.close()

    @contextmanager
    def watching(self, exchange: Exchange) -> Iterator[None]:
        self._exchange = exchange
        try:
            yield
        finally:
            self._exchange = None

    def _watch(self) -> None:
        # Ticks, not the clock: a job that the scheduler suspends as a whole has not hung.
        tick = min(self._timeout / 10, 1.0)
        rounds, seen, idle = -1, None, 0.0
        while not self._finished.wait(tick):
            pulse, place = self._pulse, self._place()
            if rounds != place.rounds:
                rounds, seen, idle = place.rounds, None, 0.0
            else:
                activity = place.transfers, self._open_calls() if place.awaited == NOBODY else []
                seen, idle = activity, idle + tick if seen in (None, activity) else 0.0
                if pulse and (idle == 0 or idle >= self._timeout / 4):
                    pulse.tell(idle)
            idle = pulse.listen(idle, tick) if pulse else idle
            if idle >= self._timeout:
                print(self._report(place), file=sys.stderr, flush=True)
                time.sleep(_SECONDS_FOR_OTHER_REPORTS)
                leave_job(self._world.mpi)

    def _place(self) -> _Place:
        exchange = self._exchange
        world = exchange.world if exchange else self._world
        awaited = world.waiting_for
        if awaited is None:
            awaited = exchange.meter.waiting_for if exchange else NOBODY
        return _Place(exchange.rounds if exchange else 0, world.transfers, awaited)

    def _open_calls(self) -> list[FrameType]:
        """The run's calls down to the first into the user's code, inside which a loop may be endless."""
        calls = []
        for frame in _stack(sys._current_frames().get(self._watched)):
            if frame not in self._outer_frames:
                calls.append(frame)
                if frame.f_globals.get("__name__", "").partition(".")[0] not in _OWN_CODE:
                    break
        return calls

    def _report(self, place: _Place) -> str:
        members, limit = self._world.members, f"{self._timeout:g} s (--hang-timeout)"
        who = f"Rank {members[self._world.rank]} on {socket.gethostname()}"
        if place.awaited == EVERYONE:
            return f"{who} has waited {limit} for the living ranks to regroup."
        who += f", at round {place.rounds},"
        if place.awaited != NOBODY:
            return f"{who} has waited {limit} for rank {members[place.awaited]}."
        stack = "".join(traceback.format_stack(sys._current_frames()[self._watched], limit=4))
        return f"{who} hangs: it has spent {limit} here:\n{stack}"


def _stack(frame: FrameType | None) -> list[FrameType]:
    """From the outermost call to `frame`."""
    frames = []
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    return frames[::-1]

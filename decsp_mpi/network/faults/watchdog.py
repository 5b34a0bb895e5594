"""Ending a job in which no rank moves any more."""

from __future__ import annotations

import os
import socket
import struct
import sys
import threading
import time
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from decsp_mpi.kernels.interface import NOBODY
from decsp_mpi.network.faults.ulfm import leave_job
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.network.messages.control_meter import EVERYONE
from decsp_mpi.network.messages.exchange import Exchange

_SECONDS_FOR_OTHER_REPORTS = 2.0
_OWN_CODE = ("decsp_mpi", "numpy", "scipy")  # Their loops end. The last two may call back for gradients.
_ADDRESS = struct.Struct("!8sH64s")  # the job's token, and rank 0's port and host
_MESSAGE = struct.Struct("!8sd")  # the token, and the seconds that the sender has stood still
_LOOPBACK = "127.0.0.1"
_MOST_AT_ONCE = 10_000
_LONGEST_TICK = 1.0  # seconds


class _Place(NamedTuple):
    rounds: int
    transfers: int
    awaited: int


class Watchdog:
    """It ends this process once no rank has moved for `timeout` seconds. All ranks enter it.

    A rank moves if it makes a round, passes a control message, or begins a new call such as a gradient's.
    A thread sees that by looking at the stack, so the work reports nothing and pays nothing.
    Each rank that can still speak says whom it waits for, and one that is stuck in its own code shows where.
    """

    def __init__(self, world: World, timeout: float) -> None:
        self._world, self._timeout = world, timeout
        self._exchange: Exchange | None = None
        self._heartbeat: _Heartbeat | None = None
        self._watched = threading.get_ident()
        self.tick = min(timeout / 10, _LONGEST_TICK)
        self._rounds, self._idle = -1, 0.0
        self._seen: Any = None
        self._outer_frames = set(_stack(sys._getframe(1)))

    def __enter__(self) -> Watchdog:
        if self._world.size > 1 and self._timeout > 0:
            _TICKER.add(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _TICKER.remove(self)
        self._outer_frames, self._seen = set(), None  # They hold all that the run has made.
        if self._heartbeat:
            self._heartbeat.close()

    def connect(self) -> None:
        """All ranks call this, and again once they have regrouped. Until then each goes by itself alone."""
        if self._world.size > 1:
            earlier, self._heartbeat = self._heartbeat, _Heartbeat(self._world)
            if earlier:
                earlier.close()

    @contextmanager
    def watching(self, exchange: Exchange) -> Iterator[None]:
        self._exchange = exchange
        try:
            yield
        finally:
            self._exchange = None

    def look(self, tick: float) -> None:
        """Ticks count, and not the clock: a job that the scheduler suspends as a whole has not hung."""
        heartbeat, place = self._heartbeat, self._place()
        if self._rounds != place.rounds:
            self._rounds, self._seen, idle = place.rounds, None, 0.0
        else:
            activity = place.transfers, self._open_calls() if place.awaited == NOBODY else []
            self._seen, idle = activity, self._idle + tick if self._seen in (None, activity) else 0.0
            if heartbeat and (idle == 0 or idle >= self._timeout / 4):
                heartbeat.tell(idle)
        self._idle = heartbeat.listen(idle, tick) if heartbeat else idle
        if self._idle >= self._timeout:
            print(self._report(place), file=sys.stderr, flush=True)
            time.sleep(_SECONDS_FOR_OTHER_REPORTS)
            leave_job(self._world.mpi)

    def _place(self) -> _Place:
        exchange = self._exchange
        world = exchange.world if exchange else self._world
        awaited = world.meter.waiting_for
        if awaited is None:
            awaited = exchange.meter.waiting_for if exchange else NOBODY
        return _Place(exchange.rounds if exchange else 0, world.meter.transfers, awaited)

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
        members, limit = self._world.group.members, f"{self._timeout:g} s (--hang-timeout)"
        who = f"Rank {members[self._world.rank]} on {socket.gethostname()}"
        if place.awaited == EVERYONE:
            return f"{who} has waited {limit} for the living ranks to regroup."
        who += f", at round {place.rounds},"
        if place.awaited != NOBODY:
            return f"{who} has waited {limit} for rank {members[place.awaited]}."
        stack = "".join(traceback.format_stack(sys._current_frames()[self._watched], limit=4))
        return f"{who} hangs: it has spent {limit} here:\n{stack}"


class _Ticker:
    """The watchdogs' thread. It outlasts the last one by a tick, since starting it would slow short runs."""

    def __init__(self) -> None:
        self._watchdogs: tuple[Watchdog, ...] = ()
        self._lock, self._tick = threading.Lock(), 0.0
        self._thread: threading.Thread | None = None

    def add(self, watchdog: Watchdog) -> None:
        with self._lock:
            self._watchdogs += (watchdog,)
            if not (self._thread and self._thread.is_alive() and self._tick <= watchdog.tick):
                self._tick, self._thread = watchdog.tick, threading.Thread(target=self._run, daemon=True)
                self._thread.start()

    def remove(self, watchdog: Watchdog) -> None:
        with self._lock:
            self._watchdogs = tuple(other for other in self._watchdogs if other is not watchdog)

    def _run(self) -> None:
        while True:
            time.sleep(self._tick)
            with self._lock:
                if self._thread is not threading.current_thread():  # A quicker one has taken over.
                    return
                if not self._watchdogs:
                    self._thread = None
                    return
                for watchdog in self._watchdogs:
                    watchdog.look(self._tick)


_TICKER = _Ticker()


def _stack(frame: FrameType | None) -> list[FrameType]:
    """From the outermost call to `frame`."""
    frames = []
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    return frames[::-1]


class _Heartbeat:
    """How the watchdogs tell each other that some rank is still at work. All ranks make one together.

    A rank that waits is inside an MPI call, and MPI allows no second thread without a cost in every round. So
    this goes by UDP, through rank 0, and only while no rounds are made. If the datagrams do not arrive, each
    watchdog goes by its own rank alone.
    """

    def __init__(self, world: World) -> None:
        self._is_root, self._socket = world.is_root, None
        host = socket.gethostname().encode()
        highest, negated_lowest = world.max([zlib.crc32(host), -zlib.crc32(host)])
        one_host, port = highest == -negated_lowest, 0
        with suppress(OSError):
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            self._socket.setblocking(False)
            self._socket.bind((_LOOPBACK if one_host else "", 0))
            port = self._socket.getsockname()[1]
        address = np.frombuffer(bytearray(_ADDRESS.pack(os.urandom(8), port, host)), np.uint8)
        self._token, port, root = _ADDRESS.unpack(world.broadcast(address).tobytes())
        self._root = _LOOPBACK if root.rstrip(b"\0") == host else root.rstrip(b"\0").decode(), port

    def tell(self, idle: float) -> None:
        """Tell rank 0 that this rank has just moved (`idle` is 0), or else ask it for news."""
        if not self._is_root:
            self._send(idle, self._root)

    def listen(self, idle: float, delay: float) -> float:
        """`idle`, or less if another rank has moved since. An answer is up to `delay` seconds old."""
        heard = list(self._received())
        if not self._is_root:
            return min([idle, *(seconds + delay for seconds, _ in heard)])
        if any(seconds == 0 for seconds, _ in heard):
            idle = 0.0
        for seconds, sender in heard:
            if seconds:
                self._send(idle, sender)
        return idle

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()

    def _send(self, idle: float, address: Any) -> None:
        if self._socket is not None:
            with suppress(OSError):
                self._socket.sendto(_MESSAGE.pack(self._token, idle), address)

    def _received(self) -> Iterator[tuple[float, Any]]:
        if self._socket is not None:
            with suppress(OSError):
                for _ in range(_MOST_AT_ONCE):
                    message, sender = self._socket.recvfrom(_MESSAGE.size + 1)
                    if len(message) == _MESSAGE.size and message.startswith(self._token):
                        yield _MESSAGE.unpack(message)[1], sender

"""Ends a job in which some rank has stopped moving."""

from __future__ import annotations

import os
import socket
import sys
import threading
import time
import traceback

from decsp_mpi.kernels.fallback.relay import NOBODY
from decsp_mpi.network.exchange import Exchange

_SECONDS_FOR_OTHER_REPORTS = 2.0


class Watchdog:
    """A thread that ends this process after `timeout` seconds without a round or a control message.

    Each rank that can still speak says whom it waits for, and one that is stuck in its own code shows where.
    """

    def __init__(self, exchange: Exchange, timeout: float) -> None:
        self._exchange, self._timeout = exchange, timeout
        self._watched = threading.get_ident()
        self._finished = threading.Event()

    def __enter__(self) -> None:
        if self._timeout > 0 and self._exchange.world.size > 1:
            threading.Thread(target=self._watch, daemon=True).start()

    def __exit__(self, *exception: object) -> None:
        self._finished.set()

    def _watch(self) -> None:
        # Ticks, not the clock: a job that the scheduler suspends as a whole has not hung.
        tick = min(self._timeout / 10, 1.0)
        seen, idle = None, 0.0
        while not self._finished.wait(tick):
            activity = self._exchange.rounds, self._exchange.world.transfers
            seen, idle = activity, idle + tick if activity == seen else 0.0
            if idle >= self._timeout:
                print(self._report(), file=sys.stderr, flush=True)
                time.sleep(_SECONDS_FOR_OTHER_REPORTS)
                os._exit(1)  # This thread may not call MPI. The launcher ends the other ranks.

    def _report(self) -> str:
        world = self._exchange.world
        who = f"Rank {world.rank} on {socket.gethostname()}, at round {self._exchange.rounds},"
        limit = f"{self._timeout:g} s (--hang-timeout)"
        peer = self._exchange.meter.waiting_for if world.waiting_for is None else world.waiting_for
        if peer != NOBODY:
            return f"{who} has waited {limit} for rank {peer}."
        stack = "".join(traceback.format_stack(sys._current_frames()[self._watched], limit=4))
        return f"{who} hangs: it has spent {limit} here:\n{stack}"

"""The start of a call that every rank must make, such as `solve`."""

from __future__ import annotations

import socket
import sys
import threading
from typing import TYPE_CHECKING, NoReturn

from decsp_mpi.network.faults import abort, absent_ranks, ulfm
from decsp_mpi.network.launching.mpi_init import launched, load_mpi, start_mpi
from decsp_mpi.network.messages.collectives import World

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Whichever rank is late, rank 0 or rank 1 is not. The others wait longer, so as not to flood the log.
_SECONDS_TO_NOTICE, _SECONDS_TO_NOTICE_ELSEWHERE = 5.0, 60.0


def enter(call: str, comm: Intracomm | None, timeout: float = 0.0) -> World:
    """The ranks of `comm`, once all have made the `call`. The job ends after `timeout` seconds, if given."""
    with _Wait(call, timeout) as wait:
        mpi = start_mpi()
        comm = mpi.COMM_WORLD if comm is None else comm
        with absent_ranks.announcing_call(mpi, comm):
            if ulfm.is_on(mpi):  # An absent rank may then be a dead one.
                wait.start_timing()
            elif absent := absent_ranks.find_absent_ranks(mpi, comm, wait.is_overdue):
                wait.end_job(", ".join(f"rank {rank}" for rank in absent[:20]))
            world = World(comm)
    if not world.group.lost:
        absent_ranks.open_channel(mpi, world.comm)
        abort.listen_before_finalizing(mpi)
    return world


class _Wait:
    """A thread times it, since the start of MPI cannot be interrupted. A short wait needs none."""

    def __init__(self, call: str, timeout: float) -> None:
        self._call, self._timeout, self._mpi = call, timeout, load_mpi()
        self._is_over, self._is_overdue, self._is_timed = threading.Event(), False, False
        world = self._mpi.COMM_WORLD
        place: tuple[int, int] = (world.size, world.rank) if self._mpi.Is_initialized() else launched()
        self._size, self._rank = place

    def __enter__(self) -> _Wait:
        if not self._mpi.Is_initialized():
            self.start_timing()
        return self

    def __exit__(self, *exception: object) -> None:
        self._is_over.set()

    def start_timing(self) -> None:
        if self._size > 1 and not self._is_timed:
            self._is_timed = True
            threading.Thread(target=self._watch, daemon=True).start()

    def is_overdue(self) -> bool:
        self.start_timing()
        return self._is_overdue

    def end_job(self, absent: str) -> NoReturn:
        self._say(f"has waited in vain for {absent} to call {self._call}, and hang_timeout ends the job")
        ulfm.leave_job(self._mpi)

    def _watch(self) -> None:
        # Ticks, not the clock: a job that the scheduler suspends as a whole has not hung.
        tick, waited = min(self._timeout / 10, 1.0) or 1.0, 0.0
        notice = _SECONDS_TO_NOTICE if self._rank < 2 else _SECONDS_TO_NOTICE_ELSEWHERE
        while not self._is_over.wait(tick):
            waited += tick
            if 0 < self._timeout <= waited:
                self._is_overdue = True
                # The main thread can name the absent ranks, unless it is held up inside MPI.
                if not self._is_over.wait(3 * absent_ranks.ROLL_CALL_SECONDS):
                    self.end_job("the other ranks")
            elif waited - tick < notice <= waited:
                self._say(f"has waited {notice:g} s for the others to call {self._call}, and goes on waiting")

    def _say(self, news: str) -> None:
        who = f"Rank {self._rank} on {socket.gethostname()}"
        print(f"{who} {news}. Every rank has to call it.", file=sys.stderr, flush=True)

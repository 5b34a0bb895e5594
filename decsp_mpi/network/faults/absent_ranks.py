"""Noticing that a call which every rank must make cannot begin, because a rank will not come.

The ranks of a call keep a private communicator, their channel. Each later call begins with an empty message
round the ring of its ranks. A rank that is ending listens until all are, and such a message shows that the
call can never begin. A correct program thus leaves no message unreceived, and its own traffic is untouched.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

_POLL_SECONDS = 0.001
_PROMPT_SECONDS = 0.002  # in which ranks that are in step all come. A sleep would cost a short run more.
_ROLL_CALL_TAG = 32749  # Any rare one that every MPI allows.
ROLL_CALL_SECONDS = 1.0  # A rank that is waiting answers within a few polls.

_channels: list[Any] = []


def open_channel(mpi: ModuleType, comm: Any) -> None:
    """Every rank of `comm` calls this, at the start of a call."""
    if comm.Get_size() > 1 and not _find_channel(mpi, comm):
        _channels.append(comm.Dup())


@contextmanager
def announcing_call(mpi: ModuleType, comm: Any) -> Iterator[None]:
    """Every rank of `comm` enters this, and then waits for the others."""
    requests = []
    if comm.Get_size() > 1 and (found := _find_channel(mpi, comm)):
        (channel, ranks), own = found, comm.Get_rank()
        with _revoking_on_failure(mpi):
            requests.append(channel.Isend(b"", ranks[(own + 1) % len(ranks)]))
            requests.append(channel.Irecv(bytearray(), ranks[own - 1]))
    yield
    with _revoking_on_failure(mpi):
        mpi.Request.Waitall(requests)


def find_absent_ranks(mpi: ModuleType, comm: Any, is_overdue: Callable[[], bool]) -> list[int]:
    """Wait for all ranks of `comm`. If one of them runs out of time, name those that have not come.

    The roll call goes over the user's own communicator, so the job must then end.
    """
    meeting, message = _Meeting(mpi, comm, stays=True), mpi.Status()
    prompt = time.monotonic() + _PROMPT_SECONDS
    while not meeting.is_complete():
        if time.monotonic() < prompt:
            continue
        if is_overdue() or (comm.Iprobe(tag=_ROLL_CALL_TAG, status=message) and not message.Get_count()):
            break
        time.sleep(_POLL_SECONDS)
    else:
        return []
    absent = set(range(comm.Get_size())) - {comm.Get_rank()}
    answers = {rank: comm.Irecv(bytearray(), rank, _ROLL_CALL_TAG) for rank in absent}
    for rank in absent:
        comm.Isend(b"", rank, _ROLL_CALL_TAG).Free()
    deadline = time.monotonic() + ROLL_CALL_SECONDS
    while absent and time.monotonic() < deadline:
        absent = {rank for rank in absent if not answers[rank].Test()}
        time.sleep(_POLL_SECONDS)
    while not (absent or meeting.is_complete()):  # The last rank has come just in time.
        time.sleep(_POLL_SECONDS)
    numbers = _translated(comm, mpi.COMM_WORLD)
    return sorted(numbers[rank] for rank in absent)


def find_waiting_rank(mpi: ModuleType, seconds: float) -> int | None:
    """A rank of `COMM_WORLD` that has begun a call without this one. None once all ranks are ending."""
    deadline, message = time.monotonic() + seconds, mpi.Status()
    with _revoking_on_failure(mpi):
        barriers = [channel.Ibarrier() for channel in _channels]
        while not mpi.Request.Testall(barriers) and time.monotonic() < deadline:
            for channel in _channels:
                if channel.Iprobe(status=message):
                    return _translated(channel, mpi.COMM_WORLD)[message.Get_source()]
            time.sleep(_POLL_SECONDS)
    return None


def all_are_leaving(mpi: ModuleType, seconds: float) -> bool:
    """Whether every rank of the job asks this in time."""
    meeting, deadline = _Meeting(mpi, mpi.COMM_WORLD, stays=False), time.monotonic() + seconds
    while not (is_complete := meeting.is_complete()) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return is_complete and not meeting.some_rank_stays[0]


def revoke_channels() -> None:
    """Under fault tolerance, where a dead rank could make the others listen for ever."""
    for channel in _channels:
        if not channel.Is_revoked():
            channel.Revoke()


class _Meeting:
    """A barrier on the user's communicator. A rank that leaves may meet one that begins a call."""

    def __init__(self, mpi: ModuleType, comm: Any, stays: bool) -> None:
        self.some_rank_stays = bytearray([stays])
        self.is_complete = comm.Iallreduce(mpi.IN_PLACE, (self.some_rank_stays, mpi.BYTE), mpi.BOR).Test


@contextmanager
def _revoking_on_failure(mpi: ModuleType) -> Iterator[None]:
    try:
        yield
    except mpi.Exception:
        revoke_channels()


def _find_channel(mpi: ModuleType, comm: Any) -> tuple[Any, list[int]] | None:
    """The first that holds all ranks of `comm`, and their numbers in it. They all find the same."""
    for channel in _channels:
        if mpi.UNDEFINED not in (ranks := _translated(comm, channel)):
            return channel, ranks
    return None


def _translated(comm: Any, other: Any) -> list[int]:
    groups = comm.Get_group(), other.Get_group()
    ranks = groups[0].Translate_ranks(range(comm.Get_size()), groups[1])
    for group in groups:
        group.Free()
    return ranks

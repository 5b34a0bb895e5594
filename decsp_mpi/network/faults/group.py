"""The living ranks of a run: their communicator, and how they agree on a new one when some have died.

Open MPI 5.0 crashes on every rank if one dies while a communicator is being made, `Shrink` included. Deaths
come in bursts, so the communicators are made ahead, and the survivors renumber themselves on those.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import Any, NoReturn, TypeVar

from decsp_mpi.errors import InputError
from decsp_mpi.network.faults import ulfm
from decsp_mpi.network.messages.control_meter import EVERYONE, ControlMeter

T = TypeVar("T")

_MOST_STOCKED = 8  # regroupings. Any further one shrinks.
_BITS = 30  # that one agreement carries
_HEALTHY, _DONE, _STOCKED = 1, 2, 1 << (_BITS - 1)


class Group:
    """`comm` is a private copy of the caller's communicator. Under fault tolerance it omits dead ranks."""

    def __init__(self, mpi: ModuleType, original: Any, meter: ControlMeter) -> None:
        self.mpi, self._original, self._meter = mpi, original, meter
        self.is_tolerant = ulfm.is_on(mpi)
        self.survives = False  # whether every rank answers a failed call with `regroup`
        self._agreeing = self._living_ranks() if self.is_tolerant else original.Dup()
        self._made, self._spares, self._dependents = [self._agreeing], list[Any](), list[Any]()
        self._adopt(self._agreeing)

    @property
    def lost(self) -> list[int]:
        """The dead ranks, by their numbers in the caller's communicator."""
        return sorted(set(range(self._original.Get_size())) - set(self.members))

    @contextmanager
    def owning(self, dependent: T) -> Iterator[T]:
        """For an object with a communicator of its own, which it can `revoke` and `close`.

        After a failed call it stays open, since MPI may still write to its buffers.
        """
        self._dependents.append(dependent)
        has_failed = False
        try:
            yield dependent
        except BaseException as error:
            has_failed = self.is_tolerant and not isinstance(error, InputError)
            raise
        finally:
            if not has_failed:
                self._dependents.pop().close()

    def close(self) -> None:
        for comm in self._made:
            comm.Free()

    def revoke(self) -> None:
        """Make every rank's calls fail, so that none waits for this one."""
        self.comm.Revoke()
        for dependent in self._dependents:
            dependent.revoke()

    def prepare_for_deaths(self) -> None:
        # Across hosts, Open MPI learns of a death only from a connection that closes. So open them all.
        for shift in range(1, self.size):
            self._meter.waiting_for = source = (self.rank - shift) % self.size
            self.comm.Sendrecv(b"", (self.rank + shift) % self.size, recvbuf=bytearray(), source=source)
            self._meter.transfers += 1
        self._meter.waiting_for = None
        self._spares = [self._agreeing.Dup() for _ in range(2 * min(self._agreeing.size, _MOST_STOCKED))]
        self._made += self._spares

    def regroup(self, is_done: bool) -> bool:
        """Go on with the living ranks, renumbered in their order. Returns whether all of them are done."""
        votes = self._vote(_HEALTHY | _DONE * is_done)
        if not votes & _HEALTHY:  # That rank has said why.
            self._leave()
        return bool(votes & _DONE)

    def fail(self) -> NoReturn:
        """Under fault tolerance, leave in a way that the others do not take for a death."""
        self.revoke()
        if self.survives:
            self._vote(0)
        self._leave()

    def _living_ranks(self) -> Any:
        with suppress(self.mpi.Exception):
            self._original.Barrier()  # Unlike `Shrink`, it ends when a rank that will not come revokes it.
        if self._original.Is_revoked():
            raise RuntimeError("another rank has failed, which ends the job")
        return self._original.Shrink()

    def _adopt(self, comm: Any) -> None:
        self.comm, self.rank, self.size = comm, int(comm.Get_rank()), int(comm.Get_size())
        self.members: Sequence[int] = range(self.size)  # each rank's number in the caller's communicator
        if self.size < self._original.Get_size():
            self.members = comm.Get_group().Translate_ranks(self.members, self._original.Get_group())

    def _vote(self, vote: int) -> int:
        """The bits that all living ranks have set. They become the group."""
        self._meter.waiting_for = EVERYONE
        votes = self._agree(lambda: vote | _STOCKED * bool(self._spares))
        if votes & _STOCKED:
            living = []
            for first in range(0, self._agreeing.size, _BITS):
                ranks = range(first, min(first + _BITS, self._agreeing.size))
                mask = self._agree(partial(self._alive, ranks))
                living += [rank for bit, rank in enumerate(ranks) if mask >> bit & 1]
            self._adopt(_Renumbered(self._spares.pop(), self._spares.pop(), living))
        else:
            self._agreeing, self._spares = self._agreeing.Shrink(), []
            self._made.append(self._agreeing)
            self._adopt(self._agreeing)
        self._meter.waiting_for = None
        return votes

    def _agree(self, bits: Callable[[], int]) -> int:
        while True:
            self._agreeing.Ack_failed()
            with suppress(self.mpi.Exception):  # on all ranks alike, until each knows of every death
                return self._agreeing.Agree(bits())

    def _alive(self, ranks: range) -> int:
        dead = self._agreeing.Get_failed().Translate_ranks(None, self._agreeing.Get_group())
        return sum(1 << bit for bit, rank in enumerate(ranks) if rank not in dead)

    def _leave(self) -> NoReturn:
        ulfm.flush_output()
        ulfm.interrupt_job(self.mpi)
        ulfm.leave_job(self.mpi)


class _Renumbered:
    """The `living` ranks of `comm`, numbered from 0, for point-to-point calls. `twin` serves as its copy."""

    def __init__(self, comm: Any, twin: Any, living: list[int]) -> None:
        self._comm, self._twin, self._living = comm, twin, living
        self.Revoke, self.Is_revoked = comm.Revoke, comm.Is_revoked
        self.Send, self.Isend, self.Recv, self.Irecv, self.Recv_init = (
            partial(self._with_peer, call)
            for call in (comm.Send, comm.Isend, comm.Recv, comm.Irecv, comm.Recv_init)
        )

    def Get_rank(self) -> int:
        return self._living.index(self._comm.Get_rank())

    def Get_size(self) -> int:
        return len(self._living)

    def Get_group(self) -> Any:
        return self._comm.Get_group().Incl(self._living)

    def Dup(self) -> _Renumbered:
        return _Renumbered(self._twin, None, self._living)

    def Free(self) -> None:
        """The `Group` does that."""

    def _with_peer(self, call: Callable[..., Any], buffer: Any, peer: int, *rest: Any) -> Any:
        return call(buffer, self._living[peer], *rest)

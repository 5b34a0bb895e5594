"""How the living ranks agree on who they are, and get a communicator of their own.

Open MPI 5.0 crashes on every rank if one dies while a communicator is being made, `Shrink` included. Deaths
come in bursts, so the communicators are made ahead, and the survivors renumber themselves on those.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

_MOST_STOCKED = 8  # regroupings. Any further one shrinks.
_BITS = 30  # that one agreement carries
_STOCKED = 1 << (_BITS - 1)


class Regrouper:
    """It owns `comm`, and all that it hands out."""

    def __init__(self, mpi: ModuleType, comm: Any) -> None:
        self._mpi, self._comm = mpi, comm
        self._made, self._spares = [comm], list[Any]()

    def stock(self) -> None:
        self._spares = [self._comm.Dup() for _ in range(2 * min(self._comm.Get_size(), _MOST_STOCKED))]
        self._made += self._spares

    def regroup(self, vote: int) -> tuple[int, Any]:
        """The bits that all living ranks have set in their `vote`, and their communicator."""
        votes = self._agree(lambda: vote | _STOCKED * bool(self._spares))
        if not votes & _STOCKED:
            self._comm, self._spares = self._comm.Shrink(), []
            self._made.append(self._comm)
            return votes, self._comm
        living = []
        for first in range(0, self._comm.Get_size(), _BITS):
            ranks = range(first, min(first + _BITS, self._comm.Get_size()))
            mask = self._agree(partial(self._alive, ranks))
            living += [rank for bit, rank in enumerate(ranks) if mask >> bit & 1]
        return votes, Renumbered(self._spares.pop(), self._spares.pop(), living)

    def close(self) -> None:
        for comm in self._made:
            comm.Free()

    def _agree(self, bits: Callable[[], int]) -> int:
        while True:
            self._comm.Ack_failed()
            with suppress(self._mpi.Exception):  # on all ranks alike, until each knows of every death
                return self._comm.Agree(bits())

    def _alive(self, ranks: range) -> int:
        dead = self._comm.Get_failed().Translate_ranks(None, self._comm.Get_group())
        return sum(1 << bit for bit, rank in enumerate(ranks) if rank not in dead)


class Renumbered:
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

    def Dup(self) -> Renumbered:
        return Renumbered(self._twin, None, self._living)

    def Free(self) -> None:
        """The `Regrouper` does that."""

    def _with_peer(self, call: Callable[..., Any], buffer: Any, peer: int, *rest: Any) -> Any:
        return call(buffer, self._living[peer], *rest)

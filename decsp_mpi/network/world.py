"""Control traffic: reductions, broadcasts and gathers, counted apart from a method's messages."""

from __future__ import annotations

import pickle
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi.errors import InputError
from decsp_mpi.network import tolerance
from decsp_mpi.network.graph import Graph
from decsp_mpi.network.launcher import start_mpi
from decsp_mpi.network.regroup import Regrouper

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")
Function = Callable[[np.ndarray], np.ndarray]

LARGEST_MESSAGE = 1 << 30  # Open MPI has no counts beyond 2^31 - 1.
EVERYONE = -2  # whom a rank waits for while it regroups
_HEALTHY, _DONE = 1, 2


class World:
    """All the ranks of a run, on a private copy of the caller's communicator.

    Reductions follow a binomial tree in rank order, until `keep_to` puts them on a graph's own edges. MPI's
    own choose an order from the host layout, which would make step sizes, and so every iterate, depend on
    where the ranks run; and their bytes cannot be counted.

    As a context manager it ends the whole job on an exception, because the other ranks would wait for ever.
    An `InputError` passes through: raise it on all ranks alike, or inside `sharing_errors`.

    Under an MPI with fault tolerance it holds only the living ranks, and can `regroup` when more die.
    """

    def __init__(self, comm: Intracomm | None = None) -> None:
        self.mpi = start_mpi()
        self.bytes_sent: Counter[str] = Counter()  # by purpose
        self.purpose = "setup"
        self.transfers = 0
        self.waiting_for: int | None = None
        self.is_tolerant = tolerance.is_on(self.mpi)
        self.survives = False  # whether every rank answers a failed call with `regroup`
        self._dependents: list[Any] = []
        self._original = self.mpi.COMM_WORLD if comm is None else comm
        self._adopt(self._living_ranks() if self.is_tolerant else self._original.Dup())
        self._regrouper = Regrouper(self.mpi, self.comm)

    def __enter__(self) -> World:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is not None and not isinstance(error, InputError):
            self.abort(error)
        self.close()

    @property
    def lost(self) -> list[int]:
        """The dead ranks, by their numbers in the caller's communicator."""
        return sorted(set(range(self._original.Get_size())) - set(self.members))

    def abort(self, error: BaseException) -> None:
        """End the job with this rank's traceback. A lone rank returns, so that its caller can raise."""
        if self.size > 1:
            from decsp_mpi.network.exits import prepare_abort

            prepare_abort(error)
            report = "".join(traceback.format_exception(error))
            print(
                f"Rank {self.members[self.rank]} failed, which ends the job.\n{report}",
                file=sys.stderr,
                flush=True,
            )
            if self.is_tolerant:
                self.revoke()
                if self.survives:
                    self._agree(0)
                self._leave()
            self.comm.Abort(1)

    @contextmanager
    def owning(self, dependent: T) -> Iterator[T]:
        """For an object with a communicator of its own, `comm`, which `revoke` must reach too.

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
        self._regrouper.close()

    def revoke(self) -> None:
        """Make every rank's calls fail, so that none waits for this one."""
        self.comm.Revoke()
        for dependent in self._dependents:
            if isinstance(dependent, World):
                dependent.revoke()
            elif not dependent.comm.Is_revoked():
                dependent.comm.Revoke()

    def regroup(self, is_done: bool) -> bool:
        """Go on with the living ranks, renumbered in their order. Returns whether all of them are done."""
        votes = self._agree(_HEALTHY | _DONE * is_done)
        if not votes & _HEALTHY:  # That rank has said why.
            self._leave()
        return bool(votes & _DONE)

    def prepare_for_deaths(self) -> None:
        # Across hosts, Open MPI learns of a death only from a connection that closes. So open them all.
        for shift in range(1, self.size):
            self.waiting_for = source = (self.rank - shift) % self.size
            self.comm.Sendrecv(b"", (self.rank + shift) % self.size, recvbuf=bytearray(), source=source)
            self.transfers += 1
        self.waiting_for = None
        self._regrouper.stock()

    def keep_to(self, graph: Graph) -> None:
        self.parent, self.children = graph.parent, list(graph.children)

    def reduce(self, values: ArrayLike, combine: np.ufunc = np.add) -> np.ndarray:
        """Every rank's float64 `values`, combined. Only the root's return value is complete."""
        total = np.array(values, dtype=np.float64, order="C")
        for child in self.children:
            part = self.receive_into(np.empty(total.shape), child)
            with np.errstate(all="ignore"):
                combine(total, part, out=total)
        if not self.is_root:
            self.send_array(total, self.parent)
        return total

    def broadcast(self, array: np.ndarray) -> np.ndarray:
        """Overwrite `array` with the root's."""
        if not self.is_root:
            self.receive_into(array, self.parent)
        for child in reversed(self.children):
            self.send_array(array, child)
        return array

    def sum(self, values: ArrayLike) -> np.ndarray:
        return self.broadcast(self.reduce(values))

    def mean(self, values: ArrayLike) -> np.ndarray:
        return self.sum(values) / self.size

    def max(self, values: ArrayLike) -> np.ndarray:
        return self.broadcast(self.reduce(values, np.maximum))

    def min(self, values: ArrayLike) -> np.ndarray:
        return self.broadcast(self.reduce(values, np.minimum))

    def any(self, flag: bool) -> bool:
        """Whether it holds on some rank, for one byte an edge each way."""
        byte = np.empty(1, np.bool_)
        byte[0] = any([flag, *(self.receive_into(byte, child)[0] for child in self.children)])
        if not self.is_root:
            self.send_array(byte, self.parent)
        return bool(self.broadcast(byte)[0])

    def barrier(self) -> None:
        self.sum([])

    def share(self, value: T) -> T:
        """The root's `value`, on every rank."""
        if not self.is_root:
            value = self.receive(self.parent)
        for child in reversed(self.children):
            self.send(value, child)
        return value

    def merge(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Every rank's `value`, combined along the tree, on every rank."""
        return self.share(self._fold(value, combine))

    def any_value(self, value: T) -> T:
        """Some rank's `value` that is neither None nor empty, if there is one. All ranks get the same."""
        return self.merge(value, lambda first, second: first or second)

    def gather(self, value: T) -> list[T]:
        """Every rank's `value` on the root, and an empty list elsewhere."""
        values = self._fold({self.rank: value}, lambda first, second: first | second)
        return [values[rank] for rank in range(self.size)] if self.is_root else []

    def drive_from_root(self, plan: Callable[[Function], T], local: Function, size: int) -> T:
        """Run `plan(mean)` on the root, where `mean(z)` is the mean over all ranks of `local(z)`.

        The other ranks only serve, so no rounding can make them take another branch. All get the outcome.
        """
        request = np.zeros(size + 1)  # z, then 1 while there is more to do

        def mean(z: np.ndarray) -> np.ndarray:
            request[:] = np.append(z, 1)
            return self.reduce(local(self.broadcast(request)[:-1])) / self.size

        outcome: Any = None
        if self.is_root:
            outcome = plan(mean)
            self.broadcast(np.zeros(size + 1))
        else:
            while self.broadcast(request)[-1]:
                self.reduce(local(request[:-1]))
        return self.share(outcome)

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Raise the lowest rank's `InputError` on every rank. The block must not communicate."""
        message = None
        try:
            yield
        except InputError as error:
            message = str(error)
        if self.any(message is not None):
            raise InputError(self.merge((message is None, self.rank, message), min)[2])

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on the root alone. Every rank gets its value, or its `InputError`."""
        with self.sharing_errors():
            value: Any = action() if self.is_root else None
        return self.share(value)

    def collect(self, value: T) -> Iterator[T]:
        """Every rank's `value` on the root, one at a time. Every rank must exhaust the iterator."""
        if self.is_root:
            yield value
            for source in range(1, self.size):
                self.send_array(np.empty(0), source)  # Unasked, they would all pile up in the root's memory.
                yield self.receive(source)
        else:
            self.receive_into(np.empty(0), 0)
            self.send(value, 0)

    def send(self, value: object, destination: int) -> None:
        packed = np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)
        self.send_array(np.array([packed.size], np.int64), destination)
        self.send_array(packed, destination)

    def receive(self, source: int) -> Any:
        size = self.receive_into(np.empty(1, np.int64), source)[0]
        return pickle.loads(self.receive_into(np.empty(size, np.uint8), source).data)

    def send_array(self, array: np.ndarray, destination: int) -> None:
        self.waiting_for = destination
        for piece in _pieces(array):
            self.comm.Send((piece, self.mpi.BYTE), destination)
            self.bytes_sent[self.purpose] += piece.nbytes
            self.transfers += 1
        self.waiting_for = None

    def receive_into(self, array: np.ndarray, source: int) -> np.ndarray:
        self.waiting_for = source
        for piece in _pieces(array):
            self.comm.Recv((piece, self.mpi.BYTE), source)
            self.transfers += 1
        self.waiting_for = None
        return array

    def _living_ranks(self) -> Any:
        with suppress(self.mpi.Exception):
            self._original.Barrier()  # Unlike `Shrink`, it ends when a rank that will not come revokes it.
        if self._original.Is_revoked():
            raise RuntimeError("another rank has failed, which ends the job")
        return self._original.Shrink()

    def _adopt(self, comm: Any) -> None:
        self.comm: Any = comm
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        self.is_root = self.rank == 0
        self.members: Sequence[int] = range(self.size)  # each rank's number in the caller's communicator
        if self.size < self._original.Get_size():
            self.members = comm.Get_group().Translate_ranks(self.members, self._original.Get_group())

        span = self.rank & -self.rank or self.size
        self.parent = self.rank - span
        strides = (1 << level for level in range(self.size.bit_length()))
        self.children = [self.rank + s for s in strides if s < span and self.rank + s < self.size]

    def _agree(self, vote: int) -> int:
        """The bits that all living ranks have set."""
        self.waiting_for = EVERYONE
        votes, comm = self._regrouper.regroup(vote)
        self._adopt(comm)
        self.waiting_for = None
        return votes

    def _leave(self) -> None:
        from decsp_mpi.network.exits import flush_output

        flush_output()
        tolerance.interrupt_job(self.mpi)
        tolerance.leave_job(self.mpi)

    def _fold(self, value: T, combine: Callable[[T, T], T]) -> T:
        for child in self.children:
            value = combine(value, self.receive(child))
        if not self.is_root:
            self.send(value, self.parent)
        return value


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    if not array.flags.c_contiguous:
        raise ValueError("only contiguous arrays can travel")
    if array.nbytes <= LARGEST_MESSAGE:
        return [array]
    raw = array.reshape(-1).view(np.uint8)
    return [raw[start : start + LARGEST_MESSAGE] for start in range(0, raw.size, LARGEST_MESSAGE)]

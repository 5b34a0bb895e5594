"""Control traffic: reductions, broadcasts and gathers, counted apart from a method's messages."""

from __future__ import annotations

import pickle
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi.errors import InputError
from decsp_mpi.network.launcher import start_mpi

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")
Function = Callable[[np.ndarray], np.ndarray]

_LARGEST_MESSAGE = 1 << 30  # Open MPI has no counts beyond 2^31 - 1.


class World:
    """All the ranks of a run, on a private copy of the caller's communicator.

    Reductions follow one fixed binomial tree. MPI's own choose an order from the host layout, which would
    make step sizes, and so every iterate, depend on where the ranks run; and their bytes cannot be counted.

    As a context manager it ends the whole job on an exception, because the other ranks would wait for ever.
    An `InputError` passes through: raise it on all ranks alike, or inside `together`.
    """

    def __init__(self, comm: Intracomm | None = None) -> None:
        self.mpi = start_mpi()
        self.comm = (self.mpi.COMM_WORLD if comm is None else comm).Dup()
        self.rank: int = self.comm.Get_rank()
        self.size: int = self.comm.Get_size()
        self.is_root = self.rank == 0
        self.bytes_sent: Counter[str] = Counter()  # by purpose
        self.purpose = "setup"
        self.transfers = 0
        self.waiting_for: int | None = None

        span = self.rank & -self.rank or self.size
        self._parent = self.rank - span
        strides = (1 << level for level in range(self.size.bit_length()))
        self._children = [self.rank + s for s in strides if s < span and self.rank + s < self.size]

    def __enter__(self) -> World:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is not None and not isinstance(error, InputError):
            self.abort(error)
        self.comm.Free()

    def abort(self, error: BaseException) -> None:
        """End the job with this rank's traceback. A lone rank returns, so that its caller can raise."""
        if self.size > 1:
            report = "".join(traceback.format_exception(error))
            print(f"Rank {self.rank} failed, which ends the job.\n{report}", file=sys.stderr, flush=True)
            self.comm.Abort(1)

    def reduce(self, values: ArrayLike, combine: np.ufunc = np.add) -> np.ndarray:
        """Every rank's float64 `values`, combined. Only the root's return value is complete."""
        total = np.array(values, dtype=np.float64, order="C")
        part = np.empty_like(total)
        for child in self._children:
            self.receive_into(part, child)
            with np.errstate(all="ignore"):
                combine(total, part, out=total)
        if not self.is_root:
            self.send_array(total, self._parent)
        return total

    def broadcast(self, array: np.ndarray) -> np.ndarray:
        """Overwrite `array` with the root's."""
        if not self.is_root:
            self.receive_into(array, self._parent)
        for child in reversed(self._children):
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

    def barrier(self) -> None:
        self.sum([])

    def share(self, value: T) -> T:
        """The root's `value`, on every rank."""
        if not self.is_root:
            value = self.receive(self._parent)
        for child in reversed(self._children):
            self.send(value, child)
        return value

    def merge(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Every rank's `value`, combined in rank order, on every rank."""
        return self.share(self._fold(value, combine))

    def gather(self, value: T) -> list[T]:
        """Every rank's `value` on the root, and an empty list elsewhere."""
        values = self._fold([value], list.__add__)
        return values if self.is_root else []

    def lead(self, plan: Callable[[Function], T], local: Function, size: int) -> T:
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
    def together(self) -> Iterator[None]:
        """Raise the lowest rank's `InputError` on every rank. The block must not communicate."""
        message = ""
        try:
            yield
        except InputError as error:
            message = str(error)
        if message := self.merge(message, lambda first, second: first or second):
            raise InputError(message)

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on the root alone. Every rank gets its value, or its `InputError`."""
        with self.together():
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
            self.comm.Send(piece, destination)
            self.bytes_sent[self.purpose] += piece.size
            self.transfers += 1
        self.waiting_for = None

    def receive_into(self, array: np.ndarray, source: int) -> np.ndarray:
        self.waiting_for = source
        for piece in _pieces(array):
            self.comm.Recv(piece, source)
            self.transfers += 1
        self.waiting_for = None
        return array

    def _fold(self, value: T, combine: Callable[[T, T], T]) -> T:
        for child in self._children:
            value = combine(value, self.receive(child))
        if not self.is_root:
            self.send(value, self._parent)
        return value


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    if not array.flags.c_contiguous:
        raise ValueError("only contiguous arrays can travel")
    raw = array.reshape(-1).view(np.uint8)
    return [raw[start : start + _LARGEST_MESSAGE] for start in range(0, raw.size or 1, _LARGEST_MESSAGE)]

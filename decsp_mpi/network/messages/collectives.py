"""Reductions, broadcasts and gathers over all ranks of a run, along a tree and with every byte counted."""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi.errors import InputError
from decsp_mpi.network.faults.abort import abort_job
from decsp_mpi.network.faults.group import Group
from decsp_mpi.network.graphs.named import Branch, binomial_depth
from decsp_mpi.network.launching.mpi_init import start_mpi
from decsp_mpi.network.messages.control_meter import ControlMeter

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")

LARGEST_MESSAGE = 1 << 30  # Open MPI has no counts beyond 2^31 - 1.


class World:
    """The collectives of a `group` of ranks, whose bytes go on the `meter`.

    Reductions follow a binomial tree in rank order, until `keep_to` puts them on a graph's own edges. MPI's
    own choose an order from the host layout, which would make step sizes, and so every iterate, depend on
    where the ranks run; and their bytes cannot be counted.

    As a context manager it ends the whole job on an exception, because the other ranks would wait for ever.
    An `InputError` passes through: raise it on all ranks alike, or inside `sharing_errors`.
    """

    def __init__(self, comm: Intracomm | None = None) -> None:
        self.mpi, self.meter = start_mpi(), ControlMeter()
        self.group = Group(self.mpi, self.mpi.COMM_WORLD if comm is None else comm, self.meter)
        self.follow_group()

    def __enter__(self) -> World:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is not None and not isinstance(error, InputError):
            abort_job(self.group, error)
        self.group.close()

    def follow_group(self) -> None:
        """Take up the group's numbering, which changes when it regroups."""
        self.comm, self.rank, self.size = self.group.comm, self.group.rank, self.group.size
        self.is_root, span = self.rank == 0, self.rank & -self.rank or self.size
        strides = (1 << level for level in range(self.size.bit_length()))
        self.parent = self.rank - span
        self.children = [self.rank + s for s in strides if s < span and self.rank + s < self.size]
        self.depth = binomial_depth(self.size)

    def keep_to(self, branch: Branch) -> None:
        self.parent, self.children, self.depth = branch.parent, list(branch.children), branch.depth

    def count_pass(self) -> None:
        """Messages have gone once up the tree, or once down."""
        self.meter.count_hops(self.depth)

    def reduce(self, values: ArrayLike, combine: np.ufunc = np.add) -> np.ndarray:
        """Every rank's float64 `values`, combined. Only the root's return value is complete."""
        total = np.array(values, dtype=np.float64, order="C")
        for child in self.children:
            part = self.receive_into(np.empty(total.shape), child)
            with np.errstate(all="ignore"):
                combine(total, part, out=total)
        if not self.is_root:
            self.send_array(total, self.parent)
        self.count_pass()
        return total

    def broadcast(self, array: np.ndarray) -> np.ndarray:
        """Overwrite `array` with the root's."""
        if not self.is_root:
            self.receive_into(array, self.parent)
        for child in reversed(self.children):
            self.send_array(array, child)
        self.count_pass()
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
        self.count_pass()
        return bool(self.broadcast(byte)[0])

    def agrees_on(self, data: bytes | memoryview) -> bool:
        """Whether all ranks hold the same bytes, as far as their CRC-32 can tell."""
        checksum = zlib.crc32(data)
        highest, minus_lowest = self.max([checksum, -checksum])
        return highest == -minus_lowest

    def barrier(self) -> None:
        self.sum([])

    def share(self, value: T) -> T:
        """The root's `value`, on every rank."""
        if not self.is_root:
            value = self.receive(self.parent)
        for child in reversed(self.children):
            self.send(value, child)
        self.count_pass()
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
        self.meter.waiting_for = destination
        for piece in _pieces(array):
            self.comm.Send((piece, self.mpi.BYTE), destination)
            self.meter.bytes_sent[self.meter.purpose] += piece.nbytes
            self.meter.transfers += 1
        self.meter.waiting_for = None

    def receive_into(self, array: np.ndarray, source: int) -> np.ndarray:
        self.meter.waiting_for = source
        for piece in _pieces(array):
            self.comm.Recv((piece, self.mpi.BYTE), source)
            self.meter.transfers += 1
        self.meter.waiting_for = None
        return array

    def receive_bytes(self, most: int, source: int) -> np.ndarray:
        """A message of any length up to `most`. Beyond the LARGEST_MESSAGE, it must have just that length."""
        if most > LARGEST_MESSAGE:
            return self.receive_into(np.empty(most, np.uint8), source)
        self.meter.waiting_for, inbox, status = source, np.empty(most, np.uint8), self.mpi.Status()
        self.comm.Recv(inbox, source, 0, status)
        self.meter.waiting_for, self.meter.transfers = None, self.meter.transfers + 1
        return inbox[: status.count]

    def _fold(self, value: T, combine: Callable[[T, T], T]) -> T:
        for child in self.children:
            value = combine(value, self.receive(child))
        if not self.is_root:
            self.send(value, self.parent)
        self.count_pass()
        return value


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    if not array.flags.c_contiguous:
        raise ValueError("only contiguous arrays can travel")
    if array.nbytes <= LARGEST_MESSAGE:
        return [array]
    raw = array.reshape(-1).view(np.uint8)
    return [raw[start : start + LARGEST_MESSAGE] for start in range(0, raw.size, LARGEST_MESSAGE)]

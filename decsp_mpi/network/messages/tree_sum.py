"""Sums along the tree in few bytes. Rounds and readings differ only in their coding."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from decsp_mpi.network.messages.collectives import LARGEST_MESSAGE, World

T = TypeVar("T")
Function = Callable[[np.ndarray], np.ndarray]

_LEVELS = 127
_DOUBLE, _BITS = struct.Struct("<d"), struct.Struct("<Q")
_SHORT_SHIFT = 47  # A short number keeps the exponent of a double, and five bits of its fraction.


class Tree(Protocol):
    """A node's edges in a spanning tree: the `World` for control traffic, or a `TreeLink` for rounds."""

    @property
    def is_root(self) -> bool: ...
    @property
    def parent(self) -> int: ...
    @property
    def children(self) -> list[int]: ...

    def send_array(self, array: np.ndarray, destination: int) -> None: ...
    def receive_bytes(self, most: int, source: int) -> np.ndarray: ...
    def count_pass(self) -> None: ...


class Coding(Protocol):
    """Both ends of an edge hold an estimate of what it carries, and a message brings both up to date."""

    capacity: int  # bytes

    def pack(self, value: np.ndarray, held: np.ndarray) -> np.ndarray: ...
    def unpack(self, message: np.ndarray, held: np.ndarray) -> None: ...


def add_up(tree: Tree, vector: np.ndarray, held: np.ndarray, coding: Coding) -> np.ndarray:
    """The sum over this node's subtree. Row 0 of `held` is for its parent, and the rest for its children."""
    below: Any = None
    for row, child in enumerate(tree.children, 1):
        coding.unpack(tree.receive_bytes(coding.capacity, child), part := held[row])
        below = part if below is None else below + part
    subtree = vector if below is None else vector + below
    if not tree.is_root:
        tree.send_array(coding.pack(subtree, held[0]), tree.parent)
    tree.count_pass()
    return subtree


def pass_down(tree: Tree, message: np.ndarray | None, capacity: int) -> np.ndarray:
    """The bytes of the root's `message`, on every node."""
    if not tree.is_root:
        message = tree.receive_bytes(capacity, tree.parent)
    assert message is not None
    for child in reversed(tree.children):
        tree.send_array(message, child)
    tree.count_pass()
    return message


def total(world: World, vector: np.ndarray, coding: Coding | None = None) -> np.ndarray:
    """The sum over the nodes, by default to seven digits in each entry. Only the root's is complete."""
    return running_total(world, vector, np.zeros((1 + len(world.children), vector.size)), coding)[0]


def running_total(
    world: World, vector: np.ndarray, earlier: np.ndarray, coding: Coding | None = None
) -> np.ndarray:
    """A sum in which only the change since an `earlier` one travels, so that rounding never adds up.

    Row 0 is the sum over this node's subtree, exactly as its parent now has it. The other rows are its
    children's. So row 0 less the others is this node's share, and all shares add up to the root's row 0.
    """
    totals = earlier.copy()
    subtree = add_up(world, vector, totals, coding or _SingleChanges(vector.size))
    if world.is_root:
        totals[0] = subtree
    return totals


def spread(world: World, vector: np.ndarray, coding: Coding | None = None) -> np.ndarray:
    """The root's vector, by default to seven digits in each entry, with the same bits on every rank."""
    return _from_root(world, vector, coding or _SingleChanges(vector.size))


def mean_profile(world: World, vector: np.ndarray, evenness: float) -> np.ndarray:
    """The mean of vectors with no negative entry, to a few percent, with the same bits on every rank.

    A vector whose entries lie within the factor `evenness` of each other travels as its largest alone.
    """
    coding, held = _Profile(vector.size, evenness), np.zeros((1 + len(world.children), vector.size))
    return _from_root(world, add_up(world, vector, held, coding) / world.size, coding)


def to_short(size: float) -> int:
    """A number of 0 or more in two bytes, to within 2%. NaN becomes infinite."""
    bits = _BITS.unpack(_DOUBLE.pack(abs(size) if size == size else math.inf))[0]
    return (bits + (1 << _SHORT_SHIFT - 1)) >> _SHORT_SHIFT


def from_short(short: int) -> float:
    return _DOUBLE.unpack(_BITS.pack(short << _SHORT_SHIFT))[0]


def drive_from_root(world: World, plan: Callable[[Function], T], local: Function, size: int) -> T | None:
    """Run `plan(mean)` on the root, where `mean(v)` is the ranks' mean of a `local(v)` that maps 0 to 0."""
    return serve_root(world, plan, lambda vector: total(world, local(vector)) / world.size, size)


def serve_root(world: World, plan: Callable[[Function], T], collective: Function, size: int) -> T | None:
    """Run `plan(ask)` on the root, where `ask(v)` has all ranks call `collective(v)`, and maps 0 to 0.

    The others only serve, so no rounding can lead them another way. A request of 0 tells them that the plan
    is over. Only the root gets its outcome.
    """

    def ask(vector: np.ndarray) -> np.ndarray:
        return collective(spread(world, vector)) if vector.any() else vector

    outcome = None
    if world.is_root:
        outcome = plan(ask)
        spread(world, np.zeros(size))
    else:
        while (request := spread(world, np.zeros(size))).any():
            collective(request)
    return outcome


def rounded(vector: np.ndarray) -> np.ndarray:
    """As `spread` would deliver it."""
    return _widened(_narrowed(vector))


def mean_matrix(world: World, matrix: np.ndarray) -> np.ndarray:
    """The mean of symmetric matrices, with the same bits on every rank.

    The diagonal has seven digits. Each other entry is off by a few 127ths of the largest correlation.
    """
    lower = np.tri(len(matrix), k=-1, dtype=bool)
    message = np.empty(4 * len(matrix) + 8 + np.count_nonzero(lower), np.uint8)
    for child in world.children:
        matrix = matrix + _unpacked(world.receive_into(message, child), lower)
    message = _packed(matrix, lower)
    if not world.is_root:
        world.send_array(message, world.parent)
    world.count_pass()
    half = _unpacked(world.broadcast(message), lower) / world.size
    return half + np.tril(half, -1).T


class _SingleChanges:
    """The change, in single precision, without its last zeros, such as those of a fixed y."""

    def __init__(self, size: int) -> None:
        self.capacity = 4 * (size + 1)

    def pack(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        message = _narrowed(value - held)
        held += _widened(message)
        if not message[-1] and message.nbytes <= LARGEST_MESSAGE:
            message = message[: message.size - np.argmax(message[::-1] != 0)]
        return message.view(np.uint8)

    def unpack(self, message: np.ndarray, held: np.ndarray) -> None:
        change = _widened(message.view(np.float32))
        held[: change.size] += change


class _Profile:
    """Each entry as in `to_short`, or one for all."""

    def __init__(self, size: int, evenness: float) -> None:
        self.capacity, self._evenness = 2 * size, evenness

    def pack(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        if (largest := float(value.max())) <= self._evenness * value.min():
            shorts = np.array([to_short(largest)])
        else:
            shorts = (
                np.fmin(np.abs(value), math.inf).view(np.uint64) + (1 << _SHORT_SHIFT - 1)
            ) >> _SHORT_SHIFT
        self.unpack(message := shorts.astype(np.uint16).view(np.uint8), held)
        return message

    def unpack(self, message: np.ndarray, held: np.ndarray) -> None:
        held[:] = (message.view(np.uint16).astype(np.uint64) << _SHORT_SHIFT).view(np.float64)


def _from_root(world: World, vector: np.ndarray, coding: Coding) -> np.ndarray:
    delivered = np.zeros(vector.size)
    message = pass_down(world, coding.pack(vector, delivered) if world.is_root else None, coding.capacity)
    if not world.is_root:
        coding.unpack(message, delivered)
    return delivered


def _narrowed(vector: np.ndarray) -> np.ndarray:
    """A power of two, and then the vector in units of it, which gives float32 the range of float64."""
    exponent = math.frexp(np.abs(vector).max(initial=0))[1] - 64
    message = np.empty(vector.size + 1, np.float32)
    message[0], message[1:] = exponent, np.ldexp(vector, -exponent)
    return message


def _widened(message: np.ndarray) -> np.ndarray:
    return np.ldexp(message[1:].astype(np.float64), int(message[0]))


def _packed(matrix: np.ndarray, lower: np.ndarray) -> np.ndarray:
    diagonal = _narrowed(matrix.diagonal())
    root = np.sqrt(np.abs(_widened(diagonal)))
    inverse = np.divide(1, root, out=np.zeros(root.size), where=root > 0)
    correlations = (matrix * inverse[:, None] * inverse)[lower].clip(-1, 1)
    unit = np.float32(np.abs(correlations).max(initial=0) / _LEVELS or 1)
    levels = np.rint(np.nan_to_num(correlations / unit)).astype(np.int8)
    return np.concatenate([np.append(diagonal, unit).view(np.uint8), levels.view(np.uint8)])


def _unpacked(message: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """The lower half."""
    head = message[: 4 * len(lower) + 8].view(np.float32)
    diagonal, matrix = _widened(head[:-1]), np.zeros(lower.shape)
    matrix[lower] = message[head.nbytes :].view(np.int8)
    root = np.sqrt(np.abs(diagonal))
    matrix *= (float(head[-1]) * root)[:, None] * root
    np.fill_diagonal(matrix, diagonal)
    return matrix

"""Sums along the tree in few bytes: vectors as single-precision changes, and matrices at a byte an entry."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from decsp_mpi.network.messages.collectives import LARGEST_MESSAGE, World

T = TypeVar("T")
Function = Callable[[np.ndarray], np.ndarray]

_LEVELS = 127


def total(world: World, vector: np.ndarray) -> np.ndarray:
    """The sum over the nodes, to seven digits in each entry. Only the root's is complete."""
    return running_total(world, vector, np.zeros((1 + len(world.children), vector.size)))[0]


def running_total(world: World, vector: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """A sum in which only the change since an `earlier` one travels, so that rounding never adds up.

    Row 0 is the sum over this node's subtree, exactly as its parent now has it. The other rows are its
    children's. So row 0 less the others is this node's share, and all shares add up to the root's row 0.
    """
    totals = earlier.copy()
    for row, child in zip(totals[1:], world.children, strict=True):
        row += _widened(world.receive_into(np.zeros(vector.size + 1, np.float32), child))
    subtree = vector + totals[1:].sum(axis=0)
    if world.is_root:
        totals[0] = subtree
    else:
        message = _narrowed(subtree - totals[0])
        world.send_array(_trimmed(message), world.parent)
        totals[0] += _widened(message)
    return totals


def spread(world: World, vector: np.ndarray) -> np.ndarray:
    """The root's vector, to seven digits in each entry, with the same bits on every rank."""
    if world.is_root:
        message = _narrowed(vector)
    else:
        message = world.receive_into(np.zeros(vector.size + 1, np.float32), world.parent)
    for child in reversed(world.children):
        world.send_array(_trimmed(message), child)
    return _widened(message)


def drive_from_root(world: World, plan: Callable[[Function], T], local: Function, size: int) -> T | None:
    """Run `plan(mean)` on the root, where `mean(v)` is the ranks' mean of a `local(v)` that maps 0 to 0.

    The others only serve, so no rounding can lead them another way. A request of 0 tells them that the plan
    is over. Only the root gets its outcome.
    """

    def mean(vector: np.ndarray) -> np.ndarray:
        return total(world, local(spread(world, vector))) / world.size if vector.any() else vector

    outcome = None
    if world.is_root:
        outcome = plan(mean)
        spread(world, np.zeros(size))
    else:
        while (request := spread(world, np.zeros(size))).any():
            total(world, local(request))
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
    half = _unpacked(world.broadcast(message), lower) / world.size
    return half + np.tril(half, -1).T


def _narrowed(vector: np.ndarray) -> np.ndarray:
    """A power of two, and then the vector in units of it, which gives float32 the range of float64."""
    exponent = math.frexp(np.abs(vector).max(initial=0))[1] - 64
    message = np.empty(vector.size + 1, np.float32)
    message[0], message[1:] = exponent, np.ldexp(vector, -exponent)
    return message


def _widened(message: np.ndarray) -> np.ndarray:
    return np.ldexp(message[1:].astype(np.float64), int(message[0]))


def _trimmed(message: np.ndarray) -> np.ndarray:
    """Without its last zeros, such as those of a fixed y. The receiver's buffer starts as zeros."""
    if message[-1] or message.nbytes > LARGEST_MESSAGE:
        return message
    return message[: message.size - np.argmax(message[::-1] != 0)]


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

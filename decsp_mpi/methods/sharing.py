"""Collectives on vectors like z, whose private entries stay with their node. Every rank takes part.

The network's vector is the shared entries and all nodes' private ones. Since the problem is a mean over the
nodes, a product of two such vectors is that of the shared entries, plus the nodes' mean of the private ones'.
Without private entries, whatever concerns only those sends nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi.curvature.krylov import least_ritz_pair, norm
from decsp_mpi.network.messages import tree_sum
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.variables import Block, Blocks, Ownership

T = TypeVar("T")
Function = Callable[[np.ndarray], np.ndarray]

_NEW_DIRECTION = 1e-7  # of a vector's length. A smaller rest is no longer orthogonal to the basis.


class Sharing:
    def __init__(self, world: World, ownership: Ownership) -> None:
        self._world, self._ownership = world, ownership

    def mean(self, z: np.ndarray) -> np.ndarray:
        return self._ownership.with_shared(z, self._world.mean(z[self._ownership.shared]))

    def broadcast(self, z: np.ndarray) -> np.ndarray:
        """A new vector, with the root's shared entries."""
        return self._ownership.with_shared(z, self._world.broadcast(z[self._ownership.shared].copy()))

    def any(self, flag: object) -> bool:
        """Like the next two, it is for a value that only private entries can make differ between nodes."""
        return self._world.any(bool(flag)) if self._ownership.has_private else bool(flag)

    def max(self, values: ArrayLike) -> np.ndarray:
        return self._world.max(values) if self._ownership.has_private else np.asarray(values)

    def min(self, values: ArrayLike) -> np.ndarray:
        return self._world.min(values) if self._ownership.has_private else np.asarray(values)

    def private_mean(self, values: ArrayLike) -> np.ndarray:
        """Only the root's is complete."""
        world = self._world
        return world.reduce(values) / world.size if self._ownership.has_private else np.asarray(values)


class Subspace:
    """It lets the root run a Krylov method on the network's vectors, though it sees no private entry.

    The nodes hold an orthonormal basis of the private parts that have come up, each its own entries of it.
    The root's *image* of a vector is its shared entries, followed by its coordinates in that basis. So images
    have the same products as the vectors. Beyond the `capacity`, each new vector replaces the last.
    """

    def __init__(self, world: World, ownership: Ownership, length: int, capacity: int) -> None:
        self._world, self._ownership, self._count = world, ownership, 0
        private = int(ownership.private.size) if ownership.has_private else 0
        self._basis, self.shared_size = (
            np.zeros((capacity * ownership.has_private, private)),
            length - private,
        )
        self.size = self.shared_size + len(self._basis)

    def image(self, vector: np.ndarray) -> np.ndarray:
        """Of a vector whose shared entries are the root's."""
        world, ownership = self._world, self._ownership
        if not ownership.has_private:
            return vector
        rest, coordinates = vector[ownership.private], np.zeros(len(self._basis))
        known = self._basis[: (count := min(self._count, len(self._basis) - 1))]
        for _ in range(2 if count else 0):  # Twice is enough to stay orthogonal, even in single precision.
            overlaps = tree_sum.spread(world, tree_sum.total(world, known @ rest) / world.size)
            rest, coordinates[:count] = rest - overlaps @ known, coordinates[:count] + overlaps
        coordinates[count] = length = np.sqrt(world.mean(norm(rest) ** 2))
        if length > _NEW_DIRECTION * norm(coordinates):
            self._basis[count], self._count = rest / length, count + 1
        elif np.isfinite(length):
            coordinates[count] = 0.0
        return np.concatenate([vector[ownership.shared], coordinates])

    def vector(self, image: np.ndarray) -> np.ndarray:
        """This node's part of it. This sends nothing."""
        shared, coordinates = np.split(image, [self.shared_size])
        return self._ownership.joined(shared, coordinates[: self._count] @ self._basis[: self._count])

    def mean(self, vector: np.ndarray) -> np.ndarray:
        """With the nodes' mean in the shared entries, which only the root gets."""
        world, ownership = self._world, self._ownership
        return ownership.with_shared(vector, tree_sum.total(world, vector[ownership.shared]) / world.size)

    def drive(self, plan: Callable[[Function], T], function: Function) -> T | None:
        """Run `plan` on the root, with a `function` of the network's vectors that all nodes must call."""
        return tree_sum.serve_root(
            self._world, plan, lambda v: self.image(function(self.vector(v))), self.size
        )


def network_moduli(world: World, blocks: Blocks, own: Sequence[float]) -> list[float]:
    """From each node's in x and in y. The mean helps a shared variable, but no private one.

    Any further figures are averaged on the way.
    """
    moduli = world.mean(own)
    if blocks.ownership.has_private:
        least = world.min([mu if block.size else math.inf for block, mu in zip(blocks, own, strict=False)])
        is_private = [block.ownership.has_private for block in blocks]
        moduli[:2] = np.where(is_private & np.isfinite(least), least, moduli[:2])
    return moduli.tolist()


def flattest_direction(
    world: World, block: Block, curve: Function, start: np.ndarray, products: int
) -> tuple[float, np.ndarray]:
    """Of the nodes' mean Hessian in one block, with its curvature on the root. `curve` is this node's.

    With no `products` it is the root's `start`.
    """
    space = Subspace(world, block.ownership, block.size, products + 3)
    plan = partial(least_ritz_pair, start=(image := space.image(start)), iterations=products)
    found = space.drive(plan, lambda u: space.mean(curve(u) if u.size else u)) if products else None
    curvature, direction = found or (0.0, image / (np.linalg.norm(image) or 1.0))
    return curvature, space.vector(tree_sum.spread(world, direction))

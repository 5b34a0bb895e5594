"""The rule `nonconvex`, for neural networks and the like: it finds such a problem, and follows its curvature.

Differences are long here, so that they see the mean effect of kinks, such as ReLU's, and not a single one.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.part import ControlPart, Memory
from decsp_mpi.control.schedule import NONCONVEX_REVIEWS
from decsp_mpi.curvature.batches import batch_curvatures
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.krylov import least_ritz_pair
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node
from decsp_mpi.methods.sharing import flattest_direction
from decsp_mpi.problems.constants import Curvature, positive_curvatures
from decsp_mpi.variables import Block, Side


def bends_down(node: Node, z: np.ndarray) -> bool:
    """Whether a secant near z proves that the problem is not convex-concave. Every rank takes part."""
    # Where the mean of the batches bends down, that of a few should too. So a convex problem pays for a few.
    few, search = _probe(node, z, limits.FIRST_BATCHES), _probe(node, z, limits.BATCHES_FOR_A_BEND)
    # A direction that suits a sample proves nothing of the whole, or of a stream's other draws.
    proof = node.probe(z, whole=True, purpose="proof")
    proof.lengthen_moves(limits.LONG_DIFFERENCE)
    with np.errstate(all="ignore"):
        suspects = (block for block in node.blocks.existing if node.world.any(_own_bend(node, few, block)[0]))
        found = any(_has_bend(node, search, proof, block) for block in suspects)
    node.probe_samples += sum(probe.operator.samples for probe in (few, search, proof))
    return found


def _own_bend(node: Node, probe: Probe, block: Block) -> tuple[bool, np.ndarray]:
    """Whether this node's function bends down, and its flattest direction."""
    start = node.patterns[block]
    least, direction = least_ritz_pair(partial(probe.curve, block), start, limits.PRODUCTS_FOR_A_BEND)
    return bool(block.size and least < -probe.resolution(block)), direction if direction.any() else start


def _has_bend(node: Node, search: Probe, proof: Probe, block: Block) -> bool:
    """The root's own flattest direction usually shows it, and then only that one vector travels."""
    world, curve = node.world, partial(search.curve, block)
    bends, direction = _own_bend(node, search, block)
    if not world.any(bends):
        return False
    resolution = search.resolution(block) if block.size else 0.0
    for products in (0, limits.PRODUCTS_FOR_A_BEND):
        _, direction = flattest_direction(world, block, curve, direction, products)
        if world.mean(proof.share_of_secant(block, direction) + resolution) < 0:
            return True
    return False


def batch_curvature(node: Node, z: np.ndarray, batches: int) -> Curvature:
    """Of a typical batch at each node's own z, from a sample of that many. Every rank takes part."""
    probe = _probe(node, z, batches)
    with np.errstate(all="ignore"):
        squares = node.world.mean(np.mean(batch_curvatures(probe) ** 2, axis=1))
    node.probe_samples += probe.operator.samples
    Lx, Ly, Lxy = np.sqrt(np.nan_to_num(squares, posinf=0.0)).tolist()
    Lx, Ly = positive_curvatures(Lx, Ly, Lxy)
    Ly = Ly if node.blocks[Side.Y].exists else Lx
    return Curvature(Lx, Ly, Lxy, limits.LEAST_MODULUS * Lx, limits.LEAST_MODULUS * Ly)


def _probe(node: Node, z: np.ndarray, batches: int) -> Probe:
    probe = node.probe(z, batches=batches)
    probe.lengthen_moves(limits.LONG_DIFFERENCE)
    return probe


class CurvatureFollower(ControlPart):
    """The curvature changes as a network trains. A few batches measure it again, for three numbers."""

    name = "follower"

    def __init__(self, method: Method) -> None:
        self._method, self._node, self.memory = method, method.node, Memory(NONCONVEX_REVIEWS.after(0))

    def act(self) -> None:
        node, now = self._node, self._node.exchange.rounds
        node.world.meter.purpose = "guard"
        found = vars(batch_curvature(node, self._method.z.copy(), limits.BATCHES_A_REVIEW))
        # A rise counts at once. A fall may be the sample's luck, so only half of it does.
        known = {name: max(L, (L + getattr(node.curvature, name)) / 2) for name, L in found.items()}
        node.curvature = Curvature(**known)
        self._method.follow_curvature()
        self.memory.next_round = now + NONCONVEX_REVIEWS.after(now)

"""Whether `tree-qn` can take a run over. It needs exact gradients of one function. Every rank takes part."""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np

from decsp_mpi.control import diagnosis
from decsp_mpi.control import parameters as limits
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.kernels.interface import evaluate
from decsp_mpi.methods.node import Node, random_stream
from decsp_mpi.variables import Block


def is_possible(node: Node, point: np.ndarray, met_negative_curvature: bool) -> bool:
    """Whoever names a method for a problem that is not convex-concave wants that method's answer."""
    if node.problem.sampler is not None:
        return False
    if node.is_named and (met_negative_curvature or diagnosis.saddle_fault(node, point)):
        return False
    return is_gradient(node, point)


def is_gradient(node: Node, point: np.ndarray) -> bool:
    """Whether the mean Jacobian of (grad_x, grad_y) may be symmetric: u.J v = v.J u for random u and v.

    An asymmetry counts only if shorter differences find the same, since a kink or noise would not.
    """
    probe = node.probe(point, whole=True)
    found = _asymmetries(node, probe, 1.0)
    is_large = np.abs(found) > limits.ASYMMETRY
    for share in limits.SHORTER_DIFFERENCES:
        if is_large.any():
            is_large &= np.abs(_asymmetries(node, probe, share) / found - 1) < limits.REPEATED_WITHIN
    node.probe_samples += probe.operator.samples
    return not is_large.any()


def _asymmetries(node: Node, probe: Probe, share: float) -> np.ndarray:
    """For each pair of blocks, relative to a typical u.J v and its rounding. `share` shortens the moves."""
    rng, blocks = random_stream(node.settings, "symmetry"), node.blocks.existing
    own_rng = random_stream(node.settings, "symmetry", node.rank)
    # Shared entries need the same direction on all nodes, so a length must not depend on the private ones.
    lengths = {block: math.sqrt(node.sharing.max(block.size) or 1) for block in blocks}
    moves = {block: probe.move(block) if block.size else 1.0 for block in blocks}

    def direction_and_image(block: Block) -> tuple[np.ndarray, np.ndarray]:
        u = np.zeros(probe.point.size)
        private = own_rng.normal(size=block.size - block.shared_size)
        drawn = block.ownership.joined(rng.normal(size=block.shared_size), private)
        u[block.span], move = block.prox.tangent(drawn) / lengths[block], share * moves[block]
        ahead, behind = (evaluate(probe.operator, probe.point + sign * move * u) for sign in (1, -1))
        return u, (ahead - behind) / (2 * move)

    first, second = ({block: direction_and_image(block) for block in blocks} for _ in range(2))
    rows = []
    for one, other in combinations_with_replacement(blocks, 2):
        (u, Ju), (v, Jv) = first[one], second[other]
        typical = norm(Jv[one.span]) / lengths[one] + norm(Ju[other.span]) / lengths[other]
        terms = np.abs(probe.operator_value) @ (np.abs(u) / moves[other] + np.abs(v) / moves[one])
        rounding = limits.ABOVE_NOISE * node.precision * terms / share
        rows.append([one.sign * u @ Jv - other.sign * v @ Ju, typical + rounding / limits.ASYMMETRY])
    differences, typical_sizes = node.world.sum(rows).T
    return differences / typical_sizes

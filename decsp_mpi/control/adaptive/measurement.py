"""Measuring the curvature that the steps must allow for, in the present metric. Every rank takes part."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.adaptive.step_rule import StepInputs
from decsp_mpi.curvature.batches import batch_curvatures
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.methods.node import Node
from decsp_mpi.methods.sharing import network_moduli
from decsp_mpi.problems.constants import Curvature


class Measurement(NamedTuple):
    curvature: Curvature  # the largest of any node, and the mean of the nodes' least
    weight: float  # the primal weight
    signature: list[float]  # see `Probe.signature`
    is_provisional: bool  # whether the length of a step, and not the point, has set the curvature
    may_bend_down: bool  # whether some node's curvature is negative


def measure(node: Node, probe: Probe, mean: np.ndarray) -> Measurement:
    """At the probe's point, where the nodes' operators have that `mean`."""
    world, blocks = node.world, node.blocks
    spectra = [probe.spectrum(block) if block.size else np.zeros(1) for block in blocks]
    own = [limits.RITZ_MARGIN * float(np.abs(ritz).max()) for ritz in spectra]
    bends = any(ritz[0] < -limits.NEGATIVE_SHARE * L for ritz, L in zip(spectra, own, strict=True))
    *local, Lxy, may_bend_down = world.max([*own, limits.RITZ_MARGIN * probe.coupling(), bends]).tolist()
    sizes = node.sharing.max([probe.sizes[block] for block in blocks]).tolist()
    weight = _primal_weight(local[0], local[1], Lxy, sizes)

    coupled = [Lxy * weight**block.sign for block in blocks]
    along = [
        probe.along_step(block, mean, L, extra) if block.size else 0.0
        for block, L, extra in zip(blocks, local, coupled, strict=True)
    ]
    *largest, weight = world.max([*along, weight]).tolist()
    least_x, least_y, *signature = network_moduli(
        world, blocks, [*(ritz[0] for ritz in spectra), *probe.signature()]
    )

    Lx, Ly = (max(L, limits.LEAST_CURVATURE * extra) for L, extra in zip(largest, coupled, strict=True))
    Lx, Ly = Lx or 1.0, Ly or Lx or 1.0
    moduli = [
        bounded_modulus(node, probe, side, mu if blocks[side].exists else L, L)
        for side, (mu, L) in enumerate([(least_x, Lx), (least_y, Ly)])
    ]
    raised = (
        L + extra > limits.CHANGED * (at + extra)
        for L, at, extra in zip(largest, local, coupled, strict=True)
    )
    return Measurement(Curvature(Lx, Ly, Lxy, *moduli), weight, signature, any(raised), bool(may_bend_down))


def bounded_modulus(node: Node, probe: Probe, side: int, estimate: float, L: float) -> float:
    """It is no less than the problem knows it to be, in the probe's metric."""
    block = node.blocks[side]
    known = node.moduli[side] * block.exists
    if known:
        known *= float(node.sharing.min(probe.metrics[block].least_scale)) ** 2
    return min(max(estimate, known, limits.LEAST_CURVATURE * L), L)


def signature(node: Node, probe: Probe) -> list[float]:
    return node.world.mean(probe.signature()).tolist()


def change(now: list[float], then: list[float], weight: float) -> float:
    """The factor between two signatures: in x or in y, with the coupling that each must allow for."""
    factor = 1.0
    for side, share in enumerate((weight, 1 / weight)):
        low, high = sorted(one[side] + share * one[2] for one in (now, then))
        if low != high:
            factor = max(factor, high / low if low > 0 else math.inf)
    return factor


def weigh_batches(node: Node, probe: Probe, plan: StepInputs, shares: np.ndarray) -> float:
    """Sets the node's probabilities. Returns how much steeper than a whole node a drawn batch may be.

    A batch that has been steep can be so again a short move away, and a rare draw would then magnify its
    gradient. So `shares` keeps each batch's largest share of the curvature, and the draws follow those.
    Batches whose couplings differ turn the iterate at random, which takes a shorter step than descent does.
    """
    steepness, problem, (unit_x, unit_y) = 1.0, node.problem, plan.units
    if probe.operator.batches > 1:
        Lx, Ly, Lxy = batch_curvatures(probe)
        each = np.maximum(Lx / unit_x, Ly / unit_y) + limits.BATCH_COUPLING * Lxy**2 / unit_x / unit_y
        if problem.sampler is not None:
            steepness = each.mean()
        elif node.sample_size:
            steepness = each.max() / (problem.batches * node.probabilities.min())
        else:
            if node.settings.sampling == "lipschitz":
                np.maximum(shares, each / (each.sum() or 1), out=shares)
                node.probabilities = problem.batch_probabilities(shares)
            steepness = (each / (problem.batches * node.probabilities)).max()
    return max(float(node.world.max(steepness)), 1.0)


def _primal_weight(Lx: float, Ly: float, Lxy: float, sizes: list[float]) -> float:
    """The length of a move in y that equals one of 1 in x."""
    if not Lxy:
        return 1.0
    if Lx * Ly > limits.FLAT * Lxy * Lxy:
        weight = math.sqrt(Lx / Ly)
    else:
        weight = sizes[1] / sizes[0] if all(sizes) else 1.0
        if Lx > limits.FLAT * Lxy * weight or Ly > limits.FLAT * Lxy / weight:  # One side alone is linear.
            weight = Lx / Lxy if Lx / weight > Ly * weight else Lxy / Ly
    return weight if 0 < weight < math.inf else 1.0

"""From the vectors of a gossip run's reading to its `Statistics`, by way of their inner products. No MPI.

Products add up over the parts of a vector, so each node can supply those of its private entries.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.statistics import Sample, Statistics
from decsp_mpi.control.units import Units
from decsp_mpi.variables import Blocks


class Products(NamedTuple):
    """In the units, for x and y. The first seven are squares. From `move` on, they need an anchor."""

    residual: Any
    prox_effect: Any
    point: Any
    move: Any = None
    turn: Any = None  # the change of the mean operator
    own_turn: Any = None
    change: Any = None  # of the residual
    move_turn: Any = None
    move_change: Any = None


def factors(units: Units, now: tuple[Sample, np.ndarray], then: tuple[Sample, np.ndarray] | None) -> Products:
    """The two vectors of each product, from a sample and the anchor, each with its mean operator."""
    sample, gradient = now
    step = units.residual(sample.point, gradient)
    vectors, pairs = [step, step - gradient, units.of_point(sample.point)], []
    if then:
        anchor, earlier = then
        move, turn = units.of_point(sample.point - anchor.point), gradient - earlier
        change = step - units.residual(anchor.point, earlier)
        vectors += [move, turn, units.of_gradient(sample.value - anchor.value), change]
        pairs = [(move, turn), (move, change)]
    return Products(*((vector, vector) for vector in vectors), *pairs)


def multiplied(pairs: Products, entries: Any, blocks: Blocks) -> np.ndarray:
    """Over those `entries`, which make up the `blocks`."""
    parts = [(first[entries], second[entries]) for first, second in filter(None, pairs)]
    return np.array([[first[one.span] @ second[one.span] for one in blocks] for first, second in parts])


def statistics(
    found: Products, means: dict[str, float], nodes: int, precision: float, anchor_variance: float
) -> tuple[Statistics, bool]:
    """And whether the reading is too coarse. The `means` are of the nodes' own figures."""
    step, size = math.sqrt(found.residual.sum()), math.sqrt(found.point.sum())
    spread, forces = math.sqrt(means["spread"]), math.sqrt(means["forces"])
    uncertainty, blur = 2 * math.sqrt(means["noise"] / nodes), math.sqrt(means.get("blur", 0) / nodes)
    noise = uncertainty + precision * (size + forces)

    travelled, secants = forces, [math.nan] * 4
    if found.move is not None:
        move, turn, own_turn, change = (math.sqrt(squares.sum()) for squares in found[3:7])
        travelled = move + own_turn
        unsure = noise + 2 * math.sqrt(anchor_variance / nodes)  # The root's sample stands for all.
        if move > limits.CLEAR_OF_NOISE * unsure:
            bends = np.add(found.move_change, [means.get(f"unsent_{name}", 0.0) for name in "xy"])
            # The coupling can push either curvature below the true modulus, but it cancels in their mean.
            curvatures = np.fmax(bends / found.move, bends.sum() / found.move.sum())
            is_clear = turn > limits.CLEAR_OF_NOISE * (unsure + blur)
            secants = [
                change / move,
                *curvatures,
                found.move_turn.sum() / (turn * move) if is_clear else math.nan,
            ]
    residual = step + uncertainty + blur
    is_coarse = blur > limits.MOST_BLUR * (residual + spread) or residual < limits.COARSE_RESIDUAL * travelled
    flags = found.prox_effect.any(), means.get("sampled", 0) > 0
    return Statistics(residual, spread, size, forces, noise, *flags, *secants), is_coarse

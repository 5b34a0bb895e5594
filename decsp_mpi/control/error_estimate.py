"""How far a point is from the answer, from its residual and the curvature there. Every rank takes part."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.evaluator import Evaluator
from decsp_mpi.control.statistics import Coordinates, Observation, Statistics
from decsp_mpi.control.units import Units
from decsp_mpi.curvature.jacobian import Function, Jacobian, usual_move
from decsp_mpi.curvature.krylov import gmres, norm
from decsp_mpi.kernels.interface import evaluate
from decsp_mpi.methods.node import Node
from decsp_mpi.network.messages import tree_sum


class Distance(NamedTuple):
    error: float  # the largest relative one: in the evaluator's units, of z, of x and of y. It is 1 at most.
    is_convex_concave: bool = False  # whether the estimate has shown that, around the point


def estimated_error(node: Node, evaluator: Evaluator, found: Observation, least_size: float) -> Distance:
    """The curvature is taken at the point itself, so neither the start nor the run's own steps enter."""
    with np.errstate(all="ignore"):
        error = _error_by_modulus(node, evaluator.units, found, least_size) if node.adaptive else 1.0
        if error < min(math.sqrt(node.settings.tol or 0), 1):
            return Distance(error, is_convex_concave=True)
        return Distance(_error_by_newton(node, evaluator, found, least_size))


def _error_by_modulus(node: Node, units: Units, found: Observation, least_size: float) -> float:
    """If every node's function is strongly convex-concave, that bounds the error, and no vector travels."""
    (point, stats), world = (found.sample.point, found.stats), node.world
    probe = node.probe(point, found.sample.value, units.metrics)
    own = [probe.modulus(block) / units.curvatures[block.side] or -math.inf for block in node.blocks.nonempty]
    node.probe_samples += probe.operator.samples
    if not (slope := float(np.fmin(world.mean(own).min(), stats.slope))) > 0:
        return 1.0
    slack = (stats.residual + stats.noise) / slope + stats.spread
    return float(
        world.broadcast(np.array(relative_error(units, point, np.zeros(node.blocks.size), slack, least_size)))
    )


def _error_by_newton(node: Node, evaluator: Evaluator, found: Observation, least_size: float) -> float:
    units, point, world = evaluator.units, found.sample.point, node.world
    probe = node.probe(point, found.sample.value)
    jacobian = Jacobian(partial(evaluate, probe.operator), point, probe.operator_value, node.blocks.project)

    def own_change(move: np.ndarray) -> np.ndarray:
        return units.of_gradient(jacobian.product(units.to_point(move), 1.0))

    def on_root(mean_change: Function) -> float:
        gradient = evaluator.mean_gradient(found.sample)

        def residual(move: np.ndarray) -> np.ndarray:
            move = tree_sum.rounded(move)
            return units.residual(point + units.to_point(move), gradient + mean_change(move))

        r, size = units.residual(point, gradient), max(found.stats.size, least_size)
        if not _known_slope(node, units) and _is_on_a_slope(units, size, residual, r):
            return 1.0
        move, slack = _newton_move(node, units, found.stats, residual, r, least_size)
        return relative_error(units, point, move, slack, least_size)

    error = tree_sum.drive_from_root(world, on_root, own_change, node.blocks.size)
    node.probe_samples += probe.operator.samples
    return float(world.broadcast(np.array([error or 0.0]))[0])


def _is_on_a_slope(units: Units, size: float, residual: Function, r: np.ndarray) -> bool:
    """Whether the residual of x or y outlasts a long move against it.

    Beside a steep wall the measured curvature can be so high that any residual looks like rounding.
    """
    for span in units.spans:
        if size and (length := norm(r[span])):
            move = np.zeros(r.size)
            move[span] = -limits.LONG_MOVE * size * (r[span] / length)
            if norm(residual(move) - r) < length / 2:
                return True
    return False


def _newton_move(
    node: Node, units: Units, stats: Statistics, residual: Function, r: np.ndarray, least_size: float
) -> tuple[np.ndarray, float]:
    """The way to the answer, and the length of what may be missing from it."""
    size, noise, length = max(stats.size, least_size), stats.noise, norm(r)
    start = r if length else np.cos(np.arange(r.size) ** 2)  # Any vector without a pattern does.
    h = usual_move(node.precision, max(size, length, limits.FORCES_IN_SIZE * stats.forces, 1e-150))
    flattest = max(_known_slope(node, units), limits.FLATTEST_SLOPE)
    products = min(max(limits.LEAST_PRODUCTS, node.exchange.rounds // 20), limits.MOST_PRODUCTS)
    products = min(products, limits.MOST_BASIS_ENTRIES // r.size + 2)
    rounding = node.precision * (stats.size + stats.forces)
    if not _known_slope(node, units):
        # The answers may form a line. A metric magnifies the rounding along it, which is still no slope.
        rounding *= limits.METRIC_ROUNDING * max(metric.elongation for metric in units.metrics.values())
    product = partial(Jacobian(residual, np.zeros(r.size), r).product, move=h)
    move, rest, slope = gmres(product, start / norm(start), products, flattest, rounding / (length or 1e-300))
    slope = max(min(slope, stats.slope if stats.slope < 1 else 1.0), flattest)
    if not math.isfinite(reach := length * norm(move)):
        return r, math.inf

    # Where the curvature falls, Newton's step stops short. The answer lies where the residual turns round.
    factor = 1.0
    while length > limits.ABOVE_NOISE * noise and 0 < factor * reach < size:
        if residual(-2 * factor * length * move) @ r <= 0:
            break
        factor *= 3

    # The rest of the residual may lie along a plain, on which the point would drift for long.
    left = norm(rest) * length
    slack = (left + noise) / slope
    if (
        left
        > max(limits.ABOVE_NOISE * node.precision * stats.forces, rounding) + limits.SETTLED_SHARE * length
    ):
        while slack < size and norm(residual(-slack * rest / norm(rest)) - r) < left / 2:
            slack *= 10
    return factor * length * move, slack + stats.spread


def _known_slope(node: Node, units: Units) -> float:
    return min(
        node.moduli[block.side] * units.metrics[block].least_scale ** 2 / units.curvatures[block.side]
        for block in node.blocks.nonempty
    )


def relative_error(
    units: Coordinates, point: np.ndarray, move: np.ndarray, slack: float, least_size: float
) -> float:
    """Of a point whose answer lies that `move` away in the units, to within `slack`.

    A block that cannot be told from zero has no relative error of its own.
    """
    whitened, away = units.of_point(point), units.to_point(move)
    size, errors = norm(whitened), []
    for span in (slice(None), *units.spans):
        error, own = norm(move[span]) + slack, norm(whitened[span])
        if least_size > size or span == slice(None):
            errors.append(error / max(size, least_size, 1e-300))
        if own > max(3 * limits.ERROR_MARGIN * error, limits.LEAST_BLOCK_SHARE * size, least_size):
            plain = norm(away[span]) / norm(point[span])
            errors += [error / own, plain * (error / norm(move[span]) if plain else 0)]
    if least_size:  # The answer is zero, so the error is known, whatever the units have become.
        errors.append(norm(point) / math.sqrt(move.size) / limits.ERROR_MARGIN)
    error = limits.ERROR_MARGIN * max(errors)
    return error if error < 1 else 1.0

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
from decsp_mpi.methods.sharing import Subspace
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
    own = [
        (probe.modulus(block) / units.curvatures[block.side] or -math.inf) if block.size else math.inf
        for block in node.blocks.existing
    ]
    node.probe_samples += probe.operator.samples
    # The mean does not help a private variable.
    least = world.min(own) if node.blocks.ownership.has_private else world.mean(own)
    if not (slope := float(np.fmin(least.min(), stats.slope))) > 0:
        return 1.0
    slack = (stats.residual + stats.noise) / slope + stats.spread
    return _shared_error(node, units, point, np.zeros(point.size), slack, least_size)


def _error_by_newton(node: Node, evaluator: Evaluator, found: Observation, least_size: float) -> float:
    units, point, world, blocks = evaluator.units, found.sample.point, node.world, node.blocks
    probe, known_slope = node.probe(point, found.sample.value), _known_slope(node, units)
    jacobian = Jacobian(partial(evaluate, probe.operator), point, probe.operator_value, blocks.project)
    products = min(max(limits.LEAST_PRODUCTS, node.exchange.rounds // 20), limits.MOST_PRODUCTS)
    products = min(products, limits.MOST_BASIS_ENTRIES // int(node.sharing.max(blocks.size)) + 2)
    space = Subspace(world, blocks.ownership, blocks.size, products + limits.SPARE_PRODUCTS)
    gradient = evaluator.mean_gradient(found.sample)
    r = space.image(units.residual(point, gradient))

    def own_residual(move: np.ndarray) -> np.ndarray:
        change = space.mean(units.of_gradient(jacobian.product(units.to_point(move), 1.0)))
        return units.residual(point + units.to_point(move), gradient + change)

    def on_root(ask: Function) -> tuple[np.ndarray, float]:
        def residual(move: np.ndarray) -> np.ndarray:
            return ask(move) if move.any() else r

        spans = [*(block.span for block in blocks.shared), slice(space.shared_size, None)]
        if not known_slope and _is_on_a_slope(spans, max(found.stats.size, least_size), residual, r):
            return r, math.inf
        return _newton_move(node, units, found.stats, residual, r, least_size, known_slope, products)

    move, slack = space.drive(on_root, own_residual) or (r, 0.0)
    node.probe_samples += probe.operator.samples
    if blocks.ownership.has_private:
        move = space.vector(tree_sum.spread(world, move))
    return _shared_error(node, units, point, units.to_point(move), slack, least_size)


def _shared_error(
    node: Node, units: Units, point: np.ndarray, move: np.ndarray, slack: float, least_size: float
) -> float:
    of_point, of_move = _network_lengths(node, units, [point, move])
    error = relative_error(of_point, of_move, slack, least_size, node.blocks.size)
    return float(node.world.broadcast(np.array([error]))[0])


def _is_on_a_slope(spans: list[slice], size: float, residual: Function, r: np.ndarray) -> bool:
    """Whether the residual of x or y outlasts a long move against it.

    Beside a steep wall the measured curvature can be so high that any residual looks like rounding.
    """
    for span in spans:
        if size and (length := norm(r[span])):
            move = np.zeros(r.size)
            move[span] = -limits.LONG_MOVE * size * (r[span] / length)
            if norm(residual(move) - r) < length / 2:
                return True
    return False


def _newton_move(
    node: Node,
    units: Units,
    stats: Statistics,
    residual: Function,
    r: np.ndarray,
    least_size: float,
    known_slope: float,
    products: int,
) -> tuple[np.ndarray, float]:
    """The way to the answer, and the length of what may be missing from it."""
    size, noise, length = max(stats.size, least_size), stats.noise, norm(r)
    start = r if length else np.cos(np.arange(r.size) ** 2)  # Any vector without a pattern does.
    h = usual_move(node.precision, max(size, length, limits.FORCES_IN_SIZE * stats.forces, 1e-150))
    flattest = max(known_slope, limits.FLATTEST_SLOPE)
    rounding = node.precision * (stats.size + stats.forces)
    if not known_slope:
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
    if not any(node.moduli):
        return 0.0
    own = [
        node.moduli[block.side] * units.metrics[block].least_scale ** 2 / units.curvatures[block.side]
        for block in node.blocks.nonempty
    ]
    return float(node.sharing.min(min(own)))


def _network_lengths(node: Node, units: Units, vectors: list[np.ndarray]) -> np.ndarray:
    """The `squared_lengths` of each, on the root."""
    ownership = node.blocks.ownership
    shared = [ownership.joined(vector[ownership.shared], 0.0) for vector in vectors]
    private = [squared_lengths(units, vector - own) for vector, own in zip(vectors, shared, strict=True)]
    return node.sharing.private_mean(private) + [squared_lengths(units, own) for own in shared]


def squared_lengths(units: Coordinates, z: np.ndarray) -> np.ndarray:
    """Of x and of y: in the units, and then as they are. Those of a vector's parts add up."""
    return np.array(
        [[vector[span] @ vector[span] for span in units.spans] for vector in (units.of_point(z), z)]
    )


def relative_error(
    point: np.ndarray, move: np.ndarray, slack: float, least_size: float, entries: int
) -> float:
    """Of a point whose answer lies a move away, to within `slack`. Both are given by their `squared_lengths`.

    A block that cannot be told from zero has no relative error of its own.
    """
    (sizes, plain_sizes), (moves, plain_moves) = (
        np.sqrt(np.column_stack([squares.sum(axis=1), squares])).tolist() for squares in (point, move)
    )
    size, errors = sizes[0], []
    for part, own in enumerate(sizes):  # all of z, x and y
        error = moves[part] + slack
        if least_size > size or not part:
            errors.append(error / max(size, least_size, 1e-300))
        if own > max(3 * limits.ERROR_MARGIN * error, limits.LEAST_BLOCK_SHARE * size, least_size):
            plain = plain_moves[part] / plain_sizes[part]
            errors += [error / own, plain * (error / moves[part] if plain else 0)]
    if least_size:  # The answer is zero, so the error is known, whatever the units have become.
        errors.append(plain_sizes[0] / math.sqrt(entries) / limits.ERROR_MARGIN)
    error = limits.ERROR_MARGIN * max(errors)
    return error if error < 1 else 1.0

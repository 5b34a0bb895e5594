"""Choosing the metric that the nodes share, and agreeing on it. Every rank takes part."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.jacobian import DOUBLE
from decsp_mpi.curvature.krylov import norm, top_ritz_pairs
from decsp_mpi.curvature.metric import Metric
from decsp_mpi.methods.node import Node, random_stream
from decsp_mpi.network.messages import tree_sum
from decsp_mpi.variables import Block

MOST_FULL = 4096  # coordinates, for `--metric full`
_MOST_FULL_UNASKED = 600
_MOST_COUPLING_ENTRIES = 20_000_000
_REFRESHES = 3  # what a diagonal or low-rank metric is expected to need
_RANK = 8
_NODES_DIFFER = 3.0  # the condition number that is left in a perfect metric
_WORTH_SCALING = 4.0  # the spread of a diagonal
_SHIFT = 0.005  # of the largest eigenvalue. A byte an entry cannot tell smaller ones apart.
# Up to these a full metric may stretch a direction that the gradient does not show. It magnifies rounding.
_FREE_ELONGATION, _FREE_ELONGATION_IN_SINGLE = 100.0, 3.0

Rounds = Callable[[float], float]  # that a run would still take, at a condition number


def refresh_cost(node: Node, block: Block, kind: str) -> float:
    """In rounds, by its bytes and by its passes over the data."""
    size, degree = block.size, node.graph.mean_degree
    message = degree * (0.65 * node.blocks.size + 8)  # at 4 bits, whatever the run's own are
    if kind == "full":
        traffic, passes = size * size + 8 * size, 4 if node.problem.knows_hessians else size
    elif kind.startswith("rank"):
        traffic, passes = (8 * (2 * _RANK + 4) + 4 * _RANK) * size, 2 * _RANK + 4
    else:
        traffic, passes = 8 * size, 2
    return passes + (traffic * (1 - 1 / node.graph.nodes) / message if degree else 0)


def chosen_kind(node: Node, probe: Probe, block: Block, condition: float, rounds: Rounds) -> str:
    """The kind that should save the most rounds, net of its cost. It is never poorer than the present one."""
    asked, size, present = node.settings.metric, block.size, probe.metrics[block].kind
    richest = block.prox.richest_metric if size > 1 and node.problem.sampler is None else "none"
    if asked == "none" or richest == "none":
        return "none"
    if asked != "auto":
        if asked == "diagonal" or richest == "diagonal":
            return "diagonal"
        return "full" if asked == "full" or int(asked) >= size - 1 else f"rank {asked}"
    if present == "full":
        return present
    cost = _REFRESHES * refresh_cost(node, block, "diagonal")
    if rounds(condition) - rounds(_NODES_DIFFER) <= cost + rounds(1):
        return present
    if richest == "diagonal":
        return richest
    fits = size <= _MOST_FULL_UNASKED and size * node.problem.size <= _MOST_COUPLING_ENTRIES
    # Where the choice is close, the problem is so mild that the first full metric lasts to the end.
    if fits and rounds(_NODES_DIFFER) + refresh_cost(node, block, "full") < rounds(condition):
        return "full"
    if present != "diagonal" or size <= 4 * _RANK:
        return "diagonal" if present == "none" else present
    values = np.abs(probe.spectrum(block, 2 * _RANK + 4))
    top, next_one = node.world.max([values[-1], values[max(len(values) - 1 - _RANK, 0)]]).tolist()
    saved = rounds(condition) - rounds(max(condition * next_one / (top or 1), _NODES_DIFFER))
    return f"rank {_RANK}" if saved > 2 * _REFRESHES * refresh_cost(node, block, "rank") else "diagonal"


def refreshed(node: Node, probe: Probe, block: Block, kind: str, weight: float, F: np.ndarray) -> Metric:
    """A metric of that kind in which the mean curvature is near 1. `weight` is that of the coupling,
    and F the mean operator."""
    pull = F * (not weight)  # Where the coupling counts, it bounds the steps.
    if kind == "full":
        if probe.metrics[block].gains.size:
            probe.set_metrics({block: Metric.diagonal(probe.metrics[block].scale)})
        mean = tree_sum.mean_matrix(node.world, probe.matrix(block, weight))
        return _full_metric(node, probe, block, mean, probe.least_diagonal(block, pull), F)
    was, exact = probe.metrics[block], node.problem.knows_hessians and not weight
    metric = Metric.diagonal(was.scale)
    rng = random_stream(node.settings, f"signs {node.exchange.rounds}", node.rank)
    for _ in range(1 if exact else 4):  # Row norms come nearer to the diagonal with each pass.
        probe.set_metrics({block: metric})
        share = weight * metric.typical_scale / was.typical_scale  # The weight has units, too.
        mean = tree_sum.total(node.world, probe.diagonal(block, share, rng)) / node.world.size
        diagonal = tree_sum.spread(node.world, _positive(np.maximum(mean, probe.least_diagonal(block, pull))))
        metric = Metric.diagonal(metric.scale / np.sqrt(diagonal))
        if diagonal.max() <= _WORTH_SCALING * diagonal.min():
            break
    if kind != "diagonal":
        probe.set_metrics({block: metric})
        return _low_rank(node, probe, block, int(kind.split()[1]))
    even = metric.scale.max() ** 2 <= _WORTH_SCALING * metric.scale.min() ** 2
    return Metric.diagonal(np.full(was.size, metric.scale.min())) if even else metric


def _low_rank(node: Node, probe: Probe, block: Block, rank: int) -> Metric:
    """The present diagonal metric, with the largest eigenvalues of the mean Hessian cut to the next one."""
    world, metric = node.world, probe.metrics[block]
    plan = partial(top_ritz_pairs, start=node.patterns[block], count=rank + 1, iterations=2 * rank + 4)
    found = tree_sum.drive_from_root(world, plan, partial(probe.curve, block), metric.size)
    values, vectors = found or ([], [])
    least = max(values[-1], 1e-6 * values[0]) if len(values) else 0.0
    gains = np.array(world.share([math.sqrt(least / value) - 1 for value in values if value > least > 0]))
    rows = [tree_sum.spread(world, vectors[i] if world.is_root else metric.scale) for i in range(gains.size)]
    basis = np.reshape(rows, (gains.size, metric.size))
    if rows:
        basis = np.linalg.solve(np.linalg.cholesky(basis @ basis.T), basis)  # orthonormal again
    return Metric(f"rank {rank}", metric.scale, np.ascontiguousarray(basis), gains, metric.inverse)


def _full_metric(
    node: Node, probe: Probe, block: Block, mean: np.ndarray, least: np.ndarray, F: np.ndarray
) -> Metric:
    """`mean` and its `least` diagonal are in the probe's present metric. F is the mean operator.

    Each renewal would stretch a level direction further, such as that of a redundant constraint, until the
    point drifts off along it. So unless a modulus rules those out, only the gradient can ask for more.
    """
    was, gradient = probe.metrics[block], F[block.span]
    undoing = partial(_undoing, node, was, least)
    if was.kind != "full" or node.moduli[block.side]:
        return undoing(mean)
    free = _FREE_ELONGATION if node.precision <= DOUBLE else _FREE_ELONGATION_IN_SINGLE
    brake = mean.diagonal().mean() * was.excess / max(was.elongation, free) ** 2
    held, eased = undoing(mean + brake), undoing(mean + brake / 10)
    is_rounding = norm(was.pull(gradient)) < 100 * node.precision * was.elongation * probe.sizes[block]
    asks_for_more = not is_rounding and norm(eased.pull(gradient)) > 1.5 * norm(held.pull(gradient))
    return undoing(mean) if node.world.any(asks_for_more) else held


def _positive(diagonal: np.ndarray) -> np.ndarray:
    """A coordinate without curvature says nothing of its scale, so it gets a typical one."""
    curved = (diagonal > 1e-30 * diagonal.max()) & np.isfinite(diagonal)
    typical = np.exp(np.log(diagonal[curved]).mean()) if curved.any() else 1.0
    return np.where(curved, diagonal, typical)


def _undoing(node: Node, was: Metric, least: np.ndarray, mean: np.ndarray) -> Metric:
    """`mean` is in the coordinates of `was`. The new K is triangular, and so the same on every CPU."""
    root = np.sqrt(_positive(np.maximum(mean.diagonal(), least)))
    mean = mean / (root[:, None] * root)
    np.fill_diagonal(mean, 1)
    lower = _cholesky(node, mean, _SHIFT * float(np.abs(mean).sum(axis=1).max()))
    factor = _inverse_of_lower(lower).T
    if was.kind == "full":
        return Metric("full", was.scale, was.basis / root @ factor, was.gains, lower.T * root @ was.inverse)
    return Metric(
        "full", was.scale / root, np.ascontiguousarray(factor), was.gains, np.ascontiguousarray(lower.T)
    )


def _cholesky(node: Node, matrix: np.ndarray, shift: float) -> np.ndarray:
    """Of matrix + shift I, with a larger shift if any rank needs one."""
    first = shift
    lower: np.ndarray | None
    while True:
        try:
            lower = np.linalg.cholesky(matrix + shift * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            lower = None if math.isfinite(shift) else matrix * math.nan  # No shift mends an overflow.
        if not node.world.any(lower is None):
            break
        shift *= 3
    if shift > first or lower is None:  # It may be only just definite.
        return np.linalg.cholesky(matrix + 2 * shift * np.eye(len(matrix)))
    return lower


def _inverse_of_lower(lower: np.ndarray) -> np.ndarray:
    """By halves, which takes a third of the time of a general inverse. SciPy's is slow to import."""
    if (half := len(lower) // 2) < 12:
        return np.tril(np.linalg.inv(lower))
    inverse = np.zeros(lower.shape)
    inverse[:half, :half], inverse[half:, half:] = map(
        _inverse_of_lower, (lower[:half, :half], lower[half:, half:])
    )
    inverse[half:, :half] = -inverse[half:, half:] @ lower[half:, :half] @ inverse[:half, :half]
    return inverse

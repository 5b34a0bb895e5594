"""Choosing the metric that the nodes share, and agreeing on it. Every rank takes part."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.adaptive.step_rule import StepInputs
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.jacobian import DOUBLE
from decsp_mpi.curvature.krylov import norm, top_ritz_pairs
from decsp_mpi.curvature.metric import Metric
from decsp_mpi.methods.node import Node, random_stream
from decsp_mpi.network.messages import tree_sum
from decsp_mpi.variables import Block

Rounds = Callable[[float], float]  # that a run would still take, at a condition number


def renew(
    node: Node, probe: Probe, plan: StepInputs, rounds: Rounds, is_stale: bool, mean: Callable[[], np.ndarray]
) -> None:
    """Give the probe a new metric for each block in which that pays. `mean()` is the mean operator."""
    c = plan.curvature
    for block in node.blocks.existing:
        was, L, mu = probe.metrics[block], (c.Lx, c.Ly)[block.side], (c.mu_x, c.mu_y)[block.side]
        # Where the coupling is the steepest part, it bounds the steps in any metric.
        condition = L / mu if c.coupling < 1 or was.kind != "none" else 1.0
        if (kind := chosen_kind(node, probe, block, condition, rounds)) == "none":
            continue
        saved = rounds(condition) - rounds(max(L, 1))  # by a finer metric, which only a full one can be
        may_gain = kind == "full" and saved > 2 * refresh_cost(node, block, kind) + rounds(1)
        if kind != was.kind or is_stale or may_gain:
            metric = refreshed(node, probe, block, kind, mean())
            probe.set_metrics({block: was if node.world.any(not metric.is_usable) else metric})


def refresh_cost(node: Node, block: Block, kind: str) -> float:
    """In rounds, by its bytes and by its passes over the data."""
    size, degree = block.shared_size, node.graph.mean_degree
    message = degree * (limits.USUAL_BYTES * node.blocks.shared.size + 8)
    if kind == "full":
        traffic, passes = size * size + 8 * size, 4 if node.problem.knows_hessians else size
    elif kind.startswith("rank"):
        traffic, passes = (8 * (2 * limits.RANK + 4) + 4 * limits.RANK) * size, 2 * limits.RANK + 4
    else:
        traffic, passes = 8 * size, 2
    return passes + (traffic * (1 - 1 / node.graph.nodes) / message if degree else 0)


def chosen_kind(node: Node, probe: Probe, block: Block, condition: float, rounds: Rounds) -> str:
    """The kind that should save the most rounds, net of its cost. It is never poorer than the present one."""
    asked, size, present = node.settings.metric, block.size, probe.metrics[block].kind
    richest = _richest_kind(node, block)
    if asked == "none" or richest == "none":
        return "none"
    if asked != "auto":
        if asked == "diagonal" or richest == "diagonal":
            return "diagonal"
        return "full" if asked == "full" or int(asked) >= size - 1 else f"rank {asked}"
    if present == "full":
        return present
    cost = limits.METRIC_RENEWALS * refresh_cost(node, block, "diagonal")
    if rounds(condition) - rounds(limits.NODES_DIFFER) <= cost + rounds(1):
        return present
    if richest == "diagonal":
        return richest
    # Where the choice is close, the problem is so mild that the first full metric lasts to the end.
    if size <= limits.MOST_FULL_UNASKED and rounds(limits.NODES_DIFFER) + refresh_cost(
        node, block, "full"
    ) < rounds(condition):
        return "full"
    if present != "diagonal" or size <= 4 * limits.RANK:
        return "diagonal" if present == "none" else present
    values = np.abs(probe.spectrum(block, 2 * limits.RANK + 4))
    top, next_one = node.world.max([values[-1], values[max(len(values) - 1 - limits.RANK, 0)]]).tolist()
    saved = rounds(condition) - rounds(max(condition * next_one / (top or 1), limits.NODES_DIFFER))
    return (
        f"rank {limits.RANK}"
        if saved > 2 * limits.METRIC_RENEWALS * refresh_cost(node, block, "rank")
        else "diagonal"
    )


def _richest_kind(node: Node, block: Block) -> str:
    """A metric beyond a diagonal one would tie private entries to the shared ones."""
    if node.problem.sampler is not None:
        return "none"
    if block.ownership.has_private:
        return "none" if node.world.any(block.prox.richest_metric == "none") else "diagonal"
    return block.prox.richest_metric if block.size > 1 else "none"


def refreshed(node: Node, probe: Probe, block: Block, kind: str, F: np.ndarray) -> Metric:
    """A metric of that kind in which the mean curvature is near 1. F is the mean operator."""
    if kind == "full":
        if probe.metrics[block].gains.size:
            probe.set_metrics({block: Metric.diagonal(probe.metrics[block].scale)})
        mean = tree_sum.mean_matrix(node.world, probe.matrix(block))
        return _full_metric(node, probe, block, mean, probe.least_diagonal(block, F), F)
    was, world, ownership = probe.metrics[block], node.world, block.ownership
    metric = Metric.diagonal(was.scale)
    rng = random_stream(node.settings, f"signs {node.exchange.rounds}", node.rank)
    for _ in range(1 if node.problem.knows_hessians else limits.DIAGONAL_SWEEPS):
        probe.set_metrics({block: metric})
        own, least = probe.diagonal(block, rng), probe.least_diagonal(block, F)
        mean = np.maximum(tree_sum.total(world, own[ownership.shared]) / world.size, least[ownership.shared])
        private = _positive(np.maximum(own, least)[ownership.private])
        diagonal = ownership.joined(tree_sum.spread(world, _positive(mean)), private)
        metric = Metric.diagonal(metric.scale / np.sqrt(diagonal))
        low, high = _extremes(node, diagonal)
        if high <= limits.WORTH_SCALING * low:
            break
    if kind != "diagonal":
        probe.set_metrics({block: metric})
        return _low_rank(node, probe, block, int(kind.split()[1]))
    low, high = _extremes(node, metric.scale)
    return Metric.diagonal(np.full(was.size, low)) if high**2 <= limits.WORTH_SCALING * low**2 else metric


def _extremes(node: Node, values: np.ndarray) -> tuple[float, float]:
    minus_low, high = node.sharing.max([-values.min(initial=math.inf), values.max(initial=0)])
    return -minus_low, high


def _low_rank(node: Node, probe: Probe, block: Block, rank: int) -> Metric:
    """The present diagonal metric, with the largest eigenvalues of the mean Hessian cut to the next one."""
    world, metric = node.world, probe.metrics[block]
    plan = partial(top_ritz_pairs, start=node.patterns[block], count=rank + 1, iterations=2 * rank + 4)
    found = tree_sum.drive_from_root(world, plan, partial(probe.curve, block), metric.size)
    values, vectors = found or ([], [])
    least = max(values[-1], limits.FLAT * values[0]) if len(values) else 0.0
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
    free = limits.FREE_ELONGATION if node.precision <= DOUBLE else limits.FREE_ELONGATION_IN_SINGLE
    brake = mean.diagonal().mean() * was.excess / max(was.elongation, free) ** 2
    held, eased = undoing(mean + brake), undoing(mean + brake / limits.EASED_BRAKE)
    is_rounding = (
        norm(was.pull(gradient))
        < limits.CLEAR_OF_NOISE * node.precision * was.elongation * probe.sizes[block]
    )
    asks_for_more = not is_rounding and norm(eased.pull(gradient)) > limits.CHANGED * norm(
        held.pull(gradient)
    )
    return undoing(mean) if node.world.any(asks_for_more) else held


def _positive(diagonal: np.ndarray) -> np.ndarray:
    """A coordinate without curvature says nothing of its scale, so it gets a typical one."""
    curved = (diagonal > limits.NO_CURVATURE * diagonal.max(initial=0)) & np.isfinite(diagonal)
    typical = np.exp(np.log(diagonal[curved]).mean()) if curved.any() else 1.0
    return np.where(curved, diagonal, typical)


def _undoing(node: Node, was: Metric, least: np.ndarray, mean: np.ndarray) -> Metric:
    """`mean` is in the coordinates of `was`. The new K is triangular, and so the same on every CPU."""
    root = np.sqrt(_positive(np.maximum(mean.diagonal(), least)))
    mean = mean / (root[:, None] * root)
    np.fill_diagonal(mean, 1)
    lower = _cholesky(node, mean, limits.METRIC_SHIFT * float(np.abs(mean).sum(axis=1).max()))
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
    if (half := len(lower) // 2) < limits.LEAST_HALF:
        return np.tril(np.linalg.inv(lower))
    inverse = np.zeros(lower.shape)
    inverse[:half, :half], inverse[half:, half:] = map(
        _inverse_of_lower, (lower[:half, :half], lower[half:, half:])
    )
    inverse[half:, :half] = -inverse[half:, half:] @ lower[half:, :half] @ inverse[:half, :half]
    return inverse

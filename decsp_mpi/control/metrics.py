"""Choosing the metric that the nodes share, and agreeing on it. Every rank takes part."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from decsp_mpi.control.full_metric import full_metric, positive
from decsp_mpi.control.probe import Probe
from decsp_mpi.methods.metric import Metric
from decsp_mpi.methods.node import Node, random_stream
from decsp_mpi.network import thrift
from decsp_mpi.problems.spectrum import top_ritz_pairs
from decsp_mpi.prox import richest_metric

MOST_FULL = 4096  # coordinates, for `--metric full`
_MOST_FULL_UNASKED = 600
_MOST_COUPLING_ENTRIES = 20_000_000
_REFRESHES = 3  # what a diagonal or low-rank metric is expected to need
_RANK = 8
_NODES_DIFFER = 3.0  # the condition number that is left in a perfect metric
_WORTH_SCALING = 4.0  # the spread of a diagonal

Rounds = Callable[[float], float]  # that a run would still take, at a condition number


def refresh_cost(node: Node, part: int, kind: str) -> float:
    """In rounds, by its bytes and by its passes over the data."""
    size, degree = node.moving[part], node.graph.mean_degree
    message = degree * (0.65 * sum(node.moving) + 8)  # at 4 bits, whatever the run's own are
    if kind == "full":
        traffic, passes = size * size + 8 * size, 4 if node.problem.knows_hessians else size
    elif kind.startswith("rank"):
        traffic, passes = (8 * (2 * _RANK + 4) + 4 * _RANK) * size, 2 * _RANK + 4
    else:
        traffic, passes = 8 * size, 2
    return passes + (traffic * (1 - 1 / node.graph.nodes) / message if degree else 0)


def chosen_kind(node: Node, probe: Probe, part: int, condition: float, rounds: Rounds) -> str:
    """The kind that should save the most rounds, net of its cost. It is never poorer than the present one."""
    asked, size, present = node.settings.metric, node.moving[part], probe.metrics[part].kind
    richest = richest_metric(node.user_proxes[part]) if size > 1 and node.problem.sampler is None else "none"
    if asked == "none" or richest == "none":
        return "none"
    if asked != "auto":
        if asked == "diagonal" or richest == "diagonal":
            return "diagonal"
        return "full" if asked == "full" or int(asked) >= size - 1 else f"rank {asked}"
    if present == "full":
        return present
    if rounds(condition) - rounds(_NODES_DIFFER) <= _REFRESHES * refresh_cost(
        node, part, "diagonal"
    ) + rounds(1):
        return present
    if richest == "diagonal":
        return richest
    fits = size <= _MOST_FULL_UNASKED and size * node.problem.size <= _MOST_COUPLING_ENTRIES
    # Where the choice is close, the problem is so mild that the first full metric lasts to the end.
    if fits and rounds(_NODES_DIFFER) + refresh_cost(node, part, "full") < rounds(condition):
        return "full"
    if present != "diagonal" or size <= 4 * _RANK:
        return "diagonal" if present == "none" else present
    values = np.abs(probe.spectrum(part, 2 * _RANK + 4))
    top, next_one = node.world.max([values[-1], values[max(len(values) - 1 - _RANK, 0)]]).tolist()
    saved = rounds(condition) - rounds(max(condition * next_one / (top or 1), _NODES_DIFFER))
    return f"rank {_RANK}" if saved > 2 * _REFRESHES * refresh_cost(node, part, "rank") else "diagonal"


def refreshed(node: Node, probe: Probe, part: int, kind: str, weight: float, F: np.ndarray) -> Metric:
    """A metric of that kind in which the mean curvature is near 1. `weight` is that of the coupling,
    and F the mean operator."""
    pull = F * (not weight)  # Where the coupling counts, it bounds the steps.
    if kind == "full":
        if probe.metrics[part].gains.size:
            probe.set_metric(part, Metric.diagonal(probe.metrics[part].scale))
        mean = thrift.mean_matrix(node.world, probe.matrix(part, weight))
        return full_metric(node, probe, part, mean, probe.least_diagonal(part, pull), F)
    was, exact = probe.metrics[part], node.problem.knows_hessians and not weight
    metric, rng = (
        Metric.diagonal(was.scale),
        random_stream(node.settings, f"signs {node.exchange.rounds}", node.rank),
    )
    for _ in range(1 if exact else 4):  # Row norms come nearer to the diagonal with each pass.
        probe.set_metric(part, metric)
        share = weight * metric.typical_scale / was.typical_scale  # The weight has units, too.
        mean = thrift.total(node.world, probe.diagonal(part, share, rng)) / node.world.size
        diagonal = thrift.spread(node.world, positive(np.maximum(mean, probe.least_diagonal(part, pull))))
        metric = Metric.diagonal(metric.scale / np.sqrt(diagonal))
        if diagonal.max() <= _WORTH_SCALING * diagonal.min():
            break
    if kind != "diagonal":
        probe.set_metric(part, metric)
        return _low_rank(node, probe, part, int(kind.split()[1]))
    even = metric.scale.max() ** 2 <= _WORTH_SCALING * metric.scale.min() ** 2
    return Metric.diagonal(np.full(was.size, metric.scale.min())) if even else metric


def _low_rank(node: Node, probe: Probe, part: int, rank: int) -> Metric:
    """The present diagonal metric, with the largest eigenvalues of the mean Hessian cut to the next one."""
    world, metric = node.world, probe.metrics[part]
    plan = partial(top_ritz_pairs, start=node.patterns[part], count=rank + 1, iterations=2 * rank + 4)
    values, vectors = thrift.drive_from_root(world, plan, partial(probe.curve, part), metric.size) or ([], [])
    least = max(values[-1], 1e-6 * values[0]) if len(values) else 0.0
    gains = np.array(world.share([math.sqrt(least / value) - 1 for value in values if value > least > 0]))
    rows = [thrift.spread(world, vectors[i] if world.is_root else metric.scale) for i in range(gains.size)]
    basis = np.reshape(rows, (gains.size, metric.size))
    basis = (
        np.linalg.solve(np.linalg.cholesky(basis @ basis.T), basis) if rows else basis
    )  # orthonormal again
    return Metric(f"rank {rank}", metric.scale, np.ascontiguousarray(basis), gains, metric.inverse)

"""The cost model: a run's time is its rounds times the time of a round."""

from __future__ import annotations

import math
from dataclasses import replace

from decsp_mpi.methods.gossip.plain_steps import plain_steps, rate
from decsp_mpi.network.graphs.named import named_graph
from decsp_mpi.options import Pair
from decsp_mpi.problems.constants import Curvature

_FRAME_SHARE = 1448 / 1514  # of a full Ethernet frame, that is TCP payload


def rounds(
    topology: str, nodes: int, curvature: Curvature, variance: Pair, tol: float, batches: int = 20
) -> float:
    """The slowest of descent, agreement and the renewal of reference points sets the pace."""
    graph = named_graph(topology, nodes, 0)
    steps = replace(plain_steps(curvature, graph, variance), local_steps=1)
    return -math.log(tol) / min(rate(steps, curvature, graph), 1 / batches)


def round_seconds(unlimited: float, node_bytes: float, bits_per_second: float) -> float:
    """`unlimited` is a round's time on a link without a limit. Nothing overlaps."""
    return unlimited + 8 * node_bytes / _FRAME_SHARE / bits_per_second

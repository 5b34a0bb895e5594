"""The hand-over: `tree-qn` goes on with a run of a gossip method, on the same edges and counters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from decsp_mpi.engine.setup import codec_facts
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node
from decsp_mpi.methods.requirements import method_class

SUCCESSOR = "tree-qn"


def successor(node: Node, point: np.ndarray, is_resumed: bool) -> Method:
    """From that point. Bits and compressors were meant for gossip, so it takes its own."""
    method = method_class(SUCCESSOR)
    settings = replace(node.settings, bits=method.default_bits, compressor=None, block=None, local_steps=1)
    operator = node.problem.make_whole_operator(node.rng)
    operator.samples = node.operator.samples
    return method(
        replace(
            node,
            settings=settings,
            start=point if is_resumed else node.sharing.broadcast(point),  # Projections may round apart.
            codec=codec_facts(method, settings, node.blocks),
            operator=operator,
            adaptive=False,
            sums_along_tree=True,
            is_resumed=is_resumed,
        )
    )


def hand_over_notice(config: dict[str, Any], record: dict[str, Any]) -> str:
    return (
        f"{SUCCESSOR} takes over from {config['method']} at round {record['round']:,}, because "
        f"{record['cause']}. It chooses its own bits"
    )

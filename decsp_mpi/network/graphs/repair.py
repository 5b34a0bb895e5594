"""What is left of a user's own graph when nodes are gone. Nothing here calls MPI."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np


def surviving_edges(peers: Mapping[int, Sequence[int]]) -> list[list[int]]:
    """The edges among the keys of `peers`, renumbered from 0, and the fewest new ones that connect them.

    Where it can, a new edge joins two nodes that have each lost a neighbour.
    """
    numbers = {node: number for number, node in enumerate(sorted(peers))}
    edges = {(min(node, peer), max(node, peer)) for node in peers for peer in peers[node] if peer in peers}
    leaders = {node: node for node in peers}

    def leader(node: int) -> int:
        while leaders[node] != node:
            node = leaders[node]
        return node

    for first, second in edges:
        leaders[leader(first)] = leader(second)
    last, *others = sorted(peers, key=lambda node: (all(peer in peers for peer in peers[node]), node))
    for node in others:
        if leader(node) != leader(last):
            edges.add((min(node, last), max(node, last)))
            leaders[leader(node)], last = leader(last), node
    return sorted([numbers[first], numbers[second]] for first, second in edges)


def metropolis_weights(edges: Iterable[Sequence[int]], nodes: int) -> np.ndarray:
    """W_ij = 1 / (1 + the larger degree) on each edge, and W_ii is what its row lacks."""
    joined = np.zeros((nodes, nodes))
    for first, second in edges:
        joined[first, second] = joined[second, first] = 1
    degrees = joined.sum(axis=1)
    W = joined / (1 + np.maximum.outer(degrees, degrees))
    return W + np.diag(1 - W.sum(axis=1))

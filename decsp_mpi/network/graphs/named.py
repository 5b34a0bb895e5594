"""A graph as one node sees it, and those that have a name: torus, ring, complete and exponential."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from decsp_mpi.errors import InputError

NAMED_GRAPHS = ("torus", "ring", "complete", "exponential")


class Branch(NamedTuple):
    """A node's place in a spanning tree with the root 0. `depth` is that of the whole tree."""

    parent: int = -1
    children: tuple[int, ...] = ()
    depth: int = 0


@dataclass(frozen=True)
class Graph:
    """A node's distinct neighbours with their weights W_ij, and the facts about the whole graph.

    `l2` and `lmax` are the smallest positive and the largest eigenvalue of I - W; both are 1 for one node.
    `diameter` may be an upper bound. `sides` is set for a ring or a torus. `parent` and `children` are the
    node's neighbours in a shallow spanning tree with the root 0 and that `depth`, along which sums run.
    """

    name: str
    nodes: int
    peers: tuple[int, ...]
    weights: tuple[float, ...]
    l2: float
    lmax: float
    diameter: int
    sides: tuple[int, ...] = ()
    parent: int = -1
    children: tuple[int, ...] = ()
    mean_degree: float = 0.0
    depth: int = 0

    @property
    def branch(self) -> Branch:
        return Branch(self.parent, self.children, self.depth)

    @property
    def rho(self) -> float:
        """The largest modulus among the eigenvalues of W other than 1."""
        return max(abs(1 - self.l2), abs(1 - self.lmax))


def is_named(topology: str) -> bool:
    return topology in NAMED_GRAPHS or topology.startswith("torus:")


def named_graph(topology: str, nodes: int, rank: int) -> Graph:
    graph = _named_edges(topology, nodes, rank)
    graph = replace(graph, mean_degree=len(graph.peers))
    if graph.sides:
        return _with_tree(graph, rank, partial(_toward_origin, graph.sides), graph.diameter)
    return _with_tree(graph, rank, lambda i: i & (i - 1), binomial_depth(nodes))


def binomial_depth(nodes: int) -> int:
    """A rank is as far from the root as it has bits set."""
    return nodes.bit_length() - 1


def with_trees(graphs: list[Graph]) -> list[Graph]:
    """Every node's view of a connected graph, with a breadth-first tree."""
    parents = breadth_first_parents([graph.peers for graph in graphs])
    degree, depth = sum(len(graph.peers) for graph in graphs) / len(graphs), _depth(parents)
    return [
        _with_tree(replace(one, mean_degree=degree), i, parents.__getitem__, depth)
        for i, one in enumerate(graphs)
    ]


def breadth_first_parents(peers: Sequence[Sequence[int]]) -> dict[int, int]:
    """Of the nodes that can be reached from 0, in the order in which they are."""
    parents, queue = {0: -1}, [0]
    for node in queue:
        found = [peer for peer in peers[node] if peer not in parents]
        parents |= dict.fromkeys(found, node)
        queue += found
    return parents


def branch_of(rank: int, parents: Mapping[int, int]) -> Branch:
    """In the tree of `breadth_first_parents`."""
    return Branch(parents[rank], tuple(node for node in parents if parents[node] == rank), _depth(parents))


def _depth(parents: Mapping[int, int]) -> int:
    depth, node = 0, list(parents)[-1]
    while node:
        depth, node = depth + 1, parents[node]
    return depth


def _with_tree(graph: Graph, rank: int, parent_of: Callable[[int], int], depth: int) -> Graph:
    children = tuple(peer for peer in graph.peers if peer and parent_of(peer) == rank)
    return replace(graph, parent=parent_of(rank) if rank else -1, children=children, depth=depth)


def _toward_origin(sides: tuple[int, ...], rank: int) -> int:
    """One hop along the shorter way round: first within the row, and then within the first column."""
    stride, side = (1, sides[-1]) if rank % sides[-1] else (sides[-1], sides[0])
    position = rank // stride % side
    return rank + ((position + (-1 if position <= side // 2 else 1)) % side - position) * stride


def _named_edges(topology: str, nodes: int, rank: int) -> Graph:
    sides = _torus_sides(topology, nodes) if topology.startswith("torus") else (nodes,)
    if nodes == 1:
        return Graph("one node", 1, (), (), 1.0, 1.0, 0)
    if topology == "complete":
        peers = tuple(peer for peer in range(nodes) if peer != rank)
        return Graph(topology, nodes, peers, (1 / nodes,) * len(peers), 1.0, 1.0, 1)
    if topology == "exponential":
        return _exponential(nodes, rank)
    return _lattice(tuple(side for side in sides if side > 1), rank)


def _torus_sides(topology: str, nodes: int) -> tuple[int, int]:
    if topology == "torus":
        rows = next(rows for rows in range(math.isqrt(nodes), 0, -1) if nodes % rows == 0)
        return rows, nodes // rows
    shape = re.fullmatch(r"torus:(\d{1,9})[xX](\d{1,9})", topology)
    if shape is None:
        raise InputError(f"--topology {topology}: write the torus as torus:ROWSxCOLUMNS, such as torus:4x5")
    rows, columns = map(int, shape.groups())
    if rows * columns != nodes:
        raise InputError(
            f"--topology {topology} has {rows * columns} nodes, but the job has {nodes} ranks. "
            "Change one of them, or use --topology torus"
        )
    return rows, columns


def _lattice(sides: tuple[int, ...], rank: int) -> Graph:
    """A ring or a torus, in MPI's row-major order. The cost does not depend on its size."""
    weight = 1 / (2 * len(sides) + 1)
    links: Counter[int] = Counter()  # On a side of 2, both directions lead to one peer.
    stride = nodes = math.prod(sides)
    for side in sides:
        stride //= side
        position = rank // stride % side
        links.update(rank + ((position + move) % side - position) * stride for move in (-1, 1))

    def eigenvalue(frequency: int, side: int) -> float:
        return 4 * weight * math.sin(math.pi * frequency / side) ** 2

    return Graph(
        name="ring" if len(sides) == 1 else f"{sides[0]}x{sides[1]} torus",
        nodes=nodes,
        peers=tuple(links),
        weights=tuple(weight * count for count in links.values()),
        l2=eigenvalue(1, max(sides)),
        lmax=sum(eigenvalue(side // 2, side) for side in sides),
        diameter=sum(side // 2 for side in sides),
        sides=sides,
    )


def _exponential(nodes: int, rank: int) -> Graph:
    """Node i meets i + 2^k and i - 2^k. The graph is regular, so its Metropolis weights are equal."""
    powers = (nodes - 1).bit_length()
    offsets = sorted({sign * 2**power % nodes for power in range(powers) for sign in (-1, 1)})
    weight = 1 / (len(offsets) + 1)
    angles = 2 * np.pi / nodes * np.outer(np.arange(1, nodes), offsets)
    spectrum = weight * (1 - np.cos(angles)).sum(axis=1)
    peers = tuple((rank + offset) % nodes for offset in offsets)
    # Rounded, so that ranks whose CPUs differ in the last bit of a cosine still agree.
    l2, lmax = round(float(spectrum.min()), 10), round(float(spectrum.max()), 10)
    return Graph("exponential", nodes, peers, (weight,) * len(peers), l2, lmax, powers)

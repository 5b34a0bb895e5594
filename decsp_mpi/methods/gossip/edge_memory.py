"""The exchange of the compressed round over links that fail."""

from __future__ import annotations

import numpy as np

from decsp_mpi.kernels.interface import RoundKernel
from decsp_mpi.methods.gossip.steps import Steps
from decsp_mpi.methods.node import Node, State
from decsp_mpi.network.graphs.link_failures import LinkFailures

_MEMORY = 50  # rounds, over which an edge's live share is taken
_LEAST_SHARE = 0.02


class EdgeMemory:
    """A neighbour that misses a message cannot follow a node's one H, so each edge has an H_ij of its own.

    With sums over the edges that are live in this round, and with p_ij the share of rounds in which one is,

        q_ij = Q(nu - H_ij),    H_ij += alpha q_ij,    e_ij = W_ij (H_ij + q_ij - H_ji - q_ji)
        z = prox(nu - gamma / 2 sum_j e_ij),    D += gamma / (2 s) sum_j p_ij e_ij

    Since e_ji = -e_ij, the D keep summing to zero, and the fixed point is unchanged. The factor p_ij keeps
    the full step stable, as in RandProx (Condat and Richtarik 2022, arXiv:2207.12891).
    """

    def __init__(self, node: Node) -> None:
        self._node, self._link, graph = node, node.edge_link(), node.graph
        self._failures = LinkFailures(node.settings.link_failures, node.settings.seed, node.rank, graph.peers)
        self._weights = np.array(graph.weights)
        # H_ij - H, so that whatever moves H moves them too; and H_ij - H_ji.
        self._offsets, self._gaps = np.zeros((2, len(graph.peers), node.blocks.shared.size))
        self.last = np.zeros((2, node.blocks.size))  # a vector that was compressed, and what it became
        with node.world.sharing_errors():
            self._shares = self._failures.first_shares()
        self.follow_shares()

    def correct(self, iterate: RoundKernel, change: np.ndarray, steps: Steps) -> None:
        """In place of the exchange and `iterate.correct`. `change` is nu - H."""
        live, link = self._failures.live_edges(self._node.exchange.rounds), self._link
        sizes, ownership = self._node.blocks.shared.sizes, self._node.blocks.ownership
        alpha, dual = np.repeat(steps.alpha, sizes), np.repeat(np.divide(steps.gamma, steps.s), sizes)
        vectors = (shared := change[ownership.shared]) - self._offsets
        link.swap(vectors, live)
        if live.any():
            self.last[:, ownership.shared] = vectors[live][0], link.sent[live][0]
        self.last[:, ownership.private] = change[ownership.private]
        differences = link.sent - link.received  # Both are zero on a silent edge.
        e = (live * self._weights)[:, None] * (self._gaps + differences)
        self._gaps += alpha * differences
        self._offsets += alpha * (link.sent - shared)
        iterate.correct(change, ownership.joined(e.sum(axis=0), 0.0))
        iterate.E[:] = 0
        iterate.D[ownership.shared] -= dual / (2 * steps.local_steps) * ((1 - self._shares) @ e)
        self._shares += (live - self._shares) / _MEMORY

    def forget(self) -> None:
        """All nodes have just set the same H."""
        self._offsets[:] = self._gaps[:] = 0

    def follow_shares(self) -> None:
        """The steps come from the graph. Its gap shrinks by the live share, and again by the factor p_ij."""
        live, edges = self._node.world.sum([self._shares.sum(), self._shares.size])
        self._node.exchange.weaken(max(live / edges if edges else 1.0, _LEAST_SHARE) ** 2)

    def state(self) -> State:
        arrays = {name: array.copy() for name, array in self._arrays().items()}
        return arrays | {"strength": self._node.exchange.strength}

    def restore(self, state: State) -> None:
        for name, array in self._arrays().items():
            array[:] = state[name]
        self._node.exchange.weaken(state["strength"])

    def _arrays(self) -> dict[str, np.ndarray]:
        own = {"offsets": self._offsets, "gaps": self._gaps, "shares": self._shares, "last": self.last}
        return own | {"tally": self._node.exchange.tally}

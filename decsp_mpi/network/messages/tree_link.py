"""The metered edges of the spanning tree, for a method whose round is a sum up that tree and down again."""

from __future__ import annotations

from typing import Any

import numpy as np

from decsp_mpi.network.graphs.link_failures import LinkFailures
from decsp_mpi.network.graphs.named import Branch, branch_of, breadth_first_parents
from decsp_mpi.network.messages.exchange import Exchange

FIRST_PATIENCE = 16  # rounds of silence. At a failure rate of a half, one message in 65,000 waits that long.
MOST_PATIENCE = 4096  # It doubles whenever it runs out.
_CLOCK = np.dtype("<u8")


class TreeLink:
    """It offers the `Tree` of `tree_sum`. Before the first round, its bytes count as control traffic.

    Under `failures`, a message to the parent waits until its edge is live, and the reply then gets through
    too. The edges follow a `clock` that counts those waits as rounds, and that rides on each message. A node
    whose patience runs out sends an empty message, which stands for its parent's timeout. The round is then
    lost: the parent reports that, replies with an empty message, and all nodes `reroute`.
    """

    def __init__(self, exchange: Exchange, coordinates: int, failures: LinkFailures | None) -> None:
        self._exchange, self._world, self._failures = exchange, exchange.world, failures
        self._coordinates, self._status = coordinates, exchange.world.mpi.Status()
        self._byte = exchange.world.mpi.BYTE
        self._edges = {peer: edge for edge, peer in enumerate(exchange.graph.peers)}
        self.is_root, self.in_rounds = self._world.is_root, False
        self.clock, self.patience = exchange.rounds, FIRST_PATIENCE
        self._began, self._timed_out = self.clock, set[int]()
        self._inbox = np.zeros(0, np.uint8)
        self._tally: Any = exchange.tally.data  # NumPy's own indexing takes as long as the message.
        exchange.tally[2] += exchange.rounds  # those of any gossip before
        exchange.uses_every_edge = False

    @property
    def parent(self) -> int:
        return self._world.parent

    @property
    def children(self) -> list[int]:
        return self._world.children

    @property
    def is_cut(self) -> bool:
        """Whether the network has stayed split for longer than any node waits."""
        return self.patience > MOST_PATIENCE

    def send_array(self, array: np.ndarray, destination: int) -> None:
        if self._failures and self.in_rounds:
            is_live = (
                self._wait_for_parent() if destination == self.parent else destination not in self._timed_out
            )
            array = np.append(array, np.array([self.clock], _CLOCK).view(np.uint8)) if is_live else array[:0]
        meter = self._world.meter
        meter.waiting_for = destination
        self._exchange.comm.Send((array, self._byte), destination)
        meter.waiting_for = None
        if not self.in_rounds:
            meter.bytes_sent[meter.purpose] += array.size
        elif array.size:
            tally, edge = self._tally, self._edges[destination]
            tally[0, edge] += array.size
            tally[1, edge] += self._coordinates
            tally[2, edge] += 1

    def receive_bytes(self, most: int, source: int) -> np.ndarray:
        """In a buffer that the next call overwrites. It is empty if the edge has timed out."""
        if self._inbox.size < most + _CLOCK.itemsize:
            self._inbox = np.zeros(most + _CLOCK.itemsize, np.uint8)
        meter = self._world.meter
        meter.waiting_for = source
        self._exchange.comm.Recv((self._inbox, self._byte), source, 0, self._status)
        meter.waiting_for = None
        message = self._inbox[: self._status.count]
        if not (self._failures and self.in_rounds):
            return message
        if not message.size:
            self._timed_out.add(source)
            return message
        self.clock = max(self.clock, int(message[-_CLOCK.itemsize :].view(_CLOCK)[0]))
        return message[: -_CLOCK.itemsize]

    def count_pass(self) -> None:
        if not self.in_rounds:
            self._world.count_pass()

    def end_round(self) -> None:
        exchange, waits = self._exchange, self.clock - self._began
        exchange.meter.rounds += 1
        exchange.extra_hops += 2 * self._world.depth + waits - 1
        self._began = self.clock = self.clock + 1

    def reroute(self) -> None:
        """All nodes take a new tree among the edges that were live lately, if those connect them.

        This is control traffic, which is taken to get through.
        """
        assert self._failures is not None
        world, peers, began = self._world, self._exchange.graph.peers, int(self._world.max(self._began))
        is_live = np.any([self._failures.live_edges(began + k) for k in range(self.patience)], axis=0)
        usable = world.gather([peer for peer, live in zip(peers, is_live, strict=True) if live])
        parents = world.share(breadth_first_parents(usable) if world.is_root else {})
        if len(parents) == world.size:
            world.keep_to(branch_of(world.rank, parents))
        self._exchange.extra_hops += self.patience
        self._began = self.clock = began + self.patience
        self.patience = (
            2 * self.patience if len(parents) < world.size else min(2 * self.patience, MOST_PATIENCE)
        )
        self._timed_out.clear()

    def state(self) -> dict[str, Any]:
        counts = {"clock": self.clock, "patience": self.patience, "tally": self._exchange.tally.copy()}
        return counts | {"tree": [self.parent, list(self.children), self._world.depth]}

    def restore(self, state: dict[str, Any]) -> None:
        self._world.keep_to(Branch(*state["tree"]))
        self._began = self.clock = state["clock"]
        self.patience, self._exchange.tally[:] = state["patience"], state["tally"]

    def _wait_for_parent(self) -> bool:
        assert self._failures is not None
        for wait in range(self.patience):
            if self._failures.live_edges(self.clock + wait)[self._edges[self.parent]]:
                self.clock += wait
                return True
        return False

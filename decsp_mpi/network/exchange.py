"""The metered exchange between neighbours: one message to each, every round."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from decsp_mpi.network.graph import Graph
from decsp_mpi.network.world import World

if TYPE_CHECKING:
    from decsp_mpi.compression import Codec

NO_MEETING = sys.maxsize
_EAGER_BYTES = 256  # MPI libraries send this much at once, so a blocking send costs least.


class Exchange:
    """A node's edges. Each round sends the same message along all of them, so one count serves each edge.

    Any rank may call a meeting: a round at which all ranks pause. The news spreads in the tags of the
    ordinary messages, one hop a round, so it costs no byte and no talk between other ranks.
    """

    def __init__(self, world: World, graph: Graph) -> None:
        self.world, self.graph = world, graph
        self.rounds = 0
        self.bytes_per_edge = 0
        self.coordinates_per_edge = 0
        self.meeting = NO_MEETING
        self._receives: list[Any] = []
        self.comm: Any
        if graph.sides:
            self.comm = world.comm.Create_cart(graph.sides, [True] * len(graph.sides), reorder=False)
        else:
            self.comm = world.comm.Dup()

    @property
    def bytes_sent(self) -> int:
        return self.bytes_per_edge * len(self.graph.peers)

    def call_meeting(self) -> None:
        self.meeting = min(self.meeting, self.rounds + self.graph.diameter)

    def prepare_receives(self, inbox: np.ndarray) -> list[Any]:
        # Only receives are persistent: Open MPI's traffic monitor does not see persistent sends.
        receives = [self.comm.Recv_init(row, peer) for row, peer in zip(inbox, self.graph.peers, strict=True)]
        self._receives += receives
        return receives

    def close(self) -> None:
        for request in self._receives:
            request.Free()
        self.comm.Free()


class Link:
    """Sends vectors of one length through one codec. Every call is one round, made by all nodes."""

    def __init__(self, exchange: Exchange, codec: Codec) -> None:
        mpi, peers = exchange.world.mpi, exchange.graph.peers
        self.sent = codec.sent
        self._exchange, self._codec, self._peers = exchange, codec, peers
        self._weights = np.array(exchange.graph.weights, dtype=np.float64)
        self._inbox = np.zeros((len(peers), codec.capacity), np.uint8)
        self._lengths = [0] * len(peers)
        self._receives = exchange.prepare_receives(self._inbox)
        self._arrivals = list(zip(range(len(peers)), peers, self._receives, strict=True))
        self._outbox = mpi.buffer(codec.outbox)
        self._status = mpi.Status()
        self._start_all, self._send = mpi.Prequest.Startall, exchange.comm.Send
        self._u = np.zeros(codec.sent.size)

    def disagreement(self, vector: np.ndarray) -> np.ndarray:
        """Send q = Q(vector), which stays in `sent`. Returns q - (W q), in a buffer that is reused."""
        self._swap(self._codec.encode(vector))
        self._codec.disagreement(self._inbox, self._lengths, self._weights, self._u)
        return self._u

    def mix(self, vector: np.ndarray) -> np.ndarray:
        """(W vector), up to compression. The mean over the nodes is kept exactly."""
        return vector - self.disagreement(np.ascontiguousarray(vector, dtype=np.float64))

    def _swap(self, length: int) -> None:
        exchange, status = self._exchange, self._status
        world, now = exchange.world, exchange.rounds
        message = self._outbox[:length]
        tag = 0 if exchange.meeting == NO_MEETING else max(exchange.meeting - now, 0)

        self._start_all(self._receives)
        sends = None
        if length <= _EAGER_BYTES:
            for peer in self._peers:
                world.waiting_for = peer
                self._send(message, peer, tag)
        else:
            sends = [(peer, exchange.comm.Isend(message, peer, tag)) for peer in self._peers]
        for index, peer, receive in self._arrivals:
            world.waiting_for = peer
            receive.Wait(status)
            self._lengths[index] = status.count
            if status.tag:
                exchange.meeting = min(exchange.meeting, now + status.tag)
        if sends:
            for peer, send in sends:
                world.waiting_for = peer
                send.Wait()
        world.waiting_for = None

        exchange.rounds = now + 1
        exchange.bytes_per_edge += length
        exchange.coordinates_per_edge += self._u.size

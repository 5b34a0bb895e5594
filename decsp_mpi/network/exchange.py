"""The metered exchange between neighbours: one message to each, every round."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.kernels.fallback.relay import Meter
from decsp_mpi.network.graph import Graph
from decsp_mpi.network.world import World

if TYPE_CHECKING:
    from decsp_mpi.compression import Codec


class Exchange:
    """A node's edges. Each round sends the same message along all of them, so one count serves each edge.

    Any rank may call a meeting: a round at which all ranks pause. The news spreads in the tags of the
    ordinary messages, one hop a round, so it costs no byte and no talk between other ranks.
    """

    def __init__(self, world: World, graph: Graph) -> None:
        self.world, self.graph = world, graph
        self.meter: Meter = kernels.load("relay").Meter()
        self._receives: list[Any] = []
        self.comm: Any
        if graph.sides:
            self.comm = world.comm.Create_cart(graph.sides, [True] * len(graph.sides), reorder=False)
        else:
            self.comm = world.comm.Dup()

    @property
    def rounds(self) -> int:
        return self.meter.rounds

    @property
    def bytes_sent(self) -> int:
        return self.meter.bytes_per_edge * len(self.graph.peers)

    def call_meeting(self) -> None:
        self.meter.meeting = min(self.meter.meeting, self.rounds + self.graph.diameter)

    def prepare_receives(self, inbox: np.ndarray) -> list[Any]:
        # Only receives are persistent: Open MPI's traffic monitor does not see persistent sends.
        receives = [self.comm.Recv_init(row, peer) for row, peer in zip(inbox, self.graph.peers, strict=True)]
        self._receives += receives
        return receives

    def close(self) -> None:
        for request in self._receives:
            request.Free()
        self.comm.Free()


class Wires:
    """The MPI calls of one link, bound to their buffers. The kernel `Relay` makes them in order."""

    eager_bytes = 256  # MPI libraries send this much at once, so a blocking send costs least.

    def __init__(self, exchange: Exchange, outbox: np.ndarray) -> None:
        self._mpi, self.peers = exchange.world.mpi, exchange.graph.peers
        self._outbox = self._mpi.buffer(outbox)
        self.weights = np.array(exchange.graph.weights, dtype=np.float64)
        self.inbox = np.zeros((len(self.peers), outbox.size), np.uint8)
        receives = exchange.prepare_receives(self.inbox)
        self.start_receives = partial(self._mpi.Prequest.Startall, receives)
        self.waits, self.status = tuple(receive.Wait for receive in receives), self._mpi.Status()
        self.status_bytes = self.status.tomemory().cast("B")
        self.send, self.start_send = exchange.comm.Send, exchange.comm.Isend

    def message(self, length: int) -> Any:
        return self._outbox[:length], self._mpi.BYTE


class Link:
    """Sends vectors of one length through one codec. Every call is one round, made by all nodes.

    `disagreement(vector)` sends q = Q(vector), which stays in `sent`. It returns q - (W q), in a buffer that
    the next call overwrites.
    """

    def __init__(self, exchange: Exchange, codec: Codec) -> None:
        relay = kernels.load("relay").Relay(exchange.meter, codec, Wires(exchange, codec.outbox))
        self.disagreement: Callable[[np.ndarray], np.ndarray] = relay.disagreement
        self.sent = codec.sent

    def mix(self, vector: np.ndarray) -> np.ndarray:
        """(W vector), up to compression. The mean over the nodes is kept exactly."""
        return vector - self.disagreement(np.ascontiguousarray(vector, dtype=np.float64))

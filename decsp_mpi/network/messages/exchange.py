"""The metered exchange between neighbours: one message to each, every round."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi import kernels
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import NO_PAUSE, NOBODY, Codec
from decsp_mpi.network.graphs.named import Graph
from decsp_mpi.network.messages.collectives import World

_LARGEST_MESSAGE = 2**31 - 1
_KEPT_LENGTHS = 32  # Each has its buffers, so a new length in every round would fill the memory.


class Exchange:
    """A node's edges. A `Link` sends the same message along all of them, so one count serves each edge.

    Any rank may request a pause: a round at which all ranks stop. The news spreads in the tags of the
    ordinary messages, one hop a round, so it costs no byte and no talk between other ranks.
    """

    def __init__(self, world: World, graph: Graph) -> None:
        self.world, self.graph = world, graph
        self.meter = kernels.load().Meter()
        self.tally = np.zeros((3, len(graph.peers)), np.int64)  # what each edge has beyond the meter's counts
        self.uses_every_edge = True  # in every round. If not, the `tally` counts all messages.
        self.extra_hops = 0  # what the rounds have taken beyond one hop each
        self.strength, self._whole_gap = 1.0, graph.l2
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
    def hops(self) -> int:
        """The messages that have had to follow one another, control included."""
        return self.rounds + self.extra_hops + self.world.meter.hops

    @property
    def bytes_sent(self) -> int:
        return sum(self.tally[0].tolist()) + self.meter.bytes_per_edge * len(self.graph.peers)

    def traffic(self) -> np.ndarray:
        """The bytes, the coordinates and the messages that have gone along each edge."""
        meter, messages = self.meter, self.rounds * self.uses_every_edge
        return self.tally + np.array([[meter.bytes_per_edge], [meter.coordinates_per_edge], [messages]])

    def weaken(self, strength: float) -> None:
        """Edges that fail leave only this share of the graph's spectral gap."""
        self.strength, self.graph = strength, replace(self.graph, l2=strength * self._whole_gap)

    def request_pause(self) -> None:
        self.meter.pause_round = min(self.meter.pause_round, self.rounds + self.graph.diameter)

    def prepare_receives(self, inbox: np.ndarray) -> list[Any]:
        # Only receives are persistent: Open MPI's traffic monitor does not see persistent sends.
        receives = [self.comm.Recv_init(row, peer) for row, peer in zip(inbox, self.graph.peers, strict=True)]
        self._receives += receives
        return receives

    def free_receives(self, receives: list[Any]) -> None:
        self._receives = [one for one in self._receives if not any(one is other for other in receives)]
        for request in receives:
            request.Free()

    def revoke(self) -> None:
        if not self.comm.Is_revoked():
            self.comm.Revoke()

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
        self.receives = receives = exchange.prepare_receives(self.inbox)
        self.start_receives = partial(self._mpi.Prequest.Startall, receives)
        self.waits, self.status = tuple(receive.Wait for receive in receives), self._mpi.Status()
        self.status_bytes = self.status.tomemory().cast("B")
        self.send, self.start_send = exchange.comm.Send, exchange.comm.Isend

    def message(self, length: int) -> Any:
        return self._outbox[:length], self._mpi.BYTE


class Link:
    """Sends float64 vectors of one length through one codec. Every call is one round, made by all nodes.

    `disagreement(vector)` sends q = Q(vector), which stays in `sent`. It returns q - (W q), in a buffer that
    the next call overwrites.
    """

    def __init__(self, exchange: Exchange, codec: Codec) -> None:
        _require_room(codec)
        self.wires = Wires(exchange, codec.outbox)
        relay = kernels.load().Relay(exchange.meter, codec, self.wires)
        self.disagreement: Callable[[np.ndarray], np.ndarray] = relay.disagreement
        self.sent = codec.sent


class AnyLink:
    """A `Link` for arrays of any shape. In each round, all nodes must send the same number of entries.

    `first` serves its own length, and `codec_for(length)` any other.
    """

    def __init__(self, exchange: Exchange, first: Link, codec_for: Callable[[int], Codec]) -> None:
        self._exchange, self._codec_for = exchange, codec_for
        self._first, self.sent = first, first.sent
        self._others: dict[int, Link] = {}  # by length, with the one used last at the end

    def disagreement(self, vector: ArrayLike) -> np.ndarray:
        array = np.asarray(vector, dtype=np.float64)
        link = self._link(array.size or 1)  # Even an empty vector takes its round.
        found = link.disagreement(array.ravel() if array.size else np.zeros(1))
        self.sent = link.sent[: array.size].reshape(array.shape)
        return found[: array.size].reshape(array.shape)

    def mix(self, vector: ArrayLike) -> np.ndarray:
        """(W vector), up to compression. The mean over the nodes is kept exactly."""
        return vector - self.disagreement(vector)

    def _link(self, length: int) -> Link:
        if length == self._first.sent.size:
            return self._first
        others = self._others
        others[length] = (
            others.pop(length) if length in others else Link(self._exchange, self._codec_for(length))
        )
        if len(others) > _KEPT_LENGTHS:
            self._exchange.free_receives(others.pop(next(iter(others))).wires.receives)
        return others[length]


class PartialLink(Link):
    """Only the `entries` of a vector of that size travel. The others count as exact, and as agreed on."""

    def __init__(self, exchange: Exchange, codec: Codec, entries: np.ndarray, size: int) -> None:
        super().__init__(exchange, codec)
        of_entries, message = self.disagreement, np.zeros(codec.sent.size)
        sent, disagreement = np.zeros((2, size))

        def of_all(vector: np.ndarray) -> np.ndarray:
            sent[:], message[: entries.size] = vector, vector[entries]
            disagreement[entries] = of_entries(message)[: entries.size]
            sent[entries] = codec.sent[: entries.size]
            return disagreement

        self.disagreement, self.sent = of_all, sent


class EdgeLink:
    """Sends a vector of its own along each live edge. Every call is one round, made by all nodes.

    A silent edge carries a message of no bytes, whose tag passes on a request to pause.
    """

    def __init__(self, exchange: Exchange, codec: Codec) -> None:
        _require_room(codec)
        self._exchange, self._codec, degree = exchange, codec, len(exchange.graph.peers)
        self._outbox, self._inbox = np.zeros((2, degree, codec.outbox.size), np.uint8)
        self.sent, self.received = np.zeros((2, degree, codec.sent.size))  # decoded, and zero where silent
        self._receives, self._status = exchange.prepare_receives(self._inbox), exchange.world.mpi.Status()

    def swap(self, vectors: np.ndarray, live: np.ndarray) -> None:
        exchange, codec, status = self._exchange, self._codec, self._status
        meter, peers, sends = exchange.meter, exchange.graph.peers, []
        tag = 0 if meter.pause_round == NO_PAUSE else max(meter.pause_round - meter.rounds, 0)
        exchange.world.mpi.Prequest.Startall(self._receives)
        self.sent[:] = self.received[:] = 0
        for edge, peer in enumerate(peers):
            length = codec.encode(vectors[edge]) if live[edge] else 0
            if length:
                self._outbox[edge, :length], self.sent[edge] = codec.outbox[:length], codec.sent
            exchange.tally[:, edge] += (length, codec.sent.size, 0) if length else (0, 0, -1)
            sends.append(exchange.comm.Isend(self._outbox[edge, :length], peer, tag))
        for edge, peer in enumerate(peers):
            meter.waiting_for = peer
            self._receives[edge].Wait(status)
            sends[edge].Wait()
            if status.tag:
                meter.pause_round = min(meter.pause_round, meter.rounds + status.tag)
            if bool(status.count) != live[edge]:
                raise InputError(
                    f"link_failures gave ranks {exchange.world.rank} and {peer} different answers for round "
                    f"{meter.rounds}. It must depend on its three arguments alone"
                )
            if live[edge]:
                codec.decode(self._inbox[edge, : status.count], self.received[edge])
        meter.waiting_for, meter.rounds = NOBODY, meter.rounds + 1


def _require_room(codec: Codec) -> None:
    if codec.capacity > _LARGEST_MESSAGE:
        raise InputError(
            f"a message would take {codec.capacity / 2**30:.3g} GiB, and MPI carries under 2 GiB. "
            "Use fewer --bits, or fewer features"
        )

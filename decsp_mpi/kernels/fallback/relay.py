"""The order of one round's calls, and its bookkeeping. The calls themselves come from `network`."""

from __future__ import annotations

from typing import Any

import numpy as np

from decsp_mpi.kernels.interface import NO_PAUSE, NOBODY, Codec, Counters


class Meter:
    """What a node has sent along each edge, when all ranks next pause, and whom it waits for."""

    def __init__(self) -> None:
        self.rounds = self.bytes_per_edge = self.coordinates_per_edge = 0
        self.pause_round, self.waiting_for = NO_PAUSE, NOBODY


class Relay:
    """`wires` is a `network.exchange.Wires`. A message's tag is the rounds left until the pause, or 0."""

    def __init__(self, meter: Counters, codec: Codec, wires: Any) -> None:
        self._meter, self._codec, self._wires = meter, codec, wires
        self._lengths = [0] * len(wires.peers)
        self._u = np.zeros(codec.sent.size)

    def disagreement(self, vector: np.ndarray) -> np.ndarray:
        meter, wires = self._meter, self._wires
        length = self._codec.encode(vector)
        message = wires.message(length)
        tag = 0 if meter.pause_round == NO_PAUSE else max(meter.pause_round - meter.rounds, 0)
        send = wires.send if length <= wires.eager_bytes else wires.start_send

        wires.start_receives()
        sends = []
        for peer in wires.peers:
            meter.waiting_for = peer
            sends.append(send(message, peer, tag))
        for index, peer in enumerate(wires.peers):
            meter.waiting_for = peer
            wires.waits[index](wires.status)
            self._lengths[index] = wires.status.count
            if wires.status.tag:
                meter.pause_round = min(meter.pause_round, meter.rounds + wires.status.tag)
        for peer, request in zip(wires.peers, sends, strict=True):
            if request is not None:
                meter.waiting_for = peer
                request.Wait()
        meter.waiting_for = NOBODY

        meter.rounds += 1
        meter.bytes_per_edge += length
        meter.coordinates_per_edge += self._u.size
        self._codec.disagreement(wires.inbox, self._lengths, wires.weights, self._u)
        return self._u

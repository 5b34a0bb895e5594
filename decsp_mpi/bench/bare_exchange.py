"""Neighbour exchanges with nothing around them, as yardsticks for the benchmarks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from decsp_mpi.network.messages.collectives import World
from decsp_mpi.network.messages.exchange import Exchange


def point_to_point(exchange: Exchange, length: int) -> Callable[[], None]:
    """The MPI calls that a round makes, without its metering."""
    mpi, comm, peers = exchange.world.mpi, exchange.comm, exchange.graph.peers
    message = mpi.buffer(np.zeros(length, np.uint8))
    receives = exchange.prepare_receives(np.zeros((len(peers), length), np.uint8))
    start_all, wait_all, send = mpi.Prequest.Startall, mpi.Request.Waitall, comm.Send

    def swap() -> None:
        start_all(receives)
        for peer in peers:
            send(message, peer)
        wait_all(receives)

    return swap


def collective(exchange: Exchange, length: int) -> Callable[[], None]:
    """MPI_Neighbor_allgather on a ring or torus. It can carry no tag, and no message of varying length."""
    inbox = np.zeros((2 * len(exchange.graph.sides), length), np.uint8)
    return partial(exchange.comm.Neighbor_allgather, np.zeros(length, np.uint8), inbox)


def sum_in_place(world: World, vector: np.ndarray) -> None:
    """MPI's own Allreduce."""
    world.comm.Allreduce(world.mpi.IN_PLACE, vector)

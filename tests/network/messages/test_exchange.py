from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import InputError, QuadraticGame, solve
from decsp_mpi.compression import make_codec
from decsp_mpi.network.graphs.named import named_graph
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.network.messages.exchange import Exchange, Link
from tests.methods.gossip import serial

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("size", [3, 50_000])
def test_mixing_on_a_ring(comm, size):
    vectors = np.random.default_rng(0).normal(size=(comm.size, size))
    with (
        World(comm) as world,
        closing(Exchange(world, named_graph("ring", comm.size, comm.rank))) as exchange,
    ):
        link = Link(exchange, make_codec((size - 1, 1), np.random.default_rng(0), bits="none"))
        mixed = vectors[comm.rank] - link.disagreement(vectors[comm.rank])
        assert_allclose(mixed, (serial.ring(comm.size) @ vectors)[comm.rank], atol=1e-14)
        assert (exchange.rounds, exchange.meter.bytes_per_edge) == (1, 8 * size)


def test_pauses_reach_every_rank_without_a_byte(comm):
    with (
        World(comm) as world,
        closing(Exchange(world, named_graph("ring", comm.size, comm.rank))) as exchange,
    ):
        link = Link(exchange, make_codec((1, 1), np.random.default_rng(0), bits="none"))
        while exchange.rounds < min(exchange.meter.pause_round, 100):
            if (comm.rank, exchange.rounds) in ((1, 5), (0, 6)):
                exchange.request_pause()
            link.disagreement(np.zeros(2))
        assert exchange.rounds == 5 + comm.size // 2
        assert exchange.meter.bytes_per_edge == 16 * exchange.rounds
        assert not world.meter.bytes_sent


def test_collectives(comm):
    with World(comm) as world:
        assert world.sum([comm.rank, 1]).tolist() == [sum(range(comm.size)), comm.size]
        assert world.merge([comm.rank], list.__add__) == list(range(comm.size))
        assert list(world.collect(comm.rank)) == list(range(comm.size)) * world.is_root
        with pytest.raises(InputError, match="the last one"), world.sharing_errors():
            if comm.rank == comm.size - 1:
                raise InputError("the last one")


def test_two_runs_on_split_communicators(comm):
    part = comm.Split(comm.rank == 0)
    game = QuadraticGame(part.rank, part.size, seed=int(comm.rank == 0))
    assert_allclose(solve(game, comm=part).x, game.solution[:20], atol=1e-7)
    part.Free()


def test_a_star_with_unequal_degrees(comm, common_path):
    if comm.rank == 0:
        (common_path / "star").write_text("".join(f"0 {leaf}\n" for leaf in range(1, comm.size)))
    game = QuadraticGame(comm.rank, comm.size)
    result = solve(game, comm=comm, topology=common_path / "star")
    assert_allclose(result.x, game.solution[:20], atol=1e-7)
    if comm.rank == 0:
        assert all(0 in edge for edge in zip(result.traffic["src"], result.traffic["dst"], strict=True))

"""A plain C-DPSVRG round, with default monitoring, against a bare exchange of the same bytes."""

from __future__ import annotations

from contextlib import closing
from functools import partial

from decsp_mpi import Problem, RobustLogistic, load_data, solve
from decsp_mpi.bench import bare_exchange
from decsp_mpi.bench.harness import Figure, Options, kernels_from, medians, on_ranks, ratio, seconds_of
from decsp_mpi.errors import InputError
from decsp_mpi.network.graphs.named import named_graph
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.network.messages.exchange import Exchange

LAM = 0.01  # slow enough that the timed rounds are ordinary ones, far from the answer


def measure(options: Options) -> list[Figure]:
    seconds = on_ranks(options.ranks, _time_rounds, options)
    return [
        ratio("round / bare exchange", seconds["compiled"], seconds["point-to-point"]),
        ratio("round without monitoring / bare exchange", seconds["unmonitored"], seconds["point-to-point"]),
        ratio("round / MPI_Neighbor_allgather", seconds["compiled"], seconds["collective"]),
        ratio("NumPy round / compiled round", seconds["numpy"], seconds["compiled"]),
    ]


def round_seconds(problem: Problem, rounds: int, monitor_every: int | None = None) -> float:
    result = solve(problem, steps="plain", rounds=rounds, tol=0, monitor_every=monitor_every)
    return result.summary["seconds"] / rounds


def message_length(world: World, problem: Problem) -> int:
    if world.size < 2:
        raise InputError("an exchange needs 2 ranks or more")
    result = solve(problem, steps="plain", rounds=1, tol=0)
    return world.share(int(result.traffic["bytes"][0]) if world.is_root else 0)


def torus(world: World) -> closing[Exchange]:
    return closing(Exchange(world, named_graph("torus", world.size, world.rank)))


def _time_rounds(options: Options) -> dict[str, float]:
    problem, rounds = RobustLogistic(load_data(options.data), lam=LAM), 50 if options.quick else 3000

    def with_kernels(backend: str, count: int) -> float:
        with kernels_from(backend):
            return round_seconds(problem, count)

    with World() as world, torus(world) as exchange:
        length = message_length(world, problem)
        contestants = {
            "point-to-point": partial(
                seconds_of, bare_exchange.point_to_point(exchange, length), rounds, world
            ),
            "compiled": partial(with_kernels, "compiled", rounds),
            "unmonitored": partial(round_seconds, problem, rounds, monitor_every=0),
            "collective": partial(seconds_of, bare_exchange.collective(exchange, length), rounds, world),
            "numpy": partial(with_kernels, "numpy", min(rounds, 1000)),
        }
        return medians(contestants, options.repeats)

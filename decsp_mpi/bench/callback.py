"""What the library adds to a problem whose gradient is written in NumPy."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from decsp_mpi import Problem, Shard, load_data
from decsp_mpi.bench import bare_exchange
from decsp_mpi.bench.harness import Figure, Options, medians, on_ranks, ratio, seconds_of
from decsp_mpi.bench.round import LAM, message_length, round_seconds, torus
from decsp_mpi.data.matrix import to_dense
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.prox import Ball

_CALLS_A_ROUND = 3  # two points, and n batches with the probability 1 / n


def measure(options: Options) -> list[Figure]:
    seconds = on_ranks(options.ranks, _time_rounds, options)
    floor = _CALLS_A_ROUND * seconds["gradient"] + seconds["exchange"]
    return [
        ratio("round / a loop of its calls and a bare exchange", seconds["round"], seconds["together"]),
        ratio("round / the same two, timed apart", seconds["round"], floor),
    ]


def numpy_logistic(data: Shard, lam: float, beta: float = 10.0, batches: int = 20) -> Problem:
    """Robust logistic regression as a user would write it, with no constants."""
    batches = min(batches, data.fewest_rows)
    rows, labels = np.array_split(to_dense(data.features), batches), np.array_split(data.labels, batches)
    k, width = data.nodes * batches / data.total_rows, data.features.shape[1]

    def gradient(x: np.ndarray, y: np.ndarray, batch: int) -> tuple[np.ndarray, np.ndarray]:
        A, b = rows[batch], labels[batch]
        c = -k * b / (1 + np.exp(b * (A @ x + x @ y)))
        C = c.sum()
        return c @ A + C * y + lam * x, C * x - beta * y

    return Problem(gradient, width, width, batches=batches, prox_x=Ball(100), prox_y=Ball(1))


def _time_rounds(options: Options) -> dict[str, float]:
    problem, rounds = numpy_logistic(load_data(options.data), LAM), 50 if options.quick else 2000
    x, y = problem.split(np.full(problem.size, 0.01))

    def every_batch() -> None:
        for batch in range(problem.batches):
            problem.gradient(x, y, batch)

    with World() as world, torus(world) as exchange:
        swap = bare_exchange.point_to_point(exchange, message_length(world, problem))
        draws = np.random.default_rng(world.rank).integers(problem.batches, size=(rounds, 2)).tolist()
        upcoming = itertools.cycle(draws)

        def calls_and_exchange() -> None:
            batch, renewal = next(upcoming)
            problem.gradient(x, y, batch)
            problem.gradient(x, y, batch)
            if renewal == 0:
                every_batch()
            swap()

        contestants: dict[str, Callable[[], float]] = {
            "exchange": partial(seconds_of, swap, rounds, world),
            "together": partial(seconds_of, calls_and_exchange, rounds, world),
            "round": partial(round_seconds, problem, rounds),
            "gradient": lambda: seconds_of(every_batch, rounds // 7, world) / problem.batches,
        }
        return medians(contestants, options.repeats)

"""A round's bytes and time, and a rank's memory, as its private variables grow tenfold."""

from __future__ import annotations

import statistics
from functools import partial
from itertools import pairwise

import numpy as np

from decsp_mpi import Problem, solve
from decsp_mpi.bench.harness import Figure, Options, on_ranks, peak_memory, ratio, seconds_of
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.prox import Box

RANKS, FEATURES, ROUNDS = 2, 20, 30


def measure(options: Options) -> list[Figure]:
    counts, figures = (100, 1000) if options.quick else (2000, 20_000, 200_000), []
    for method in ("tree-qn",) if options.quick else ("tree-qn", "cdpsvrg"):
        jobs = [partial(on_ranks, RANKS, _run_job, options, method, count) for count in counts]
        turns = [[job() for job in jobs] for _ in range(options.repeats)]
        costs = [
            {key: statistics.median(run[key] for run in runs) for key in runs[0]}
            for runs in zip(*turns, strict=True)
        ]
        for count, (few, many) in zip(counts, pairwise(costs), strict=False):
            sent, memory = (f"{many[key]:,.0f} / {few[key]:,.0f} bytes" for key in ("bytes", "memory"))
            figures += [
                Figure(
                    f"{method}: a round's bytes, {10 * count:,} / {count:,}",
                    many["bytes"] / few["bytes"],
                    sent,
                ),
                ratio("a round's time", many["round"], few["round"]),
                ratio("the gradient's own time", many["gradient"], few["gradient"]),
                Figure("memory", many["memory"] / max(few["memory"], 1), memory),
            ]
    return figures


def _run_job(options: Options, method: str, count: int) -> dict[str, float]:
    """Peak memory never falls, so each run is its own job."""
    with World() as world:
        solve(_smoothed_hinge(world.rank, 10), method, rounds=5)  # Its memory is the fixed base.
        base = peak_memory()
        problem = _smoothed_hinge(world.rank, count)
        result = solve(problem, method, bits=8, rounds=ROUNDS, tol=0)
        return {
            "bytes": result.summary["bytes"] / result.rounds,
            "round": result.summary["seconds"] / result.rounds,
            "gradient": seconds_of(partial(problem.gradient, result.x, result.y, 0), ROUNDS, world),
            "memory": float(world.max(peak_memory() - base)),
        }


def _smoothed_hinge(rank: int, count: int) -> Problem:
    """With a private multiplier for each of that many rows."""
    rows = np.random.default_rng(rank).normal(0.1, size=(count, FEATURES))

    def gradient(w: np.ndarray, alpha: np.ndarray, batch: int) -> tuple[np.ndarray, np.ndarray]:
        return 0.1 * w - alpha @ rows / count, (1 - rows @ w - alpha) / count

    return Problem(gradient, FEATURES, count, prox_y=Box(0, 1), private_y=True)

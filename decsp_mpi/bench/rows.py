"""Time and memory of a whole job on 8 ranks, as the rows grow tenfold."""

from __future__ import annotations

import statistics
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from decsp_mpi import RobustLogistic, load_data, solve
from decsp_mpi.bench.harness import Figure, Options, on_ranks, peak_memory, ratio
from decsp_mpi.bench.sparse_files import sparse_file
from decsp_mpi.data.matrix import arrays_of
from decsp_mpi.network.messages.collectives import World

RANKS = 8


def measure(options: Options) -> list[Figure]:
    counts = (1000, 10_000) if options.quick else (100_000, 1_000_000)
    small, large = job_costs(options, [(rows, 1000) for rows in counts], reference=None)
    figures = [ratio("time at 10x the rows / at 1x", large["seconds"], small["seconds"])]
    for rows, costs in zip(counts, (small, large), strict=True):
        detail = f"{costs['memory'] / 1e6:.1f} MB / {costs['shard'] / 1e6:.1f} MB, on the worst rank"
        figures.append(
            Figure(
                f"memory beyond a tiny job's / shard, {rows:,} rows", costs["memory"] / costs["shard"], detail
            )
        )
    return figures


def job_costs(
    options: Options, shapes: Sequence[tuple[int, int]], reference: str | None
) -> list[dict[str, float]]:
    """The medians for each (rows, columns). Peak memory never falls, so each run is its own job."""
    with ExitStack() as files:
        paths = [files.enter_context(sparse_file(*shape)) for shape in shapes]
        ranks = min(options.ranks, RANKS)
        turns = [
            [on_ranks(ranks, _run_job, options, path, reference) for path in paths]
            for _ in range(options.repeats)
        ]
    return [
        {key: statistics.median(run[key] for run in runs) for key in runs[0]}
        for runs in zip(*turns, strict=True)
    ]


def _run_job(options: Options, path: str, reference: Any) -> dict[str, float]:
    solve(RobustLogistic(load_data("synthetic:200x5")), rounds=5)  # Its memory is the fixed base.
    with World() as world:
        base, began = peak_memory(), time.perf_counter()
        data = load_data(path)
        result = solve(
            RobustLogistic(data, lam=0.01),
            steps="plain",
            rounds=200,
            tol=0,
            reference=reference,
            monitor_every=200,
        )
        return {
            "seconds": time.perf_counter() - began,
            "round": result.summary["seconds"] / result.rounds,
            "memory": float(world.max(peak_memory() - base)),
            "shard": sum(array.nbytes for array in (*arrays_of(data.features), data.labels)),
        }

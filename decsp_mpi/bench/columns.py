"""A round's time, and a job's memory with the reference solve, as sparse rows get wider."""

from __future__ import annotations

from decsp_mpi.bench.harness import Figure, Options, ratio
from decsp_mpi.bench.rows import job_costs


def measure(options: Options) -> list[Figure]:
    rows, columns = (1000, 500) if options.quick else (16_000, 62_000)
    narrow, wide = job_costs(options, [(rows, columns), (rows, 4 * columns)], reference="solve")
    memory = f"{wide['memory'] / 1e6:.0f} MB / {narrow['memory'] / 1e6:.0f} MB, on the worst rank"
    return [
        ratio(f"round at {4 * columns:,} columns / at {columns:,}", wide["round"], narrow["round"]),
        Figure("memory at those widths", wide["memory"] / max(narrow["memory"], 1), memory),
    ]

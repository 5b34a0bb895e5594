"""Loading a CSV file on one rank, against pandas' reader."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from decsp_mpi import load_data
from decsp_mpi.bench.harness import Figure, Options, medians, on_ranks, peak_memory, ratio, seconds_of
from decsp_mpi.data.matrix import arrays_of
from decsp_mpi.errors import InputError

_ROWS_AT_ONCE = 2000
_TABLES = {"10 numbers": (10, 0), "6 numbers and 4 texts": (6, 4)}


def measure(options: Options) -> list[Figure]:
    rows, figures = _ROWS_AT_ONCE if options.quick else 1_000_000, []
    for name, columns in list(_TABLES.items())[options.quick :]:
        with _table_file(rows, *columns) as path:
            found = on_ranks(1, _compare, options, path)
        sizes = f"{found['memory'] / 1e6:.0f} MB / {found['shard'] / 1e6:.0f} MB"
        figures += [
            ratio(f"ours / pandas, {rows:,} rows of {name}", found["ours"], found["pandas"]),
            Figure("the memory that loading adds / the shard", found["memory"] / found["shard"], sizes),
        ]
    return figures


def _compare(options: Options, path: str) -> dict[str, float]:
    load_data("synthetic:100x2")  # MPI starts here, before the clock and the memory are read.
    before = peak_memory()
    shard = sum(array.nbytes for array in arrays_of(load_data(path).features))
    sizes = {"memory": peak_memory() - before, "shard": shard}
    try:
        from pandas import read_csv
    except ImportError:
        raise InputError("it compares with pandas: run `pip install pandas`") from None
    readers = {"ours": partial(load_data, path), "pandas": partial(read_csv, path)}
    return sizes | medians(
        {name: partial(seconds_of, read) for name, read in readers.items()}, options.repeats
    )


@contextmanager
def _table_file(rows: int, numbers: int, texts: int) -> Iterator[str]:
    """Numbers with four decimals, texts of eight kinds, and a label."""
    rng, line = np.random.default_rng(0), "%.4f," * numbers + "kind%d," * texts + "%d\n"
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.write("".join(f"c{i}," for i in range(numbers + texts)) + "label\n")
        for _ in range(rows // _ROWS_AT_ONCE):
            values = rng.normal(size=(_ROWS_AT_ONCE, numbers))
            table = np.column_stack([values, rng.integers(8, size=(_ROWS_AT_ONCE, texts)), values[:, 0] > 0])
            file.writelines(line % tuple(row) for row in table.tolist())
        file.flush()
        yield file.name

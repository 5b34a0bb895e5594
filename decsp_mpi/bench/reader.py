"""Loading a LIBSVM file on one rank, against scikit-learn's reader."""

from __future__ import annotations

from functools import partial

from decsp_mpi import load_data
from decsp_mpi.bench.harness import Figure, Options, medians, on_ranks, ratio, seconds_of
from decsp_mpi.bench.sparse_files import sparse_file
from decsp_mpi.errors import InputError


def measure(options: Options) -> list[Figure]:
    with sparse_file(2000 if options.quick else 100_000, 1000) as path:
        seconds = on_ranks(1, _time_readers, options, path)
    return [ratio("scikit-learn's reader / ours", seconds["theirs"], seconds["ours"])]


def _time_readers(options: Options, path: str) -> dict[str, float]:
    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError:
        raise InputError("it compares with scikit-learn: run `pip install scikit-learn`") from None
    readers = {"ours": load_data, "theirs": load_svmlight_file}
    return medians(
        {name: partial(seconds_of, partial(read, path)) for name, read in readers.items()}, options.repeats
    )

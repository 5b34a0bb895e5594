"""A whole job of one round against the imports that any MPI program in Python needs."""

from __future__ import annotations

import tempfile
from functools import partial

from decsp_mpi.bench.harness import TIMEOUT, Figure, Options, medians, ratio, seconds_of
from decsp_mpi.errors import InputError
from decsp_mpi.network.launching.mpirun import run_job


def measure(options: Options) -> list[Figure]:
    def launch(arguments: list[str]) -> None:
        if (job := run_job(options.ranks, arguments, TIMEOUT)).returncode:
            raise InputError(f"the benchmark could not run: {job.stderr[-2000:]}")

    with tempfile.TemporaryDirectory() as folder:
        flags = ["--data", options.data, "--rounds", "1", "--out", f"{folder}/run.h5", "--overwrite"]
        jobs = {"job": ["-m", "decsp_mpi.cdpsvrg", *flags], "imports": ["-c", "import numpy, mpi4py.MPI"]}
        contestants = {name: partial(seconds_of, partial(launch, words)) for name, words in jobs.items()}
        seconds = medians(contestants, options.repeats)
    return [ratio("one-round job / importing NumPy and mpi4py", seconds["job"], seconds["imports"])]

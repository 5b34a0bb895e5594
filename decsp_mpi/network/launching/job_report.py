"""A job's report on its ranks, their hosts and the links between them, for `decsp doctor`.

Run as a module under a launcher, it prints its findings as one line of JSON.
"""

from __future__ import annotations

import json
import os
import shutil
import socket
import sys
import time
from contextlib import closing
from typing import TypedDict

import numpy as np

from decsp_mpi import __version__, kernels
from decsp_mpi.compression import make_codec
from decsp_mpi.errors import InputError
from decsp_mpi.network.faults.watchdog import Watchdog
from decsp_mpi.network.graphs.named import named_graph
from decsp_mpi.network.launching.mpi_init import library_name, loaded_library
from decsp_mpi.network.launching.mpirun import SHARED_MEMORY, usable_cores
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.network.messages.exchange import Exchange, Link

PING_BYTES = 176  # about a message of the a4a data set
_PINGS = 200


class RankReport(TypedDict):
    """Plain data, so that it can pass through JSON."""

    host: str
    cores: list[int]  # that it may run on
    blas_threads: int
    shared_memory: int  # free bytes; 0 if it cannot be written
    kernels: str
    kernels_remedy: str  # for the NumPy ones
    software: str


class JobReport(TypedDict):
    ranks: list[RankReport]
    ping_seconds: float  # the slowest rank's median round
    intact: bool  # whether every message held what its sender put in


def describe_rank() -> RankReport:
    """This process. It does not start MPI."""
    cores, fallback = usable_cores(), kernels.why_fallback()
    return RankReport(
        host=socket.gethostname(),
        cores=sorted(cores),
        blas_threads=min(_blas_thread_limit(), len(cores)),
        shared_memory=shutil.disk_usage(SHARED_MEMORY).free if os.access(SHARED_MEMORY, os.W_OK) else 0,
        kernels=f"numpy, because {fallback.reason}" if fallback else "compiled",
        kernels_remedy=fallback.remedy if fallback else "",
        software=f"decsp_mpi {__version__}, NumPy {np.__version__}, {library_name()}",
    )


def inspect_job(world: World, hang_timeout: float) -> JobReport:
    """Every rank calls this, but only the root gets the `ranks`."""
    graph = named_graph("torus", world.size, world.rank)
    with (
        closing(Exchange(world, graph)) as exchange,
        Watchdog(world, hang_timeout) as watchdog,
        watchdog.watching(exchange),
    ):
        watchdog.connect()
        with world.sharing_errors():
            own = describe_rank()
        size = PING_BYTES // 8
        link = Link(exchange, make_codec((size, 0), np.random.default_rng(0), bits="none"))
        expected = sum(w * (world.rank - peer) for peer, w in zip(graph.peers, graph.weights, strict=True))
        seconds, error = [], 0.0
        for ping in range(_PINGS):
            message, began = np.full(size, float(world.rank + ping)), time.perf_counter()
            answer = link.disagreement(message)
            seconds.append(time.perf_counter() - began)
            error += np.abs(answer - expected).max()
        slowest, worst = world.max([np.median(seconds), error]).tolist()
        return JobReport(ranks=world.gather(own), ping_seconds=slowest, intact=worst < 1e-6)


def _blas_thread_limit() -> int:
    own = "MKL_NUM_THREADS" if loaded_library("libmkl") else "OPENBLAS_NUM_THREADS"
    for name in (own, "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "").partition(",")[0]).isdigit() and int(value):
            return int(value)
    return sys.maxsize


if __name__ == "__main__":
    try:
        with World() as world:
            found = inspect_job(world, hang_timeout=float(sys.argv[1]))
            if world.is_root:
                print(json.dumps(found))
    except InputError as error:
        sys.exit(str(error))

"""What the benchmarks share: alternating runs, and calling a function on MPI ranks."""

from __future__ import annotations

import importlib
import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from decsp_mpi.errors import InputError
from decsp_mpi.network.launching.mpi_init import launched
from decsp_mpi.network.launching.mpirun import run_job

if TYPE_CHECKING:
    from decsp_mpi.network.messages.collectives import World

Key = TypeVar("Key")

TIMEOUT = 1800  # seconds, for one job


@dataclass(frozen=True)
class Options:
    data: str = "synthetic"
    ranks: int = 20
    repeats: int = 5
    quick: bool = False  # small sizes, to try the benchmark itself
    positive: str | None = None
    scale: str | None = None
    rival: str | None = None


class Figure(NamedTuple):
    name: str
    value: float
    detail: str


def medians(contestants: Mapping[Key, Callable[[], float]], repeats: int) -> dict[Key, float]:
    """Each returns its seconds. They take turns, so that a change in the machine's load hits all alike."""
    turns = [{name: run() for name, run in contestants.items()} for _ in range(repeats)]
    return {name: statistics.median(turn[name] for turn in turns) for name in contestants}


def seconds_of(action: Callable[[], object], times: int = 1, world: World | None = None) -> float:
    """For one call. With a `world`, all its ranks do the same at once."""
    if world:
        world.barrier()
    began = time.perf_counter()
    for _ in range(times):
        action()
    if world:
        world.barrier()
    return (time.perf_counter() - began) / times


def ratio(name: str, seconds: float, yardstick: float) -> Figure:
    return Figure(name, seconds / yardstick, f"{brief(seconds)} / {brief(yardstick)}")


def brief(seconds: float) -> str:
    scale, unit = (1e6, "us") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"


def on_ranks(
    ranks: int, worker: Callable[..., Any], options: Options, *arguments: Any, start: Any = run_job
) -> Any:
    """Rank 0's value of `worker(options, *arguments)`, in a job of its own. It travels as JSON."""
    if launched()[0] > 1:
        return worker(options, *arguments)
    call = json.dumps([worker.__module__, worker.__name__, asdict(options), arguments])
    job = start(ranks, ["-c", f"import {__name__} as harness; harness.serve()", call], TIMEOUT)
    outcome = (
        json.loads(job.stdout.splitlines()[-1]) if job.returncode == 0 else {"error": job.stderr[-2000:]}
    )
    if "error" in outcome:
        raise InputError(f"the benchmark could not run: {outcome['error']}")
    return outcome["value"]


def serve() -> None:
    module, name, options, arguments = json.loads(sys.argv[1])
    try:
        outcome = {"value": getattr(importlib.import_module(module), name)(Options(**options), *arguments)}
    except InputError as error:
        outcome = {"error": str(error)}
    if launched()[1] == 0:
        print(json.dumps(outcome), flush=True)


@contextmanager
def kernels_from(backend: str) -> Iterator[None]:
    before = os.environ.get("DECSP_KERNELS", "")
    os.environ["DECSP_KERNELS"] = backend
    try:
        yield
    finally:
        os.environ["DECSP_KERNELS"] = before


def peak_memory() -> int:
    """Of this process, in bytes."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

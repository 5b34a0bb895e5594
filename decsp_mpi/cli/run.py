"""Solve a problem, with one node for each MPI rank."""

from __future__ import annotations

import argparse
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from decsp_mpi.cli.advice import better_command
from decsp_mpi.cli.flags import add_flags, from_flags
from decsp_mpi.cli.plugins import add_record_flag, load_object, load_recorded
from decsp_mpi.cli.problem_options import add_problem_options, build_problem
from decsp_mpi.cli.show import print_summary
from decsp_mpi.compression import names_built_in
from decsp_mpi.data.options import DataOptions
from decsp_mpi.engine.interrupts import Signals
from decsp_mpi.engine.observer import Terminal
from decsp_mpi.errors import InputError
from decsp_mpi.methods import METHODS, built_in_method
from decsp_mpi.network.faults import ulfm
from decsp_mpi.network.faults.abort import abort_job
from decsp_mpi.network.launching.mpi_init import start_mpi
from decsp_mpi.settings import Settings

if TYPE_CHECKING:
    from decsp_mpi.network.messages.collectives import World

EXIT_STATUS = {"converged": 0, "rounds": 0, "stalled": 3, "diverged": 3, "signal": 75, "time_limit": 75}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s METHOD [options]"
    parser.add_argument("method", metavar="METHOD", help=f"{', '.join(METHODS)}, or your own as module:Class")
    add_problem_options(parser)
    add_flags(parser, DataOptions)
    add_flags(parser, Settings)
    add_record_flag(parser)
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON line")
    parser.add_argument("--quiet", action="store_true", help="print no header and no progress")


def run(arguments: argparse.Namespace) -> int:
    started = time.monotonic()
    # A scheduler's warning may come at any moment, and MPICH replaces the handler when it starts.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    with Signals.catching(signal.SIGUSR1):
        start_mpi()
        with Signals.catching(signal.SIGUSR1):
            return _solve(arguments, started)


def _solve(arguments: argparse.Namespace, started: float) -> int:
    from decsp_mpi.data.preprocessing import Preprocessing
    from decsp_mpi.engine import solve
    from decsp_mpi.network.messages.collectives import World
    from decsp_mpi.results.checkpoint import Store

    with World() as world:
        terminal = Terminal(world, quiet=arguments.quiet)
        out = arguments.out or world.share(_new_name(arguments.method))
        with world.sharing_errors():
            if arguments.resume and not arguments.out:
                raise InputError("--resume needs --out, the file that holds the run")
            name = arguments.method
            method = load_object("the method", name) if ":" in name else built_in_method(name)
            settings = from_flags(Settings, arguments, out=out, compressor=_compressor(arguments.compressor))
            record = load_recorded(arguments.record)
            if settings.survive:  # before the data, too
                ulfm.require(world.mpi)
        with _explaining_memory(world), Store(world, settings) as store:
            earlier = store.claim()  # before the data, which may take long to load
            if earlier and arguments.scale == "standard" and "center" not in earlier.preprocessing:
                arguments.scale = "deviation"  # In format 1, no column of sparse data was centered.
            if earlier and earlier.preprocessing and arguments.reader_version is None:
                arguments.reader_version = Preprocessing.from_arrays(earlier.preprocessing).reader_version
            problem = build_problem(world, arguments, terminal.say, getattr(method, "can_adapt", False))
            result = solve.run(
                world, problem, method, settings, store, earlier, terminal, started, record=record
            )
        if world.is_root:
            terminal.clear()
            print_summary(result, arguments.json)
            if advice := better_command(arguments, problem, result):
                terminal.say(advice)
        if not world.group.is_tolerant:  # Otherwise no rank's exit ends another, and a rank may be dead.
            world.barrier()
    return EXIT_STATUS[result.stop_reason] if result.path else 2


@contextmanager
def _explaining_memory(world: World) -> Iterator[None]:
    """The data's check knows only the least that a run needs."""
    try:
        yield
    except MemoryError as cause:
        error = InputError(
            f"rank {world.rank} ran out of memory ({str(cause) or 'no size is given'}); "
            "give each rank more, or use fewer features, rows or --batches"
        )
        abort_job(world.group, error)
        raise error from None


def _compressor(name: str | None) -> object:
    found = load_object("--compressor", name) if name and not names_built_in(name) else name
    return found() if isinstance(found, type) else found


def _new_name(method: str) -> str:
    return f"{method.rpartition(':')[2]}-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}.h5"

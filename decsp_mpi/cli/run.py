"""Solve a problem, with one node for each MPI rank."""

from __future__ import annotations

import argparse
import os
import signal
import time

from decsp_mpi.cli.data_options import add_data_options
from decsp_mpi.cli.plugins import load_object
from decsp_mpi.cli.problem_options import add_problem_options, build_problem
from decsp_mpi.cli.report import Terminal, print_summary
from decsp_mpi.cli.run_options import add_run_options, settings_from
from decsp_mpi.errors import InputError
from decsp_mpi.methods import METHODS, built_in_method
from decsp_mpi.network.launcher import start_mpi
from decsp_mpi.runtime.alarms import Signals

EXIT_STATUS = {"converged": 0, "rounds": 0, "stalled": 3, "diverged": 3, "signal": 75, "time_limit": 75}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("method", metavar="METHOD", help=f"{', '.join(METHODS)}, or module:class")
    add_problem_options(parser)
    add_data_options(parser)
    add_run_options(parser)


def run(arguments: argparse.Namespace) -> int:
    started = time.monotonic()
    # A scheduler's warning may come at any moment, and MPICH replaces the handler when it starts.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    with Signals.catching(signal.SIGUSR1):
        start_mpi()
        with Signals.catching(signal.SIGUSR1):
            return _solve(arguments, started)


def _solve(arguments: argparse.Namespace, started: float) -> int:
    from decsp_mpi.network.world import World
    from decsp_mpi.runtime import solve
    from decsp_mpi.runtime.checkpoint import Store

    with World() as world:
        terminal = Terminal(silent=not world.is_root, quiet=arguments.quiet)
        out = arguments.out or world.share(_new_name(arguments.method))
        with world.together():
            if arguments.resume and not arguments.out:
                raise InputError("--resume needs --out, the file that holds the run")
            name = arguments.method
            method = load_object("the method", name) if ":" in name else built_in_method(name)
            settings = settings_from(arguments, out=out)
        with Store(world, settings) as store:
            earlier = store.claim()  # before the data, which may take long to load
            problem = build_problem(world, arguments, terminal.say)
            result = solve.run(world, problem, method, settings, store, earlier, terminal, started)
        if world.is_root:
            terminal.clear()
            print_summary(result, arguments.json)
        world.barrier()
    return EXIT_STATUS[result.stop_reason] if result.path else 2


def _new_name(method: str) -> str:
    return f"{method.rpartition(':')[2]}-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}.h5"

"""The command line: parse, call the library, print. Each command's module has `add_arguments` and `run`."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import time
from collections.abc import Sequence
from typing import Any, NoReturn

from decsp_mpi import __version__
from decsp_mpi.errors import InputError
from decsp_mpi.network.faults.abort import take_status_as_deliberate
from decsp_mpi.network.launching.mpi_init import launched

COMMANDS = {
    "run": "solve a problem, with one node for each MPI rank",
    "show": "describe a result or a checkpoint",
    "plot": "draw the convergence of results",
    "predict": "score the rows of a file with a result",
    "study": "tune and compare methods, and test the paper's claims",
    "findings": "write one Markdown page from several studies",
    "bench": "measure time, bytes and memory against rivals",
    "doctor": "check that MPI and this machine can run a job",
}
BAD_INPUT = 2
_WITHOUT_MPI = ("show", "plot", "predict", "study", "findings")  # One rank of a job may run these alone.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")

    def print_help(self, file: Any = None) -> None:
        if launched()[1] == 0:
            super().print_help(file)


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else list(argv)
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))  # Or every rank would start a thread a core.
    take_status_as_deliberate()  # All ranks exit together.
    try:
        parser = _parser(words[0] if words else "")
        arguments = parser.parse_args(words or ["--help"])
        return arguments.run(arguments)
    except InputError as error:
        if words and words[0] in _WITHOUT_MPI:
            _report(error)
        else:
            _report_once(error)
        return BAD_INPUT
    except KeyboardInterrupt:
        return 130


def _parser(chosen: str) -> _Parser:
    """Only the chosen command is imported, since every rank pays for each import."""
    parser = _Parser(
        prog="decsp", description="Decentralized saddle-point solvers on MPI.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"decsp_mpi {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _report(error: InputError) -> None:
    print(f"decsp: error: {error}", file=sys.stderr, flush=True)


def _report_once(error: InputError) -> None:
    """The first rank to fail makes the launcher kill the others, so all wait until rank 0 has spoken."""
    processes, rank = launched()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        processes, rank = mpi.COMM_WORLD.size, mpi.COMM_WORLD.rank
    if rank == 0:
        _report(error)
    if processes > 1:
        from decsp_mpi.network.messages.collectives import World

        try:
            World().barrier()
        except InputError:
            time.sleep(0 if rank == 0 else 5)

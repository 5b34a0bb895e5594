"""Repeat the paper's comparisons. This process launches the MPI jobs, and is not part of one."""

from __future__ import annotations

import argparse
import re
import shlex
import signal
import sys
from pathlib import Path

from decsp_mpi.cli.flags import add_flags, from_flags
from decsp_mpi.cli.plugins import add_record_flag
from decsp_mpi.cli.problem_options import add_problem_options
from decsp_mpi.data.options import DataOptions
from decsp_mpi.errors import InputError
from decsp_mpi.network.launching.mpi_init import launched
from decsp_mpi.problems import built_in_problem
from decsp_mpi.results.text import printable
from decsp_mpi.studies.plan import QUICK, STUDIES, Plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s NAME [options]"
    parser.add_argument("name", metavar="NAME", help=f"the study: {', '.join(STUDIES)}, or all")
    parser.add_argument("--out", metavar="FOLDER", help="write the report and runs here (default study-DATA)")
    parser.add_argument(
        "--quick", action="store_true", help="use small budgets, which take minutes on 2 cores"
    )
    parser.add_argument("--quiet", action="store_true", help="print no progress")
    parser.add_argument("--test-data", metavar="FILE", help="record test_accuracy and test_auc on these rows")
    add_record_flag(parser)
    add_flags(parser, Plan)
    add_problem_options(parser)
    add_flags(parser, DataOptions)


def run(arguments: argparse.Namespace) -> int:
    from decsp_mpi.studies.launch import prepare_folder, run_jobs
    from decsp_mpi.studies.reports.html_report import write_report

    if launched()[0] > 1:
        raise InputError("study starts its own MPI jobs. Run it without mpirun, and give it --nodes")
    quick = {name: value for name, value in QUICK.items() if getattr(arguments, name) is None}
    plan = from_flags(Plan, arguments, **quick if arguments.quick else {})
    folder = Path(arguments.out or _folder_name(arguments))
    prepare_folder(folder)

    def say(text: str) -> None:
        if not arguments.quiet:
            print(printable(text), file=sys.stderr, flush=True)

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the job ends with this process
    passed_on = {name: value for name, value in vars(arguments).items() if name != "run"}
    try:
        results = run_jobs(plan, folder, "decsp_mpi.cli.study_worker", passed_on, say)
    except KeyboardInterrupt:
        say(f"Stopped. The finished runs are in {folder}, and the same command goes on from them.")
        raise
    for trouble in results.troubles:
        print(f"Warning: {printable(trouble)}", file=sys.stderr)
    if results.series:
        print(write_report(plan, results, folder, shlex.join(["decsp", *sys.argv[1:]])))
    return 1 if results.troubles else 0


def _folder_name(arguments: argparse.Namespace) -> str:
    built_in = built_in_problem(arguments.problem)
    is_generated = built_in and not built_in.takes_rows
    subject = arguments.problem if is_generated else Path(arguments.source or "synthetic").stem
    return "study-" + re.sub(r"[^\w.]+", "-", subject)

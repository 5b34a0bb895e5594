"""Repeat the paper's comparisons. This process launches the MPI jobs, and is not part of one."""

from __future__ import annotations

import argparse
import re
import shlex
import signal
import sys
from dataclasses import fields
from pathlib import Path

from decsp_mpi.cli.data_options import add_data_options
from decsp_mpi.cli.problem_options import add_problem_options
from decsp_mpi.cli.run_options import whole_number
from decsp_mpi.errors import InputError
from decsp_mpi.network.launcher import launched
from decsp_mpi.settings import flag
from decsp_mpi.studies.files import printable
from decsp_mpi.studies.plan import QUICK, STEPS, STUDY_STEPS, Plan

_COUNTS = {
    "nodes": "MPI ranks",
    "seeds": "runs of each configuration",
    "rounds": "the most for a run on tuned or automatic steps",
    "paper_rounds": "the most for a run on published steps",
    "trials": "of the search that tunes a method",
    "trial_rounds": "the most for a trial",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help=f"{', '.join(STUDY_STEPS)}, or all")
    add = parser.add_argument_group("study").add_argument
    add("--out", metavar="FOLDER", help="for the report and the runs (default: study-DATA)")
    add("--quick", action="store_true", help="small budgets, which take minutes on 2 cores")
    add("--quiet", action="store_true", help="no progress")
    add("--topologies", type=_words, metavar="A,B", help="each as for --topology (default torus,ring)")
    add("--methods", type=_words, metavar="A,B", help="run only these")
    add("--steps", type=_words, metavar="A,B", help=f"run only these of {', '.join(STEPS)}")
    add("--target", type=float, metavar="DISTANCE", help=f"to compare costs at (default {Plan.target:g})")
    add("--seed", type=int, default=0, help="of the data's partition, and of the first run (default 0)")
    add = parser.add_argument_group("budgets").add_argument
    for name, meaning in _COUNTS.items():
        quick = f"; {QUICK[name]} with --quick" if name in QUICK else ""
        add(
            flag(name),
            type=whole_number,
            metavar="N",
            help=f"{meaning} (default {getattr(Plan, name)}{quick})",
        )
    counts = ",".join(map(str, Plan.node_counts))
    add("--node-counts", type=counts_list, metavar="N,N", help=f"of the nodes study (default {counts})")
    add_problem_options(parser)
    add_data_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from decsp_mpi.studies.launch import prepare_folder, run_jobs
    from decsp_mpi.studies.report import write_report

    if launched()[0] > 1:
        raise InputError("study starts its own MPI jobs. Run it without mpirun, and give it --nodes")
    given = {field.name: getattr(arguments, field.name) for field in fields(Plan)}
    chosen = {name: value for name, value in given.items() if value is not None}
    plan = Plan(**(QUICK if arguments.quick else {}) | chosen)
    folder = Path(arguments.out or _folder_name(arguments))
    prepare_folder(folder)

    def say(text: str) -> None:
        if not arguments.quiet:
            print(printable(text), file=sys.stderr, flush=True)

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the job ends with this process
    passed_on = {name: value for name, value in vars(arguments).items() if name != "run"}
    try:
        harvest = run_jobs(plan, folder, "decsp_mpi.cli.study_worker", passed_on, say)
    except KeyboardInterrupt:
        say(f"Stopped. The finished runs are in {folder}, and the same command goes on from them.")
        raise
    for trouble in harvest.troubles:
        print(f"Warning: {printable(trouble)}", file=sys.stderr)
    if harvest.series:
        print(write_report(plan, harvest, folder, shlex.join(["decsp", *sys.argv[1:]])))
    return 1 if harvest.troubles else 0


def counts_list(text: str) -> list[int]:
    return [whole_number(word) for word in _words(text)]


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def _folder_name(arguments: argparse.Namespace) -> str:
    subject = arguments.problem if arguments.problem == "quadratic" else Path(arguments.data).stem
    return "study-" + re.sub(r"[^\w.]+", "-", subject)

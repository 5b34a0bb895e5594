"""Measure speed, as ratios."""

from __future__ import annotations

import argparse
import importlib
import json
from dataclasses import fields

from decsp_mpi.bench import BENCHMARKS
from decsp_mpi.errors import InputError
from decsp_mpi.network.launching.mpi_init import launched

_INSIDE_A_JOB = ("round", "callback")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "benchmarks:\n" + "\n".join(f"  {name:<10}{what}" for name, what in BENCHMARKS.items())
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="any of the benchmarks below, or all (default round)")
    add("--data", default="synthetic", help="the data of the races and of round, callback and startup")
    add("--positive", metavar="LABEL", help="the label of the class +1 in the races")
    add("--scale", choices=["standard", "maxabs"], help="scale the features in the races, as a run does")
    add("--rival", choices=["L-BFGS", "extragradient", "Anderson"], help="race against this rival alone")
    add("--ranks", type=int, default=20, metavar="N", help="the ranks that share --data (default 20)")
    add("--repeats", type=int, default=5, metavar="N", help="take the median of N timings (default 5)")
    add("--quick", action="store_true", help="use tiny sizes, which only show that a benchmark runs")
    add("--json", action="store_true", help="print one JSON line for each figure")


def run(arguments: argparse.Namespace) -> int:
    from decsp_mpi.bench.harness import Options

    names = list(BENCHMARKS) if "all" in arguments.names else arguments.names or ["round"]
    processes, rank = launched()
    for name in names:
        if name not in BENCHMARKS:
            raise InputError(f"there is no benchmark {name!r}. Choose from {', '.join(BENCHMARKS)}, all")
        if processes > 1 and name not in _INSIDE_A_JOB:
            raise InputError(f"the benchmark {name} starts its own jobs: run it without mpirun")
    if arguments.ranks < 2 or arguments.repeats < 1:
        raise InputError("--ranks must be 2 or more, and --repeats 1 or more")

    options = Options(**{one.name: getattr(arguments, one.name) for one in fields(Options)})
    for name in names:
        if rank == 0 and not arguments.json:
            print(f"{name}: {BENCHMARKS[name]}", flush=True)
        figures = importlib.import_module(f"decsp_mpi.bench.{name}").measure(options)
        for figure in figures if rank == 0 else ():
            value = f"{figure.value:,.0f}" if figure.value >= 1000 else f"{figure.value:.3g}"
            line = f"  {figure.name:<52}{value:>10}   {figure.detail}"
            print(json.dumps({"benchmark": name, **figure._asdict()}) if arguments.json else line, flush=True)
    return 0

"""Describe a result or a checkpoint."""

from __future__ import annotations

import argparse

from decsp_mpi.cli.report import print_summary
from decsp_mpi.engine.terminal import header


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result file")
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON line")


def run(arguments: argparse.Namespace) -> int:
    from decsp_mpi.results.result import load_result

    result = load_result(arguments.result)
    if not arguments.json:
        print(header(result.config), end="\n\n")
    print_summary(result, arguments.json)
    return 0

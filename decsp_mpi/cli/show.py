"""Describe a result or a checkpoint, with the summary that `run` prints too."""

from __future__ import annotations

import argparse
import json
import sys
from typing import TYPE_CHECKING, Any

from decsp_mpi.engine.header import header
from decsp_mpi.engine.wording import duration, named, number, size, table

if TYPE_CHECKING:
    from collections.abc import Mapping

    from decsp_mpi.results.result import Result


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


def print_summary(result: Result, as_json: bool) -> None:
    if not as_json:
        print(summary(result), flush=True)
        return
    if result.stop_reason in ("stalled", "diverged") or result.summary.get("survivors_only"):
        print(f"{result.stop_reason}: {result.message}", file=sys.stderr, flush=True)
    print(json.dumps(result.summary | {"out": result.path and str(result.path)}), flush=True)


def summary(result: Result) -> str:
    figures = result.summary
    hops = f", with {figures['hops']:,} hops" if "hops" in figures else ""
    rows = {"rounds": f"{result.rounds:,} in {duration(figures['seconds'])}{hops}"}
    if record := result.config.get("hand_over"):
        rows["hand-over"] = (
            f"to {figures['finished_by']} at round {record['round']:,}, because {record['cause']}"
        )
    own, spent = figures["gradients"], int(sum(result.control.get("gradients", ())))
    rows["gradients"] = f"{own + spent:,} of single rows in all: {own:,} in rounds, {spent:,} for control"
    if figures["objective"] is not None:
        rows["objective"] = number(figures["objective"], 10)
    if figures.get("accuracy") is not None:
        rows["accuracy"] = (
            f"{figures['accuracy']:.4f} in training (the majority class gives {figures['majority']:.4f})"
        )
    if recorded := figures.get("recorded"):
        rows["recorded"] = ", ".join(f"{name} {number(value, 4)}" for name, value in recorded.items())
    rows["residual"] = f"{number(figures['residual'], 2)}; disagreement {number(figures['disagreement'], 2)}"
    if figures.get("error") is not None:
        rows["error"] = f"about {number(figures['error'], 1)}, by the run's own estimate"
    if "distance" in figures:
        rows["distance"] = number(figures["distance"], 2)
    if figures["bytes"]:
        payload, control = figures["bytes"], figures["control_bytes"]
        rows["sent"] = (
            f"{size(payload + control)} in all: {size(payload)} of payload, {size(control)} of control"
        )
        if watched := figures.get("watch_bytes"):
            rows["sent"] += f", of which {size(watched)} for watching"
    if figures["bits_per_coordinate"] is not None:  # Survivors of a late loss may have sent nothing.
        assumed = figures["assumed_bits_per_coordinate"]
        rows["bits"] = (
            f"{figures['bits_per_coordinate']:.2f} a coordinate"
            + (f" (the paper assumes {assumed:.3g})" if assumed else "")
            + f"; {_saving(figures):.1f}x fewer bytes than float64, control included"
        )
    if lost := figures.get("lost_ranks"):
        rest = "THEIR DATA IS NOT IN THIS ANSWER" if figures["survivors_only"] else "the others took over"
        rows["lost"] = f"{named(lost)}; {rest}"
    rows["result"] = str(result.path or "not saved")
    return table(f"{result.stop_reason}: {result.message}", rows)


def _saving(figures: Mapping[str, Any]) -> float:
    """Before format 3, a file's own figure left the control out."""
    payload = figures["bytes"]
    return 64 / figures["bits_per_coordinate"] * payload / (payload + figures["control_bytes"])

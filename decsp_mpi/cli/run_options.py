"""The flags that become `Settings`."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import Any

from decsp_mpi.cli.plugins import load_object
from decsp_mpi.settings import CHOICES, Pair, Settings


def add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("network and compression").add_argument
    add(
        "--topology", help="torus (the default), torus:RxC, ring, complete, exponential, or an edge-list file"
    )
    add("--weights", metavar="FILE", help="your own matrix W, as text or .npy")
    add("--bits", type=number_or_word, help="b from 1 to 32 (default 4), auto, none (float64) or float32")
    add("--coding", choices=CHOICES["coding"], help="entropy sends the same values in fewer bytes")
    add("--block", type=int, metavar="N", help="one scale for every N coordinates")
    add("--compressor", help="random-k:K or module:object, in place of the quantizer")

    add = parser.add_argument_group("steps").add_argument
    add("--steps", choices=CHOICES["steps"], help="the step rule (default auto)")
    add("--step", type=number_or_pair, metavar="S[,S_Y]", help="the step size, by hand")
    add("--gamma", type=number_or_pair, metavar="G[,G_Y]", help="the consensus step, by hand")
    add("--alpha", type=number_or_pair, metavar="A[,A_Y]", help="the compression memory's step, by hand")
    add("--ref-prob", type=float, metavar="P", help="of a new reference point (default 1 / batches)")
    add("--local-steps", type=number_or_word, metavar="N", help="steps a round (default 1), or auto")
    add("--sampling", choices=CHOICES["sampling"], help="lipschitz draws steeper batches more often")
    add("--set", type=assignment, action="append", metavar="NAME=VALUE", help="a method's own parameter")
    add("--init", choices=CHOICES["init"], help="the start (default zero)")
    add("--seed", type=int, default=0, help="the same seed and ranks give the same bits (default 0)")

    add = parser.add_argument_group("stopping and output").add_argument
    add("--rounds", type=whole_number, metavar="N", help="the most rounds")
    add("--tol", type=float, help="the relative residual at which to stop; 0 runs all the rounds")
    add(
        "--monitor-every",
        type=whole_number,
        metavar="N",
        help="rounds between trace rows; 0: only neighbours talk",
    )
    add("--reference", metavar="solve|FILE", help="adds the distance from the answer to the trace")
    add("--out", metavar="FILE", help="the result (default: a new name)")
    add("--overwrite", action="store_true", help="replace --out if it exists")
    add("--resume", action="store_true", help="continue --out if it exists, or else start it")
    add("--checkpoint-every", type=float, metavar="SECONDS", help="default 120; 0 for never")
    add("--time-limit", type=float, metavar="SECONDS", help="then save, and exit with 75")
    add(
        "--hang-timeout",
        type=float,
        metavar="SECONDS",
        help="end a job that stands still (default 600; 0: never)",
    )
    add("--json", action="store_true", help="print the summary as one JSON line")
    add("--quiet", action="store_true", help="no header and no progress")


def settings_from(arguments: argparse.Namespace, **replaced: Any) -> Settings:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Settings)} | replaced
    given["parameters"] = dict(arguments.set or ())
    if arguments.compressor and not arguments.compressor.startswith("random-k"):
        found = load_object("--compressor", arguments.compressor)
        given["compressor"] = found() if isinstance(found, type) else found
    return Settings(**{name: value for name, value in given.items() if value is not None})


def whole_number(text: str) -> int:
    """Also written as 1e6."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def number_or_word(text: str) -> float | str:
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number


def number_or_pair(text: str) -> float | Pair:
    x, comma, y = text.partition(",")
    return (float(x), float(y)) if comma else float(x)


def assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    number = float(value)
    return name.replace("-", "_"), int(number) if number.is_integer() else number

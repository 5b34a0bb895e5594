"""Draw the convergence of results, or write the same numbers as CSV."""

from __future__ import annotations

import argparse
import math
import os
from pathlib import Path

from decsp_mpi.errors import InputError
from decsp_mpi.figures.curves import curves_csv
from decsp_mpi.figures.figure import FORMATS, draw
from decsp_mpi.figures.files import write_whole
from decsp_mpi.results.plotting import ERRORS, USUAL_X, X_TITLES, Y_TITLES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "results",
        nargs="+",
        metavar="RESULT",
        help="result files; those that differ only in the seed share one curve",
    )
    add(
        "--out",
        action="append",
        type=Path,
        metavar="FILE",
        help="a .png, .svg, .pdf or .csv file; may be repeated (default: plot.png)",
    )
    add("--overwrite", action="store_true", help="replace --out if it exists")
    add(
        "--x",
        default=",".join(USUAL_X),
        metavar="A,B",
        help=f"the costs, with a panel for each: any of {', '.join(X_TITLES)} (default %(default)s)",
    )
    add(
        "--y",
        metavar="NAME",
        help=f"what to draw: {', '.join(Y_TITLES)}, or a name that you recorded "
        "(default distance if the runs have it, and else residual)",
    )
    add("--log-x", action="store_true", help="draw the costs on a logarithmic axis")
    add(
        "--label",
        action="append",
        default=[],
        metavar="TEXT",
        help="a curve's label; give one for each, in order",
    )
    add("--title", default="", metavar="TEXT", help="a title above the panels")


def run(arguments: argparse.Namespace) -> int:
    from decsp_mpi.figures.grouping import curves_from
    from decsp_mpi.results.result import load_result

    x = list(dict.fromkeys(name.strip() for name in arguments.x.split(",")))
    if not set(x) <= set(X_TITLES):
        raise InputError(f"--x is {arguments.x!r}, but it must be one or more of {','.join(X_TITLES)}")
    sources = {os.path.realpath(path): path for path in arguments.results}
    outs = arguments.out or [Path("plot.png")]
    for path in outs:
        _require_writable(path, arguments.overwrite, is_source=os.path.realpath(path) in sources)

    results = [load_result(path) for path in sources.values()]
    y = arguments.y or ("distance" if all("distance" in result.trace for result in results) else "residual")
    y = y if y in results[0].trace else y.replace("-", "_")
    curves = curves_from(results, y, arguments.label)
    is_drawn = any(_format(path) != "csv" for path in outs)
    least, wanted = (0, "above 0") if y in ERRORS else (-math.inf, "finite")
    if is_drawn and not any((curve.median > least).any() for curve in curves):
        raise InputError(f"the {y} is never {wanted} in these results, so there is nothing to draw")
    contents = [
        curves_csv(curves, y)
        if _format(path) == "csv"
        else draw(curves, x, y, _format(path), title=arguments.title, log_x=arguments.log_x)
        for path in outs
    ]
    for path, content in zip(outs, contents, strict=True):
        write_whole(path, content)
        print(path)
    return 0


def _format(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def _require_writable(path: Path, overwrite: bool, is_source: bool) -> None:
    if _format(path) not in (*FORMATS, "csv"):
        raise InputError(f"--out {path} must end in .png, .svg, .pdf or .csv")
    if is_source:
        raise InputError(f"--out {path} is one of the results. Choose another --out")
    if not os.path.isdir(path.parent):
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"--out {path} is not a regular file; give a file name")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists. Use --overwrite to replace it, or another --out")

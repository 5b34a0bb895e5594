"""Score the rows of a file with a stored result."""

from __future__ import annotations

import argparse
import csv
import itertools
import json
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from decsp_mpi.cli.flags import add_flags, from_flags
from decsp_mpi.data.options import TRAINING, DataOptions
from decsp_mpi.errors import InputError
from decsp_mpi.options import declared

if TYPE_CHECKING:
    from decsp_mpi.results.prediction import Prediction

_CAPTIONS = {
    "accuracy": "accuracy",
    "majority_rate": "majority rate",
    "auc": "AUC",
    "worst_case_accuracy": "worst-case accuracy, one y for all rows",
    "worst_case_accuracy_per_row": "worst-case accuracy, each row its own y",
}
_PLAIN_NUMBER = r"-?[0-9]{1,15}(\.[0-9]+)?"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s RESULT --data FILE [options]"
    parser.add_argument("result", metavar="RESULT", help="a result file of robust-logistic or auc")
    parser.add_argument(
        "--data", required=True, metavar="FILE", help="the rows to score, with or without labels"
    )
    parser.add_argument("--out", metavar="CSV", help="where the scores and labels go (default: a new name)")
    parser.add_argument("--overwrite", action="store_true", help="replace --out if it exists")
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON line")
    parser.add_argument(
        "--positive", metavar="LABEL", help="the label of the class +1, if it differs from that in training"
    )
    parser.add_argument(
        "--seed", type=int, metavar="N", help="the seed of synthetic data (default: as in training)"
    )
    add_flags(parser, DataOptions, leaving_out=["source", "positive", *declared(DataOptions, TRAINING)])


def run(arguments: argparse.Namespace) -> int:
    from decsp_mpi.results.prediction import Classifier, predict
    from decsp_mpi.results.result import load_result

    out = _output_path(arguments)
    result = load_result(arguments.result)
    if arguments.seed is None:
        arguments.seed = result.config.get("seed")
    prediction = predict(
        Classifier.from_result(result), from_flags(DataOptions, arguments, source=arguments.data), _tell
    )
    for notice in prediction.notices:
        _tell(f"Note: {notice}")
    _write(prediction, out)

    summary = {"rows": len(prediction.scores), **prediction.metrics, "out": str(out)}
    if arguments.json:
        print(json.dumps({**summary, "notices": prediction.notices}))
        return 0
    print(f"Scored {summary['rows']:,} rows of {arguments.data} into {out}")
    for key, value in prediction.metrics.items():
        if value is not None:
            print(f"  {_CAPTIONS[key]:<42}{value:.4f}")
    return 0


def _tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _output_path(arguments: argparse.Namespace) -> Path:
    if arguments.out is None:
        endings = itertools.chain([""], (f"-{n}" for n in itertools.count(2)))
        names = (f"{Path(arguments.result).stem}-predictions{ending}.csv" for ending in endings)
        return Path(next(name for name in names if not os.path.lexists(name)))

    out = Path(os.path.expanduser(arguments.out))
    if os.path.exists(out):
        inputs = map(os.path.expanduser, (arguments.result, arguments.data, arguments.labels or ""))
        if any(os.path.exists(path) and out.samefile(path) for path in inputs):
            raise InputError(f"--out {out} is an input of this command; choose another name")
        if not out.is_file():
            raise InputError(f"--out {out} is not a regular file; give a file's name")
        if not arguments.overwrite:
            raise InputError(f"{out} exists; choose another --out, or replace it with --overwrite")
    elif not os.path.isdir(out.parent):
        raise InputError(f"the folder {out.parent} does not exist; create it, or choose another --out")
    return out


def _as_text(label: str) -> str:
    """A spreadsheet would run `=1+1` and turn `1-2` into a date, unless an apostrophe comes first."""
    return label if not label or label[:1].isalpha() or re.fullmatch(_PLAIN_NUMBER, label) else f"'{label}"


def _write(prediction: Prediction, out: Path) -> None:
    columns = {"predicted": prediction.predicted}
    if prediction.labels is not None:
        columns["label"] = prediction.labels
    numbers = {} if prediction.rows is None else {"row": prediction.rows.tolist()}
    cells = {label: _as_text(label) for column in columns.values() for label in set(column)}
    spelled = "".join(cells)
    encoding = "utf-8" if spelled.isascii() else "utf-8-sig"  # Excel needs the mark to read UTF-8.
    splits_elsewhere = ";" in spelled or "\t" in spelled  # Some spreadsheets take these as separators.

    scratch = out.with_name(f".{out.name}.{os.getpid()}.part")
    try:
        try:
            with scratch.open("w", encoding=encoding, newline="") as stream:
                writer = csv.writer(
                    stream,
                    lineterminator="\n",
                    quoting=csv.QUOTE_NONNUMERIC if splits_elsewhere else csv.QUOTE_MINIMAL,
                )
                writer.writerow(["score", *columns, *numbers])
                texts = (map(cells.__getitem__, column) for column in columns.values())
                writer.writerows(zip(prediction.scores.tolist(), *texts, *numbers.values(), strict=True))
            scratch.replace(out)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{out} cannot be written ({error.strerror}); choose another --out") from error

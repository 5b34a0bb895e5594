"""The accuracy and the AUC on the rows of `--test-data`, as functions for a run to record."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from decsp_mpi.data.matrix import Csr, to_csr, to_dense
from decsp_mpi.data.options import TRAINING, DataOptions
from decsp_mpi.data.shard import Shard
from decsp_mpi.errors import InputError
from decsp_mpi.options import declared
from decsp_mpi.problems.base import Problem
from decsp_mpi.results.prediction import NewRows, area_under_curve
from decsp_mpi.variables import real_array

# A sparse file states no width. Its last rare features may be missing, or missing from training.
_LEAST_WIDTH, _MOST_WIDTH = 0.5, 1.1  # of training's


def held_out_figures(
    problem: Problem, path: str | os.PathLike[str], notify: Callable[[str], None]
) -> dict[str, Callable[[Any, Any], float]]:
    """The one rank that calls this holds all the test rows."""
    data, score = problem.data, problem.scores
    if data is None or score is None:
        raise InputError(
            "--test-data needs a problem that scores rows: robust-logistic, auc, or your own with `data` and "
            "`scores`. For any other figure, use --record"
        )
    try:
        rows = NewRows(data.preprocessing, _reading_options(data, os.fspath(path)), notify)
        _require_like_training(rows, data.preprocessing.layout.width)
        positive, labelled = rows.classes()
        like_training = to_csr if isinstance(data.features, Csr) else to_dense
        blocks = [like_training(block) for block in rows.preprocessed()]
    except InputError as error:
        raise InputError(f"--test-data: {error}") from None
    positive = positive[labelled]
    if positive.all() or not positive.any():
        rows.notices.append("All the rows are of one class, so there is no AUC.")
    for notice in rows.notices:
        notify(f"--test-data: {notice}")

    def scores(x: Any) -> np.ndarray:
        found = np.concatenate([real_array(score(x, block), "the scores").ravel() for block in blocks])
        if found.size != labelled.size:
            raise ValueError(f"`scores` gave {found.size:,} numbers for {labelled.size:,} rows")
        return found[labelled]

    def auc(x: Any, y: Any) -> float:
        area = area_under_curve(scores(x), positive)
        return np.nan if area is None else area

    return {"test_accuracy": lambda x, y: float(np.mean((scores(x) > 0) == positive)), "test_auc": auc}


def _reading_options(data: Shard, source: str) -> DataOptions:
    """A file that is named like the training's is read like it. Any other must speak for itself."""
    if (origin := data.origin) is None:
        return DataOptions(source)
    if Path(origin.source).suffix != Path(source).suffix or origin.labels:
        return DataOptions(source, seed=origin.seed)
    decided = {name: getattr(DataOptions, name) for name in (*declared(DataOptions, TRAINING), "positive")}
    return replace(origin, source=source, **decided)


def _require_like_training(rows: NewRows, trained: int) -> None:
    if not rows.survey.labels:
        raise InputError(f"{rows.survey.name} has no labels; give rows that have them")
    if not _LEAST_WIDTH * trained <= (width := rows.own_width()) <= _MOST_WIDTH * trained + 1:
        raise InputError(
            f"{rows.survey.name} has {width:,} features but training had {trained:,}; give the same columns. "
            "If they are, state the larger count: with --feature-count, or with an entry of 0 in the file"
        )

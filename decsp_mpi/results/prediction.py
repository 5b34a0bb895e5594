"""Scoring new rows with a stored result. It runs in one process, without MPI."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from decsp_mpi.data import metrics
from decsp_mpi.data.book import NO_LABEL, naming
from decsp_mpi.data.labels import label_name, matcher, quoted
from decsp_mpi.data.matrix import Csr, Matrix, row_slice, times
from decsp_mpi.data.options import RANK_FIELD, DataOptions
from decsp_mpi.data.preprocessing import Classes, Preprocessing
from decsp_mpi.data.sources import open_book, open_source
from decsp_mpi.data.survey import kept_blocks, take_survey
from decsp_mpi.errors import InputError

if TYPE_CHECKING:
    from decsp_mpi.results.result import Result

_DENSE_ENTRIES = 1 << 20


@dataclass(frozen=True, eq=False)
class Classifier:
    """A row a is +1 when a.weights > threshold. `radius` bounds the perturbation, if the problem has one."""

    preprocessing: Preprocessing
    weights: np.ndarray
    threshold: float = 0.0
    radius: float | None = None

    @classmethod
    def from_result(cls, result: Result) -> Classifier:
        problem = result.config.get("problem", {})
        name = problem.get("name")
        if name not in ("robust-logistic", "auc") or not result.preprocessing:
            raise InputError(
                f"this result is of the problem {name!r} and holds no classifier; "
                "give a result of robust-logistic or auc"
            )
        recipe, x = Preprocessing.from_arrays(result.preprocessing), np.asarray(result.x, np.float64)
        if x.size != recipe.width + 2 * (name == "auc") or not np.isfinite(x).all():
            raise InputError("this result's x is not finite, or does not fit its features; solve again")
        if name == "auc":
            return cls(recipe, x[:-2], threshold=float(x[-2:].mean()))
        return cls(recipe, x, radius=float(problem["radius_y"]))

    def scores(self, rows: Matrix) -> np.ndarray:
        """The scores of rows as a reader gives them, which are overwritten."""
        if not isinstance(rows, Csr) or self.preprocessing.center is None:
            return times(self.preprocessing.apply(rows), self.weights)
        step = max(1, _DENSE_ENTRIES // rows.width)  # Centering makes sparse rows dense.
        parts = (row_slice(rows, start, start + step) for start in range(0, rows.shape[0], step))
        return np.concatenate([times(self.preprocessing.apply(part), self.weights) for part in parts])


@dataclass(frozen=True, eq=False)
class Prediction:
    """One entry for each row that is kept. `labels` are the file's own, and `metrics` is empty without them.

    If `--missing drop` left rows out, `rows` numbers the others from 1.
    """

    scores: np.ndarray
    predicted: list[str]
    labels: list[str] | None
    metrics: dict[str, float | None]
    notices: tuple[str, ...]
    rows: np.ndarray | None = None


def predict(
    classifier: Classifier, options: DataOptions, notify: Callable[[str], None] = lambda _: None
) -> Prediction:
    """Score the rows of `options.source`. The classifier's own scaling applies, not that of `options`."""
    if RANK_FIELD in options.source:
        raise InputError(f"predict reads one file; replace {RANK_FIELD} in {options.source} with a number")
    recipe = classifier.preprocessing
    options = replace(
        options, missing=options.missing or recipe.missing, reader_version=recipe.reader_version
    )
    if options.missing == "impute" and recipe.means is None:
        raise InputError(
            "this result holds no means to impute; give --missing drop, or train with --missing impute"
        )
    source, book = open_source(options.source, options, notify), open_book(options, recipe.classes)
    with naming(book.choices):
        survey = take_survey(source, book, recipe.layout)
        layout, notices = survey.extent.match(recipe.layout, options)
    if recipe.layout.columns and layout.index_base is not None and layout.width > len(layout.columns):
        raise InputError(f"training encoded text columns, which {survey.name} cannot hold; give a table")

    blocks = kept_blocks(source, book, layout, survey.name)
    scores = np.concatenate([classifier.scores(block) for block in blocks])
    names = recipe.classes.negative, recipe.classes.positive
    predicted = [names[above] for above in (scores > classifier.threshold).tolist()]
    notices = [*survey.notices, *notices, *survey.dropped_notices()]
    rows = np.flatnonzero(book.kept()) + 1 if survey.dropped else None
    if not survey.labels:
        notices.append(f"{survey.name} has no labels, so there is no accuracy to report.")
        return Prediction(scores, predicted, None, {}, tuple(notices), rows)

    with naming(book.choices):
        positive = book.rows_of(*_positive_labels(recipe.classes, survey.labels, options.positive, notices))
    if not (labelled := ~book.rows_of(NO_LABEL)).all():
        notices.append(f"The figures are of the {labelled.sum():,} rows that have a label.")
    measured = _measure(classifier, scores[labelled], positive[labelled])
    if measured["auc"] is None:
        notices.append("All the rows are of one class, so there is no AUC.")
    return Prediction(scores, predicted, book.names(), measured, tuple(notices), rows)


def _positive_labels(
    trained: Classes, labels: Mapping[str, str], positive: object, notices: list[str]
) -> list[str]:
    """This file's spellings of the class +1."""
    if positive is not None:
        if (chosen := matcher(labels)(label_name(positive))) is None:
            notices.append(f"No row has the label {label_name(positive)!r}, only {quoted(labels)}.")
        return [chosen] if chosen else []
    known = (trained.positive, *trained.negatives)
    find = matcher(known)
    new = [name for name in labels if find(name) is None]
    if new and not trained.against_rest:
        raise InputError(
            f"{labels[new[0]]}: the label {quoted(new[:1])} is not one of training's ({quoted(known)}); "
            "correct it, or name this file's +1 class with --positive"
        )
    if new:
        notices.append(f"Training never saw the labels {quoted(new)}; they count as {trained.negative!r}.")
    return [name for name in labels if find(name) == trained.positive]


def _measure(classifier: Classifier, scores: np.ndarray, positive: np.ndarray) -> dict[str, float | None]:
    measured = {
        "accuracy": metrics.accuracy(scores, positive, classifier.threshold),
        "majority_rate": float(max(positive.mean(), 1 - positive.mean())),
        "auc": metrics.area_under_curve(scores, positive),
    }
    if classifier.radius is not None:
        length = float(np.linalg.norm(classifier.weights))
        reach = classifier.radius * length if length else 0.0  # The most that x.y can be.
        measured["worst_case_accuracy"] = metrics.worst_shared_accuracy(scores, positive, reach)
        measured["worst_case_accuracy_per_row"] = metrics.worst_per_row_accuracy(scores, positive, reach)
    return measured

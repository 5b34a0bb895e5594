"""Scoring new rows with a stored result. It runs in one process, without MPI."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from decsp_mpi.data import metrics
from decsp_mpi.data.labels import LabelBook, label_name, quoted
from decsp_mpi.data.matrix import Csr, Matrix, row_slice, times
from decsp_mpi.data.options import RANK_FIELD, DataOptions
from decsp_mpi.data.preprocessing import Classes, Preprocessing
from decsp_mpi.data.sources import open_source
from decsp_mpi.errors import InputError

if TYPE_CHECKING:
    from decsp_mpi.runtime.result import Result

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
        name, x = problem.get("name"), np.asarray(result.x, np.float64)
        if name not in ("robust-logistic", "auc") or not result.preprocessing:
            raise InputError(
                f"this result is of the problem {name!r} and holds no classifier; "
                "give a result of robust-logistic or auc"
            )
        recipe = Preprocessing.from_arrays(result.preprocessing)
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
    """One entry for each row. `labels` are the file's own, and `metrics` is empty without them."""

    scores: np.ndarray
    predicted: list[str]
    labels: list[str] | None
    metrics: dict[str, float | None]
    notices: tuple[str, ...]


def predict(
    classifier: Classifier, options: DataOptions, notify: Callable[[str], None] = lambda _: None
) -> Prediction:
    """Score the rows of `options.source`. The classifier's own scaling applies, not that of `options`."""
    if RANK_FIELD in options.source:
        raise InputError(f"predict reads one file; replace {RANK_FIELD} in {options.source} with a number")
    recipe, book = classifier.preprocessing, LabelBook()
    source = open_source(options.source, options, notify)
    survey = source.survey(book, recipe.layout)
    if survey.rows == 0:
        raise InputError(f"{survey.name} has no rows; give a file with data in it")
    layout, notices = survey.extent.match(recipe.layout, options)
    if recipe.layout.columns and layout.index_base is not None and layout.width > len(layout.columns):
        raise InputError(f"training encoded text columns, which {survey.name} cannot hold; give a table")

    scores = np.concatenate([classifier.scores(block) for block in source.blocks(layout)])
    names = recipe.classes.negative, recipe.classes.positive
    predicted = [names[above] for above in (scores > classifier.threshold).tolist()]
    if not survey.labels:
        notices.append(f"{survey.name} has no labels, so there is no accuracy to report.")
        return Prediction(scores, predicted, None, {}, (*survey.notices, *notices))

    classes = _classes_of_file(recipe.classes, survey.labels, options.positive, notices)
    measured = _measure(classifier, scores, book.positives(classes))
    if measured["auc"] is None:
        notices.append("All the rows are of one class, so there is no AUC.")
    return Prediction(scores, predicted, book.names(), measured, (*survey.notices, *notices))


def _classes_of_file(
    trained: Classes, labels: Mapping[str, str], positive: object, notices: list[str]
) -> Classes:
    if positive is not None:
        if label_name(positive) not in labels:
            notices.append(f"No row has the label {label_name(positive)!r}, only {quoted(labels)}.")
        return replace(trained, positive=label_name(positive))
    known = (trained.positive, *trained.negatives)
    new = [name for name in labels if name not in known]
    if new and not trained.against_rest:
        raise InputError(
            f"{labels[new[0]]}: the label {quoted(new[:1])} is not one of training's ({quoted(known)}); "
            "correct it, or name this file's +1 class with --positive"
        )
    if new:
        notices.append(f"Training never saw the labels {quoted(new)}; they count as {trained.negative!r}.")
    return trained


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

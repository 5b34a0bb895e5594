"""Scoring new rows with a stored result. It runs in one process, without MPI."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from decsp_mpi.data.labels import label_name, matcher, quoted
from decsp_mpi.data.matrix import Csr, Matrix, row_slice, times
from decsp_mpi.data.options import RANK_FIELD, DataOptions
from decsp_mpi.data.preprocessing import Classes, Preprocessing
from decsp_mpi.data.readers import open_labels, open_source
from decsp_mpi.data.row_labels import NO_LABEL, mentioning_in_errors
from decsp_mpi.data.source import kept_blocks, take_survey
from decsp_mpi.errors import InputError
from decsp_mpi.problems import built_in_problem

if TYPE_CHECKING:
    from decsp_mpi.problems.built_in import LinearRule
    from decsp_mpi.results.result import Result

_DENSE_ENTRIES = 1 << 20


@dataclass(frozen=True, eq=False)
class Classifier:
    """The `rule` applies to rows that have had the `preprocessing`."""

    preprocessing: Preprocessing
    rule: LinearRule

    @classmethod
    def from_result(cls, result: Result) -> Classifier:
        problem = result.config.get("problem", {})
        kind = built_in_problem(problem.get("name")) if result.preprocessing else None
        if not (kind and (rule := kind.linear_rule(np.asarray(result.x, np.float64), problem))):
            raise InputError(
                f"this result is of the problem {problem.get('name')!r} and holds no classifier; "
                "give a result of robust-logistic or auc"
            )
        recipe = Preprocessing.from_arrays(result.preprocessing)
        if rule.weights.size != recipe.width or not np.isfinite(result.x).all():
            raise InputError("this result's x is not finite, or does not fit its features; solve again")
        return cls(recipe, rule)


class NewRows:
    """The rows of `options.source`, with the features and the classes of an earlier training."""

    def __init__(self, recipe: Preprocessing, options: DataOptions, notify: Callable[[str], None]) -> None:
        if RANK_FIELD in options.source:
            raise InputError(
                f"only one file can be scored; replace {RANK_FIELD} in {options.source} with a number"
            )
        self._recipe = recipe
        self._options = options = replace(
            options, missing=options.missing or recipe.missing, reader_version=recipe.reader_version
        )
        if options.missing == "impute" and recipe.means is None:
            raise InputError(
                "this result holds no means to impute; give --missing drop, or train with --missing impute"
            )
        self._source, self.labels = (
            open_source(options.source, options, notify),
            open_labels(options, recipe.classes),
        )
        with mentioning_in_errors(self.labels.choices):
            self.survey = survey = take_survey(self._source, self.labels, recipe.layout)
            layout, notices = survey.extent.match(recipe.layout, options)
        if recipe.layout.columns and layout.index_base is not None and layout.width > len(layout.columns):
            raise InputError(f"training encoded text columns, which {survey.name} cannot hold; give a table")
        self._layout, self.notices = layout, [*survey.notices, *notices, *survey.dropped_notices()]

    def own_width(self) -> int:
        """The features that the file would have had in training. Only a sparse one's can differ."""
        if self._layout.index_base is None:
            return self._layout.width
        options = replace(self._options, index_base=self._layout.index_base)
        return self.survey.extent.layout(options)[0].width

    def preprocessed(self) -> Iterator[Matrix]:
        for block in kept_blocks(self._source, self.labels, self._layout, self.survey.name):
            if not isinstance(block, Csr) or self._recipe.center is None:
                yield self._recipe.apply(block)
                continue
            step = max(1, _DENSE_ENTRIES // block.width)  # Centering makes sparse rows dense.
            for start in range(0, block.shape[0], step):
                yield self._recipe.apply(row_slice(block, start, start + step))

    def classes(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, whether it is of the class +1, and whether it has a label at all."""
        with mentioning_in_errors(self.labels.choices):
            names = _positive_labels(
                self._recipe.classes, self.survey.labels, self._options.positive, self.notices
            )
        if not (labelled := ~self.labels.rows_of(NO_LABEL)).all():
            self.notices.append(f"The figures are of the {labelled.sum():,} rows that have a label.")
        return self.labels.rows_of(*names), labelled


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
    rows, classes = NewRows(classifier.preprocessing, options, notify), classifier.preprocessing.classes
    scores = np.concatenate([times(block, classifier.rule.weights) for block in rows.preprocessed()])
    names, notices = (classes.negative, classes.positive), rows.notices
    predicted = [names[above] for above in (scores > classifier.rule.threshold).tolist()]
    numbers = np.flatnonzero(rows.labels.kept()) + 1 if rows.survey.dropped else None
    if not rows.survey.labels:
        notices.append(f"{rows.survey.name} has no labels, so there is no accuracy to report.")
        return Prediction(scores, predicted, None, {}, tuple(notices), numbers)

    positive, labelled = rows.classes()
    measured = _measure(classifier.rule, scores[labelled], positive[labelled])
    if measured["auc"] is None:
        notices.append("All the rows are of one class, so there is no AUC.")
    return Prediction(scores, predicted, rows.labels.names(), measured, tuple(notices), numbers)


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


def _measure(rule: LinearRule, scores: np.ndarray, positive: np.ndarray) -> dict[str, float | None]:
    measured = {
        "accuracy": float(np.mean((scores > rule.threshold) == positive)),
        "majority_rate": float(max(positive.mean(), 1 - positive.mean())),
        "auc": area_under_curve(scores, positive),
    }
    if rule.radius is not None:
        length = float(np.linalg.norm(rule.weights))
        reach = rule.radius * length if length else 0.0  # The most that x.y can be.
        measured["worst_case_accuracy"] = worst_shared_accuracy(scores, positive, reach)
        measured["worst_case_accuracy_per_row"] = worst_per_row_accuracy(scores, positive, reach)
    return measured


def area_under_curve(scores: np.ndarray, positive: np.ndarray) -> float | None:
    """The chance that a positive row outscores a negative one, ties counting half. None for one class."""
    high, low = scores[positive], np.sort(scores[~positive])
    if high.size == 0 or low.size == 0:
        return None
    wins = np.searchsorted(low, high, "left").sum() + np.searchsorted(low, high, "right").sum()
    return float(wins / (2 * high.size * low.size))


def worst_shared_accuracy(scores: np.ndarray, positive: np.ndarray, reach: float) -> float:
    """The least accuracy when all the scores move by one amount of at most `reach`."""
    # That is a move of the threshold, and accuracy changes only where the threshold meets a score.
    thresholds = np.append(scores[np.abs(scores) <= reach], -reach)
    high, low = np.sort(scores[positive]), np.sort(scores[~positive])
    right = high.size - np.searchsorted(high, thresholds, "right") + np.searchsorted(low, thresholds, "right")
    return float(right.min() / scores.size)


def worst_per_row_accuracy(scores: np.ndarray, positive: np.ndarray, reach: float) -> float:
    """The accuracy when each score moves by `reach` towards the wrong class."""
    return float(np.mean(np.where(positive, scores > reach, scores <= -reach)))

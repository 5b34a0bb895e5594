"""Which of a file's arrays holds the features, and which the labels."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from decsp_mpi.data.book import LabelBook
from decsp_mpi.data.formats.arrays import ArraySource, SparseParts
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.records import ArrayGrid
from decsp_mpi.data.formats.stored import Arrays, Unreadable, check_size, stored_arrays
from decsp_mpi.data.formats.table import Table
from decsp_mpi.data.labels import quoted
from decsp_mpi.data.matrix import Matrix, to_dense
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Layout
from decsp_mpi.data.survey import Source, Survey
from decsp_mpi.errors import InputError

_FEATURE_NAMES = ("x", "features", "data")
_LABEL_NAMES = ("y", "labels", "label", "target", "targets")
_WEIGHT_NAMES = ("w", "weight", "weights", "sample_weight", "row_weights")
_HELD_OUT = re.compile(r"(.*/)?(val|test|dev|hold|eval|te$|tst$)")


class _NoLabels(InputError):
    """The labels in the file cannot be used. Its rows can still be scored."""


class ArchiveFile:
    """The file stays open from the survey until its blocks have been read."""

    def __init__(self, file: DataFile, file_format: str, options: DataOptions) -> None:
        self._file, self._format, self._options = file, file_format, options

    def survey(self, labels: LabelBook, trained: Layout | None = None) -> Survey:
        with ExitStack() as files:
            arrays = files.enter_context(
                stored_arrays(self._file, self._format, self._options.reader_version)
            )
            self._source = self._choose(arrays, trained, labels.choices)
            survey = self._source.survey(labels, trained)
            self._files = files.pop_all()
        return survey

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        with self._files:
            yield from self._source.blocks(layout)

    def _choose(self, arrays: Arrays, trained: Layout | None, choices: list[str]) -> Source:
        file, options = self._file, self._options
        matrices = [name for name, array in arrays.items() if len(array.shape) == 2 or array.dtype.names]
        wide = [name for name in matrices if 1 not in arrays[name].shape] or matrices
        given = options.feature_array or self._partner(
            options.label_column, _LABEL_NAMES, wide, _FEATURE_NAMES
        )
        chosen = _pick(file, arrays, given, _FEATURE_NAMES, wide, "features", "--feature-array")
        if options.feature_array is None and len(arrays) > 1:
            choices += _naming(chosen, wide, _FEATURE_NAMES, "features", "--feature-array")
        features, others = _readable(file, arrays, chosen), {n: a for n, a in arrays.items() if n != chosen}
        check_size(file, features)

        rows = features.shape[0] if features.shape else 0
        vectors = [name for name, array in others.items() if _may_be_vector(array, rows)]
        has_labels = any(_is_among(name, _LABEL_NAMES) for name in others) or any(
            not _is_among(name, _WEIGHT_NAMES) for name in vectors
        )
        if features.dtype.names or self._holds_its_labels(chosen, features, trained, has_labels, others):
            return Table(
                str(file), lambda _: ArrayGrid(str(file), features, options.reader_version > 1), options
            )

        if options.text_columns or options.drop_columns:
            raise InputError(
                f"--text-columns and --drop-columns do not apply to {file}, where {chosen!r} holds only "
                "features; leave them out"
            )
        weights = labels = None
        if options.weight_column is not None:
            name = _pick(file, others, options.weight_column, (), [], "weights", "--weight-column")
            weights = _dense(file, _readable(file, others, name))
            del others[name]
        if not options.labels and (trained is None or has_labels or options.label_column is not None):
            try:
                labels = self._labels(chosen, others, [n for n in vectors if n in others], wide, choices)
            except _NoLabels as error:
                if trained is None or options.label_column is not None:
                    raise
                choices.append(f"No labels are read, because {error}.")
        return ArraySource(str(file), features, labels, weights)

    def _labels(
        self, features: str, others: Arrays, fitting: list[str], matrices: list[str], choices: list[str]
    ) -> Any:
        file, asked = self._file, self._options.label_column
        given = (
            self._partner(features, _FEATURE_NAMES, list(others), _LABEL_NAMES) if asked is None else asked
        )
        flags = "--label-column or --labels FILE"
        name = _pick(file, others, given, _LABEL_NAMES, fitting, "labels", flags)
        is_users_pair = asked is not None and self._options.feature_array is not None
        subset, own_subset = _subset(name, _LABEL_NAMES), _subset(features, _FEATURE_NAMES)
        if subset not in (None, own_subset) and self._options.reader_version > 1 and not is_users_pair:
            owner = self._partner(name, _LABEL_NAMES, matrices, _FEATURE_NAMES)
            if owner or (asked is None and own_subset is not None and _HELD_OUT.match(subset or "")):
                rows = repr(owner) if owner else "other rows"
                raise _NoLabels(
                    f"in {file}, the labels {name!r} seem to belong to {rows} and not to {features!r}; "
                    f"name the pair with --feature-array and {flags}"
                )
        labels = _dense(file, _readable(file, others, name))
        if asked is None:
            choices += _naming(name, fitting, _LABEL_NAMES, "labels", "--label-column")
        return labels

    def _partner(
        self, name: object, stems: tuple[str, ...], among: list[str], their_stems: tuple[str, ...]
    ) -> str | None:
        """The one array that is named for the same rows, as `X_test` is for `y_test`."""
        subset = None if name is None or self._options.reader_version == 1 else _subset(str(name), stems)
        found = [other for other in among if subset is not None and _subset(other, their_stems) == subset]
        return found[0] if len(found) == 1 else None

    def _holds_its_labels(
        self, name: str, matrix: Any, trained: Layout | None, has_labels: bool, others: Arrays
    ) -> bool:
        """Whether the matrix is a table, whose last column holds the labels."""
        column = self._options.label_column
        if isinstance(matrix, SparseParts) or len(matrix.shape) != 2 or self._options.labels:
            return False
        if column is not None:
            return str(column) not in others and bool(re.fullmatch(r"-?\d+", str(column)))
        if trained and not has_labels:
            return matrix.shape[1] != trained.width or matrix.dtype.kind in "SU"
        if trained:  # An object of unknown size is no reason to read the matrix otherwise than training did.
            return bool(trained.label) and all(isinstance(array, Unreadable) for array in others.values())
        return not has_labels and not re.match(r"(?i)(.*[-_/])?(x|features)([-_\d]|train|test|$)", name)


def label_array(file: DataFile, arrays: Arrays, given: object, choices: list[str]) -> Any:
    """In a file that holds labels alone."""
    vectors = [
        n for n, a in arrays.items() if isinstance(a, Unreadable) or sum(size != 1 for size in a.shape) == 1
    ]
    name = _pick(file, arrays, given, _LABEL_NAMES, vectors or list(arrays), "labels", "--label-column")
    if given is None and len(arrays) > 1:
        choices += _naming(name, vectors, _LABEL_NAMES, "labels", "--label-column")
    return _dense(file, _readable(file, arrays, name))


def _may_be_vector(array: Any, rows: int) -> bool:
    return array.shape in ((rows,), (rows, 1), (1, rows)) or (
        isinstance(array, Unreadable) and not array.shape
    )


def _readable(file: DataFile, arrays: Arrays, name: str) -> Any:
    if isinstance(array := arrays[name], Unreadable):
        raise _NoLabels(
            f"in {file}, {name!r} is {array.kind}, which is not supported; save it as plain numbers or texts "
            "(in MATLAB, with double, cellstr or table2array), or choose another array or column with "
            "--feature-array or --label-column"
        )
    return array


def _dense(file: DataFile, vector: Any) -> Any:
    check_size(file, vector, whole=isinstance(vector, SparseParts) or vector.shape[:1] == (1,))
    if not isinstance(vector, SparseParts) or 1 not in vector.shape:
        return vector
    file.check_unpacked(8 * max(vector.shape), whole=True)
    return np.vstack([to_dense(block) for block in ArraySource(str(file), vector, None).blocks(Layout(0))])


def _is_among(name: str, usual: tuple[str, ...]) -> bool:
    return name.rpartition("/")[2].lower() in usual


def _subset(name: str, stems: tuple[str, ...]) -> str | None:
    """Which rows a name speaks of: `val` for `Xval` or `val_x`, and `a/` for `a/X`. None without a stem."""
    group, slash, own = name.strip("/").lower().rpartition("/")
    stem = "|".join(sorted(stems, key=len, reverse=True))
    found = re.fullmatch(rf"(?:{stem})[-_. ]?(.*)", own) or re.fullmatch(rf"(.*?)[-_. ]?(?:{stem})", own)
    return found and group + slash + found[1]


def _pick(
    file: DataFile,
    arrays: Arrays,
    given: object,
    usual: tuple[str, ...],
    fitting: list[str],
    what: str,
    flag: str,
) -> str:
    if given is not None:
        candidates = [name for name in arrays if name == str(given).strip("/")]
    else:
        at_top = [name for name in arrays if name.lower() in usual]
        candidates = at_top or [name for name in fitting if _is_among(name, usual)] or fitting
    if len(candidates) == 1:
        return candidates[0]
    problem = (
        f"has no array {given!r}" if given is not None else f"does not show which array holds the {what}"
    )
    raise InputError(
        f"{file} {problem} (to choose from: {quoted(arrays, most=20) or 'none'}); "
        f"save the features as X and the labels as y, or give {flag}"
    )


def _naming(chosen: str, fitting: list[str], usual: tuple[str, ...], what: str, flag: str) -> list[str]:
    """A sentence on the choice, unless the array's name leaves no other."""
    if others := [name for name in fitting if name != chosen]:
        return [f"The {what} are the array {chosen!r}; {flag} chooses another ({quoted(others, most=20)})."]
    return [] if _is_among(chosen, usual) else [f"The {what} are the array {chosen!r}."]

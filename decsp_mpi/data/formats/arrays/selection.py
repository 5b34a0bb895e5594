"""Which of a file's arrays holds the features, and which the labels."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from decsp_mpi.data.formats.arrays.array_files import stored_arrays
from decsp_mpi.data.formats.arrays.array_source import (
    Arrays,
    ArraySource,
    SparseParts,
    Unreadable,
    check_size,
)
from decsp_mpi.data.formats.arrays.names import FEATURES, LABELS, WEIGHTS, other_owner
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.tables.array_grid import ArrayGrid
from decsp_mpi.data.formats.tables.table import Table
from decsp_mpi.data.matrix import Matrix, to_dense
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Layout
from decsp_mpi.data.row_labels import RowLabels
from decsp_mpi.data.source import Source, Survey
from decsp_mpi.errors import InputError


class _NoLabels(InputError):
    """The labels in the file cannot be used. Its rows can still be scored."""


class ArchiveFile:
    """The file stays open from the survey until its blocks have been read."""

    def __init__(self, file: DataFile, file_format: str, options: DataOptions) -> None:
        self._file, self._format, self._options = file, file_format, options
        self._is_version_1 = options.reader_version == 1

    def survey(self, labels: RowLabels, trained: Layout | None = None) -> Survey:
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
        given = options.feature_array
        if given is None and options.label_column is not None and not self._is_version_1:
            given = FEATURES.named_for(LABELS.subset(str(options.label_column)), wide)
        chosen = FEATURES.pick(file, arrays, given, wide)
        if options.feature_array is None and len(arrays) > 1:
            choices += FEATURES.notices(chosen, wide)
        features, others = _readable(file, arrays, chosen), {n: a for n, a in arrays.items() if n != chosen}
        check_size(file, features)

        rows = features.shape[0] if features.shape else 0
        vectors = [name for name, array in others.items() if _may_be_vector(array, rows)]
        likely = [n for n in others if LABELS.is_usual(n) or (n in vectors and not WEIGHTS.is_usual(n))]
        # To be scored, a matrix is read as training read it, whatever objects lie beside it.
        has_labels = any(not (trained and isinstance(others[name], Unreadable)) for name in likely)
        names_an_array = str(options.label_column) in others
        if features.dtype.names or (
            not names_an_array and self._holds_its_labels(chosen, features, trained, has_labels)
        ):
            return Table(str(file), lambda _: ArrayGrid(str(file), features, not self._is_version_1), options)

        if options.text_columns or options.drop_columns:
            raise InputError(
                f"--text-columns and --drop-columns do not apply to {file}, where {chosen!r} holds only "
                "features; leave them out"
            )
        weights = labels = None
        if options.weight_column is not None:
            name = WEIGHTS.pick(file, others, options.weight_column, [])
            weights = _dense(file, _readable(file, others, name))
            del others[name]
        if not options.labels and (trained is None or likely or options.label_column is not None):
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
        pairs = asked is None and not self._is_version_1
        given = LABELS.named_for(FEATURES.subset(features), others) if pairs else asked
        name = replace(LABELS, flag=f"{LABELS.flag} or --labels FILE").pick(file, others, given, fitting)
        if pairs and (owner := other_owner(name, features, matrices)):
            raise _NoLabels(
                f"in {file}, the labels {name!r} seem to belong to {owner} and not to {features!r}; "
                "name the pair with --feature-array and --label-column"
            )
        labels = _dense(file, _readable(file, others, name))
        if asked is None:
            choices += LABELS.notices(name, fitting)
        return labels

    def _holds_its_labels(self, name: str, matrix: Any, trained: Layout | None, has_labels: bool) -> bool:
        """Whether the matrix is a table, with the labels in one of its columns."""
        if isinstance(matrix, SparseParts) or len(matrix.shape) != 2 or self._options.labels:
            return False
        if self._options.label_column is not None:
            return bool(re.fullmatch(r"-?\d+", str(self._options.label_column)))
        if has_labels:
            return False
        if trained:
            return matrix.shape[1] != trained.width or matrix.dtype.kind in "SU"
        return not re.match(r"(?i)(.*[-_/])?(x|features)([-_\d]|train|test|$)", name)


def label_array(file: DataFile, arrays: Arrays, given: object, choices: list[str]) -> Any:
    """In a file that holds labels alone."""
    vectors = [
        n for n, a in arrays.items() if isinstance(a, Unreadable) or sum(size != 1 for size in a.shape) == 1
    ]
    name = LABELS.pick(file, arrays, given, vectors or list(arrays))
    if given is None and len(arrays) > 1:
        choices += LABELS.notices(name, vectors)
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

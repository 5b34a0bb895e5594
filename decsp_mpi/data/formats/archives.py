"""Which of a file's arrays holds the features, and which the labels."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.book import LabelBook
from decsp_mpi.data.formats.arrays import ArraySource, SparseParts, array_words
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.grid import BLOCK_CELLS, NUMBERS, SKIPPED, Block, Heading, places, take_non_finite
from decsp_mpi.data.formats.header import named_columns
from decsp_mpi.data.formats.stored import Arrays, check_size, stored_arrays
from decsp_mpi.data.formats.table import Table
from decsp_mpi.data.labels import quoted
from decsp_mpi.data.matrix import Matrix, to_dense
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Column, Layout
from decsp_mpi.data.survey import Source, Survey
from decsp_mpi.errors import InputError

_FEATURE_NAMES = ("x", "features", "data")
_LABEL_NAMES = ("y", "labels", "label", "target", "targets")
_WEIGHT_NAMES = ("w", "weight", "weights", "sample_weight", "row_weights")


class ArchiveFile:
    """The file stays open from the survey until its blocks have been read."""

    def __init__(self, file: DataFile, file_format: str, options: DataOptions) -> None:
        self._file, self._format, self._options = file, file_format, options

    def survey(self, labels: LabelBook, trained: Layout | None = None) -> Survey:
        with ExitStack() as files:
            self._source = self._choose(files.enter_context(stored_arrays(self._file, self._format)), trained)
            survey = self._source.survey(labels, trained)
            self._files = files.pop_all()
        return survey

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        with self._files:
            yield from self._source.blocks(layout)

    def _choose(self, arrays: Arrays, trained: Layout | None) -> Source:
        file, options = self._file, self._options
        matrices = [name for name, array in arrays.items() if len(array.shape) == 2 or array.dtype.names]
        wide = [name for name in matrices if 1 not in arrays[name].shape] or matrices
        chosen = _pick(
            file, arrays, options.feature_array, _FEATURE_NAMES, wide, "features", "--feature-array"
        )
        features, others = arrays[chosen], {name: array for name, array in arrays.items() if name != chosen}
        check_size(file, features)

        rows = features.shape[0] if features.shape else 0
        vectors = [name for name, array in others.items() if array.shape in ((rows,), (rows, 1), (1, rows))]
        has_labels = any(_is_among(name, _LABEL_NAMES) for name in others) or any(
            not _is_among(name, _WEIGHT_NAMES) for name in vectors
        )
        if features.dtype.names or (not has_labels and self._holds_its_labels(chosen, features, trained)):
            return Table(str(file), lambda _: _ArrayGrid(str(file), features), options)

        weights = labels = None
        if options.weight_column is not None:
            name = _pick(file, others, options.weight_column, (), [], "weights", "--weight-column")
            weights = _dense(file, others.pop(name))
        if not options.labels and (trained is None or has_labels or options.label_column is not None):
            labels = label_array(file, others, options, [name for name in vectors if name in others])
        return ArraySource(str(file), features, labels, weights)

    def _holds_its_labels(self, name: str, matrix: Any, trained: Layout | None) -> bool:
        """Whether a matrix without labels beside it is a table, whose last column holds them."""
        if isinstance(matrix, SparseParts) or len(matrix.shape) != 2 or self._options.labels:
            return False
        if self._options.label_column is not None:
            return bool(re.fullmatch(r"-?\d+", str(self._options.label_column)))
        if trained:
            return matrix.shape[1] != trained.width or matrix.dtype.kind in "SU"
        return not re.match(r"(?i)(.*[-_/])?(x|features)([-_\d]|train|test|$)", name)


def label_array(file: DataFile, arrays: Arrays, options: DataOptions, fitting: list[str]) -> Any:
    flags = "--label-column" if options.labels else "--label-column or --labels FILE"
    return _dense(
        file, arrays[_pick(file, arrays, options.label_column, _LABEL_NAMES, fitting, "labels", flags)]
    )


def _dense(file: DataFile, vector: Any) -> Any:
    check_size(file, vector, whole=isinstance(vector, SparseParts) or vector.shape[:1] == (1,))
    if not isinstance(vector, SparseParts) or 1 not in vector.shape:
        return vector
    file.check_unpacked(8 * max(vector.shape), whole=True)
    return np.vstack([to_dense(block) for block in ArraySource(str(file), vector, None).blocks(Layout(0))])


def _is_among(name: str, usual: tuple[str, ...]) -> bool:
    return name.rpartition("/")[2].lower() in usual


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


class _ArrayGrid:
    """A matrix, or a vector of records, as a table."""

    def __init__(self, name: str, array: Any) -> None:
        self._name, self._array, self._fields = name, array, array.dtype.names
        kinds = [array.dtype[field] for field in self._fields] if self._fields else [array.dtype]
        if any(kind.kind not in "biufSUO" for kind in kinds) or len(array.shape) != (
            1 if self._fields else 2
        ):
            raise InputError(f"{name}: the array has type {array.dtype}; give real numbers or text")
        if self._fields:
            self.heading = Heading(named_columns(list(self._fields), name))
        elif 0 < array.shape[1] <= limits.TABLE_COLUMNS:
            self.heading = Heading(tuple(Column(position, None) for position in range(array.shape[1])))
        else:
            raise InputError(f"{name} has {array.shape[1]:,} columns; give its labels apart, with --labels")

    def blocks(self, kinds: bytearray) -> Iterator[Block]:
        step = max(64, 4 * BLOCK_CELLS // len(kinds))
        for start in range(0, self._array.shape[0], step):
            rows = self._array[start : start + step]
            numbers, words = np.full((len(rows), len(kinds)), np.nan), {}
            for position, column in enumerate(
                [rows[field] for field in self._fields] if self._fields else rows.T
            ):
                if kinds[position] == NUMBERS and column.dtype.kind in "biuf":
                    numbers[:, position] = column
                    if not np.isfinite(numbers[:, position]).all():
                        words[position] = take_non_finite(numbers[:, position])
                elif kinds[position] != SKIPPED:
                    words[position] = array_words(column, self._name)
            yield Block(numbers, words, places(f"{self._name}, row", start + np.arange(len(rows))))

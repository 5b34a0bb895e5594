"""Rows that are numbers already: arrays in memory, or in a file that can be read a slice at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.labels import Words, label_name, quoted
from decsp_mpi.data.matrix import BLOCK_ENTRIES, Csr, Matrix, entry_rows, nonzeros, take_rows
from decsp_mpi.data.preprocessing import Layout
from decsp_mpi.data.row_labels import GAP_REMEDY, RowLabels
from decsp_mpi.data.source import FixedWidth, Survey
from decsp_mpi.errors import InputError

Arrays = dict[str, Any]  # Each has `shape` and `dtype`, and is either `SparseParts` or takes slices of rows.

UNREADABLE = "/#unreadable"  # In a .npz, it ends the name of an `Unreadable`'s kind and shape, as texts.

_BLOCK_ROWS = 1 << 16


@dataclass(frozen=True)
class SparseParts:
    """The three arrays of a CSR matrix, which need only `shape`, `dtype` and slices."""

    indptr: Any
    indices: Any
    values: Any
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype


@dataclass(frozen=True)
class Unreadable:
    """An array of a `kind` that is not supported. It must not be overlooked, since it may hold the labels."""

    kind: str
    shape: tuple[int, ...] = ()  # Empty where it is unknown.
    dtype = np.dtype(object)


def check_size(file: DataFile, array: Any, whole: bool = False) -> None:
    """A few bytes may declare an array of any size."""
    if isinstance(array, SparseParts):
        for part in (array.indptr, array.indices, array.values):
            check_size(file, part)
    elif whole or not (getattr(array, "is_virtual", False) or getattr(array, "external", None)):
        file.check_unpacked(
            math.prod(max(size, 1) for size in array.shape) * max(array.dtype.itemsize, 1), whole
        )


class ArraySource:
    def __init__(self, name: str, features: Any, labels: Any, weights: Any = None) -> None:
        self._name, self._features = name, features
        if len(features.shape) != 2 or features.dtype.kind not in "biuf":
            raise InputError(
                f"{name}: the features have shape {features.shape} and type {features.dtype}; "
                "give a 2-D array of real numbers, one row a sample"
            )
        self._rows, self._width = features.shape
        if self._width > limits.FEATURES:
            raise InputError(
                f"{name} has {self._width:,} features; reduce them to {limits.FEATURES:,} or fewer"
            )
        self._labels, self._weights = self._by_row(labels, "label"), self._by_row(weights, "weight")
        if weights is not None and weights.dtype.kind not in "biuf":
            raise InputError(f"{name}: the weights have type {weights.dtype}; give numbers")

    def survey(self, labels: RowLabels, trained: Layout | None = None) -> Survey:
        start = stored = 0
        for block in self._read():
            kept = self._note(labels, block, start)
            stored += nonzeros(block if kept.all() else take_rows(block, np.flatnonzero(kept)))
            start += kept.size
        return Survey(self._name, self._rows, stored, FixedWidth(self._name, self._width))

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        return self._read()

    def _by_row(self, vector: Any, what: str) -> Any:
        if vector is None or vector.shape in ((self._rows,), (self._rows, 1)):
            return vector
        if vector.shape == (1, self._rows):
            return vector[:1][0]
        turned = ", or save the features transposed" if self._width in vector.shape else ""
        raise InputError(
            f"{self._name}: there are {self._rows} rows of features, but the {what}s have shape "
            f"{vector.shape}; give one {what} for each row{turned}"
        )

    def _note(self, row_labels: RowLabels, block: Matrix, start: int) -> np.ndarray:
        def place(row: int) -> str:
            return f"{self._name}, row {start + row}"

        values = block.values if isinstance(block, Csr) else block.ravel()
        gaps = np.zeros(block.shape[0], bool)
        if (entries := np.flatnonzero(~np.isfinite(values))).size:
            if isinstance(block, Csr):
                rows, columns = entry_rows(block)[entries], block.indices[entries]
            else:
                rows, columns = np.divmod(entries, self._width)
            gaps[rows], infinite = True, np.isinf(values[entries])
            if infinite.any() or row_labels.missing == "refuse":
                first = infinite.argmax()
                fault = "infinite; correct it" if infinite.any() else f"missing (NaN); {GAP_REMEDY}"
                raise InputError(
                    f"{place(rows[first])}, column {columns[first]} (both from 0): the value is {fault}"
                )
        here = slice(start, start + gaps.size)
        labels = None if self._labels is None else array_words(self._labels[here], self._name)
        weights = None if self._weights is None else np.array(self._weights[here], np.float64).ravel()
        return row_labels.add(gaps.size, labels, place, gaps, weights)

    def _read(self) -> Iterator[Matrix]:
        sparse = isinstance(self._features, SparseParts)
        stored = self._features.values.shape[0] if sparse else self._rows * self._width
        step = max(1, min(_BLOCK_ROWS, self._rows * BLOCK_ENTRIES // max(stored, 1)))
        for start in range(0, self._rows, step):
            stop = min(start + step, self._rows)
            if sparse:
                yield self._sparse_rows(start, stop)
            else:
                with np.errstate(all="ignore"):  # A signalling NaN is a gap like any other.
                    block = np.array(self._features[start:stop], np.float64, order="C")
                yield block

    def _sparse_rows(self, start: int, stop: int) -> Csr:
        from scipy.sparse import csr_matrix

        parts = self._features
        indptr = np.asarray(parts.indptr[start : stop + 1], np.int64)
        try:
            if indptr[0] < 0 or (np.diff(indptr) < 0).any():
                raise ValueError("indptr decreases")
            entries = slice(int(indptr[0]), int(indptr[-1]))
            values, indices = np.array(parts.values[entries], np.float64), np.array(parts.indices[entries])
            block = csr_matrix((values, indices, indptr - indptr[0]), shape=(stop - start, self._width))
            block.check_format(full_check=True)
        except (ValueError, IndexError) as error:
            raise InputError(f"{self._name} is not a valid CSR matrix ({error}); save it again") from error
        block.sum_duplicates()
        return Csr(block.indptr.astype(np.int64), block.indices.astype(np.int32), block.data, self._width)


def array_words(values: Any, name: str) -> Words:
    """A vector of labels. True and False are 1 and 0."""
    values = np.ravel(values)
    if values.dtype.kind in "OT":
        return Words.of(["" if value is None else label_name(value) for value in values])
    if values.dtype.kind not in "biufSU":
        raise InputError(f"{name}: the labels have type {values.dtype}; give numbers or text")
    distinct, codes = np.unique(values.astype(int) if values.dtype == bool else values, return_inverse=True)
    return Words([label_name(value) for value in distinct.tolist()], codes)


def column_names(features: Any) -> list[str] | None:
    """Those of a data frame of pandas, Polars or Arrow."""
    for attribute in ("column_names", "columns"):
        if hasattr(type(features), attribute):
            return [str(name) for name in getattr(features, attribute)]
    return None


def in_memory(
    features: Any, labels: Any, weights: Any, order: Sequence[str] | None, name: str
) -> ArraySource:
    """A data frame's columns are put in the `order` that all the ranks use."""
    if any(map(np.ma.is_masked, (features, labels, weights))):
        raise InputError(
            f"{name} has masked values; put NaN in their place, and give missing='drop' or 'impute'"
        )
    own = column_names(features)
    positions = None if own is None or order is None or own == order else _positions(own, order, name)
    try:
        if hasattr(features, "tocsr"):
            sparse = features.tocsr()
            features = SparseParts(sparse.indptr, sparse.indices, sparse.data, sparse.shape)
        else:
            features = _numbers(features) if positions is None else _numbers(features)[:, positions]
        labels, weights = np.asarray(labels), None if weights is None else _numbers(weights)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}); convert it to one") from error
    return ArraySource(name, features, labels, weights)


def _numbers(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype != object:
        return array
    if hasattr(values, "isna"):  # pandas' own mark for a gap is not a float.
        array = np.where(values.isna(), np.nan, array)
    return array.astype(np.float64)


def _positions(own: Sequence[str], order: Sequence[str], name: str) -> list[int]:
    position = {column: i for i, column in enumerate(own)}
    if odd := sorted(position.keys() ^ set(order)):
        raise InputError(
            f"{name} and another rank's do not both have the columns {quoted(odd)}; give every node the same"
        )
    if not len(position) == len(own) == len(order):
        raise InputError(
            f"{name} has its columns in another order than other ranks, and a name occurs twice; rename it"
        )
    return [position[column] for column in order]

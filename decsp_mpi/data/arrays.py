"""Rows that are numbers already: arrays in memory, or in a file that can be read a slice at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.labels import LabelBook, label_name
from decsp_mpi.data.matrix import BLOCK_ENTRIES, Csr, Matrix, entry_rows, nonzeros
from decsp_mpi.data.preprocessing import Layout
from decsp_mpi.data.survey import FixedWidth, Survey
from decsp_mpi.errors import InputError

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


class ArraySource:
    def __init__(self, name: str, features: Any, labels: Any) -> None:
        self._name, self._features, self._labels = name, features, labels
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
        if labels is not None and labels.shape not in ((self._rows,), (self._rows, 1), (1, self._rows)):
            raise InputError(
                f"{name}: there are {self._rows} rows of features, but the labels have shape {labels.shape}; "
                "give one label for each row"
            )

    def survey(self, labels: LabelBook, trained: Layout | None = None) -> Survey:
        if self._labels is not None:
            for start in range(0, self._rows, _BLOCK_ROWS):
                self._note_labels(labels, start)
        stored = sum(map(nonzeros, self._read()))
        return Survey(self._name, self._rows, stored, labels.first_seen, FixedWidth(self._name, self._width))

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        return self._read()

    def _note_labels(self, labels: LabelBook, start: int) -> None:
        rows = slice(start, start + _BLOCK_ROWS)
        block = np.ravel(
            self._labels[rows] if self._labels.shape[0] == self._rows else self._labels[:1][0, rows]
        )
        if block.dtype.kind == "O":
            block = np.array(["" if label is None else label_name(label) for label in block])
        if block.dtype.kind not in "biufSU":
            raise InputError(f"{self._name}: the labels have type {block.dtype}; give numbers or text")
        spellings, codes = np.unique(block.astype(int) if block.dtype == bool else block, return_inverse=True)
        labels.add(spellings.tolist(), codes, lambda row: f"{self._name}, row {start + row}")

    def _read(self) -> Iterator[Matrix]:
        sparse = isinstance(self._features, SparseParts)
        stored = self._features.values.shape[0] if sparse else self._rows * self._width
        step = max(1, min(_BLOCK_ROWS, self._rows * BLOCK_ENTRIES // max(stored, 1)))
        for start in range(0, self._rows, step):
            stop = min(start + step, self._rows)
            block: Matrix
            if sparse:
                block = self._sparse_rows(start, stop)
            else:
                block = np.array(self._features[start:stop], np.float64, order="C")
            self._check_finite(block, start)
            yield block

    def _sparse_rows(self, start: int, stop: int) -> Csr:
        from scipy.sparse import csr_matrix

        parts = self._features
        indptr = np.asarray(parts.indptr[start : stop + 1], np.int64)
        try:
            entries = slice(int(indptr[0]), int(indptr[-1]))
            values, indices = np.array(parts.values[entries], np.float64), np.array(parts.indices[entries])
            block = csr_matrix((values, indices, indptr - indptr[0]), shape=(stop - start, self._width))
            block.check_format(full_check=True)
            if (np.diff(indptr) < 0).any():
                raise ValueError("indptr decreases")
        except (ValueError, IndexError) as error:
            raise InputError(f"{self._name} is not a valid CSR matrix ({error}); save it again") from error
        block.sum_duplicates()
        return Csr(block.indptr.astype(np.int64), block.indices.astype(np.int32), block.data, self._width)

    def _check_finite(self, block: Matrix, start: int) -> None:
        finite = np.isfinite(block.values if isinstance(block, Csr) else block)
        if finite.all():
            return
        first = int(finite.argmin())
        if isinstance(block, Csr):
            row, column = entry_rows(block)[first], block.indices[first]
        else:
            row, column = divmod(first, self._width)
        raise InputError(
            f"{self._name}, row {start + row}, column {column} (both from 0): the value is NaN or infinite; "
            "fill it in or remove the row"
        )


def in_memory(features: Any, labels: Any, name: str) -> ArraySource:
    if np.ma.is_masked(features) or np.ma.is_masked(labels):
        raise InputError(f"{name} has masked values; fill them in or remove their rows")
    try:
        if hasattr(features, "tocsr"):
            sparse = features.tocsr()
            features = SparseParts(sparse.indptr, sparse.indices, sparse.data, sparse.shape)
        else:
            features = np.asarray(features)
            features = features.astype(np.float64) if features.dtype == object else features
        labels = np.asarray(labels)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}); convert it to one") from error
    return ArraySource(name, features, labels)

"""Rows of features, dense or sparse. SciPy is too slow to import on every rank."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

BLOCK_ENTRIES = 1 << 18
SPARSE_BELOW = 1 / 3  # The share of non-zeros up to which CSR pays.


@dataclass(frozen=True, eq=False)
class Csr:
    """Compressed sparse rows. `indptr` is int64 from 0, `indices` int32 and sorted within a row."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.indptr.size - 1, self.width


Matrix = np.ndarray | Csr  # A dense matrix is C-contiguous float64.


def row_slice(matrix: Matrix, start: int, stop: int) -> Matrix:
    """Rows `start` to `stop`, which share their entries with `matrix`."""
    if not isinstance(matrix, Csr):
        return matrix[start:stop]
    indptr = matrix.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    return Csr(indptr - indptr[0], matrix.indices[entries], matrix.values[entries], matrix.width)


def row_blocks(matrix: Matrix) -> Iterator[Matrix]:
    """Consecutive slices that are small enough to make temporary copies of."""
    rows = matrix.shape[0]
    stored = matrix.values.size if isinstance(matrix, Csr) else matrix.size
    step = max(1, rows * BLOCK_ENTRIES // max(stored, 1))
    for start in range(0, rows, step):
        yield row_slice(matrix, start, start + step)


def times(matrix: Matrix, x: np.ndarray) -> np.ndarray:
    if isinstance(matrix, Csr):
        return _row_sums(matrix, matrix.values * x[matrix.indices])
    return matrix @ x


def transposed_times(matrix: Matrix, c: np.ndarray) -> np.ndarray:
    if isinstance(matrix, Csr):
        return column_sums(matrix, matrix.values * np.repeat(c, np.diff(matrix.indptr)))
    return c @ matrix


def squared_row_norms(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, Csr):
        return _row_sums(matrix, np.square(matrix.values))
    return np.einsum("ij,ij->i", matrix, matrix)


def nonzeros(matrix: Matrix) -> int:
    return int(np.count_nonzero(matrix.values if isinstance(matrix, Csr) else matrix))


def column_sums(matrix: Csr, entries: np.ndarray) -> np.ndarray:
    """The sum by column of `entries`, which holds one number for each stored entry."""
    return np.bincount(matrix.indices, entries, matrix.width).astype(np.float64, copy=False)


def arrays_of(matrix: Matrix) -> tuple[np.ndarray, ...]:
    return (matrix.indptr, matrix.indices, matrix.values) if isinstance(matrix, Csr) else (matrix,)


def offsets(lengths: np.ndarray) -> np.ndarray:
    """The `indptr` of rows with these numbers of entries."""
    indptr = np.zeros(lengths.size + 1, np.int64)
    np.cumsum(lengths, out=indptr[1:])
    return indptr


def entry_rows(matrix: Csr) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def to_dense(matrix: Matrix) -> np.ndarray:
    if not isinstance(matrix, Csr):
        return matrix
    dense = np.zeros(matrix.shape)
    dense[entry_rows(matrix), matrix.indices] = matrix.values
    return dense


def to_csr(matrix: Matrix) -> Csr:
    """`matrix` with only its non-zeros stored."""
    if isinstance(matrix, Csr):
        return keep_entries(matrix, matrix.values != 0)
    stored = matrix != 0
    indices = np.nonzero(stored)[1].astype(np.int32)
    return Csr(offsets(stored.sum(axis=1)), indices, matrix[stored], matrix.shape[1])


def keep_entries(matrix: Csr, kept: np.ndarray) -> Csr:
    if kept.all():
        return matrix
    indptr = matrix.indptr - np.searchsorted(np.flatnonzero(~kept), matrix.indptr)
    return Csr(indptr, matrix.indices[kept], matrix.values[kept], matrix.width)


def take_rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    if not isinstance(matrix, Csr):
        return matrix[rows]
    indptr = offsets(matrix.indptr[rows + 1] - matrix.indptr[rows])
    entries = _entries_from(matrix.indptr[rows], indptr)
    return Csr(indptr, matrix.indices[entries], matrix.values[entries], matrix.width)


def assemble(blocks: list[Matrix], places: np.ndarray, sparse: bool) -> Matrix:
    """A new matrix whose row `places[i]` is row i of the stacked blocks. It empties `blocks` as it goes."""
    width = blocks[0].shape[1]
    targets = np.split(places, np.cumsum([block.shape[0] for block in blocks])[:-1])
    if not sparse:
        dense = np.empty((places.size, width))
        while blocks:
            dense[targets.pop()] = to_dense(blocks.pop())
        return dense

    parts = [to_csr(blocks.pop()) for _ in targets][::-1]
    lengths = np.empty(places.size, np.int32)
    for part, target in zip(parts, targets, strict=True):
        lengths[target] = np.diff(part.indptr)
    indptr = offsets(lengths)
    whole = Csr(indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1]), width)
    while parts:
        part = parts.pop()
        entries = _entries_from(indptr[targets.pop()], part.indptr)
        whole.indices[entries] = part.indices
        whole.values[entries] = part.values
    return whole


def _entries_from(starts: np.ndarray, indptr: np.ndarray) -> np.ndarray:
    """The positions of the entries of rows that begin at `starts` and are as long as those of `indptr`."""
    return np.repeat(starts - indptr[:-1], np.diff(indptr)) + np.arange(indptr[-1])


def _row_sums(matrix: Csr, entries: np.ndarray) -> np.ndarray:
    sums = np.zeros(matrix.shape[0])
    filled = matrix.indptr[1:] > matrix.indptr[:-1]  # reduceat would give an empty row its neighbour's entry.
    sums[filled] = np.add.reduceat(entries, matrix.indptr[:-1][filled])
    return sums

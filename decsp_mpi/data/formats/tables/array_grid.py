"""A matrix, or a vector of records, as a table."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.formats.arrays.array_source import array_words
from decsp_mpi.data.formats.tables import grid
from decsp_mpi.data.formats.tables.grid import Cells, Declared, Grid, Heading, column_block
from decsp_mpi.data.formats.tables.header import named_columns
from decsp_mpi.data.preprocessing import Column
from decsp_mpi.errors import InputError


class ArrayGrid(Grid):
    """Only records declare a type for each column."""

    def __init__(self, name: str, array: Any, believes_types: bool) -> None:
        self._name, self._array, self._fields = name, array, array.dtype.names
        is_table = (
            len(array.shape) == 1 if self._fields else len(array.shape) == 2 and _is_usable(array.dtype)
        )
        if not is_table:
            raise InputError(f"{name}: the array has type {array.dtype}; give real numbers or text")
        if self._fields:
            kinds = dict(enumerate(array.dtype[field] for field in self._fields))
            self.heading = Heading(
                named_columns(list(self._fields), name),
                declared={i: d for i, kind in kinds.items() if believes_types and (d := _declaration(kind))},
                unusable={i: grid.unsupported(kind) for i, kind in kinds.items() if not _is_usable(kind)},
            )
        elif 0 < array.shape[1] <= limits.TABLE_COLUMNS:
            self.heading = Heading(tuple(Column(position, None) for position in range(array.shape[1])))
        else:
            raise InputError(f"{name} has {array.shape[1]:,} columns; give its labels apart, with --labels")

    def blocks(self, kinds: bytearray) -> Iterator[Cells]:
        step, as_words = max(64, 4 * grid.BLOCK_CELLS // len(kinds)), partial(array_words, name=self._name)
        for start in range(0, self._array.shape[0], step):
            rows = self._array[start : start + step]
            columns = map(_plain, [rows[field] for field in self._fields] if self._fields else rows.T)
            lines = start + np.arange(len(rows))
            yield column_block(columns, kinds, _numbers, as_words, f"{self._name}, row", lines)


def _is_usable(kind: np.dtype) -> bool:
    """A month or a year has no length in seconds."""
    return kind.kind in "biufSUOM" or (kind.kind == "m" and np.can_cast(kind, "m8[s]", "same_kind"))


def _declaration(kind: np.dtype) -> Declared | None:
    if "enum" in (kind.metadata or ()):  # as h5py marks them
        return Declared.CATEGORIES
    return Declared.DATES if kind.kind == "M" else Declared.TEXTS if kind.kind in "SUO" else None


def _plain(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "M":
        return np.where(np.isnat(column), "", np.datetime_as_string(column, "auto"))
    return (
        column / np.timedelta64(1, "s") if column.dtype.kind == "m" and _is_usable(column.dtype) else column
    )


def _numbers(column: np.ndarray) -> np.ndarray | None:
    return column if column.dtype.kind in "biuf" else None

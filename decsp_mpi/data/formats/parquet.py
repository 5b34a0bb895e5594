"""A Parquet file, through pyarrow."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.grid import BLOCK_CELLS, NUMBERS, SKIPPED, Block, Heading, places, take_non_finite
from decsp_mpi.data.formats.header import named_columns
from decsp_mpi.data.labels import Words, quoted
from decsp_mpi.data.options import DataOptions
from decsp_mpi.errors import InputError


class ParquetGrid:
    def __init__(self, file: DataFile, options: DataOptions, known_names: Collection[str]) -> None:
        self._file, self._types = file, file.library("pyarrow.types")
        with self._opened() as table:
            schema, facts = table.schema_arrow, table.metadata
            if len(schema) > limits.TABLE_COLUMNS:
                raise InputError(f"{file} has more than {limits.TABLE_COLUMNS:,} columns; save it as .npz")
            file.check_unpacked(facts.num_rows * len(schema))  # At a byte a cell.
            for group in range(facts.num_row_groups):
                file.check_unpacked(facts.row_group(group).total_byte_size)
            index = (schema.pandas_metadata or {}).get("index_columns", ())
            row_names = frozenset(i for i, name in enumerate(schema.names) if name in index)
            self._nested = [i for i, kind in enumerate(schema.types) if self._types.is_nested(kind)]
            self.heading = Heading(named_columns(schema.names, str(file)), row_names=row_names)

    def blocks(self, kinds: bytearray) -> Iterator[Block]:
        if nested := [self.heading.columns[i].name for i in self._nested if kinds[i] != SKIPPED]:
            raise InputError(
                f"{self._file}: the cells of {quoted(nested)} hold lists or records; "
                "give each value a column of its own, or leave them out with --drop-columns"
            )
        done = 0
        with self._opened() as table:
            for batch in table.iter_batches(max(256, 4 * BLOCK_CELLS // len(kinds)), use_threads=False):
                batch.validate(full=True)
                numbers, words = np.full((batch.num_rows, len(kinds)), np.nan), {}
                for position, column in enumerate(batch.columns):
                    if kinds[position] == NUMBERS and self._is_numeric(column.type):
                        numbers[:, position] = column.to_numpy(zero_copy_only=False)
                        if not np.isfinite(numbers[:, position]).all():
                            words[position] = take_non_finite(numbers[:, position])
                    elif kinds[position] != SKIPPED:
                        words[position] = self._words(column)
                rows = np.arange(done, done := done + batch.num_rows) + 1
                yield Block(numbers, words, places(f"{self._file}, row", rows))

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        parquet = self._file.library("pyarrow.parquet")
        with self._file.open_anywhere() as stream:
            yield parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)

    def _is_numeric(self, kind: Any) -> bool:
        return self._types.is_integer(kind) or self._types.is_floating(kind)

    def _words(self, column: Any) -> Words:
        if self._types.is_temporal(column.type):
            column = column.cast("string")  # Python has no type for nanoseconds.
        coded = column if self._types.is_dictionary(column.type) else column.dictionary_encode()
        texts = [_spelled(value) for value in coded.dictionary.to_pylist()]
        return Words([*texts, ""], coded.indices.cast("int32").fill_null(len(texts)).to_numpy())


def _spelled(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)

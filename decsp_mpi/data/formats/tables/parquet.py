"""A Parquet file, through pyarrow."""

from __future__ import annotations

import base64
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.tables import grid
from decsp_mpi.data.formats.tables.grid import Cells, Declared, Grid, Heading, column_block
from decsp_mpi.data.formats.tables.header import named_columns
from decsp_mpi.data.labels import Words
from decsp_mpi.data.options import DataOptions
from decsp_mpi.errors import InputError

_UNITS_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_TRAILING_ZEROS = re.compile(r"(?:\.0+|(\.\d*[1-9])0*)(?!\d)")  # of a time's fraction of a second


class ParquetGrid(Grid):
    def __init__(self, file: DataFile, options: DataOptions, known_names: Collection[str]) -> None:
        self._file, self._types = file, file.library("pyarrow.types")
        self._is_version_1 = options.reader_version == 1
        with self._opened() as table:
            schema, facts = table.schema_arrow, table.metadata
            if len(schema) > limits.TABLE_COLUMNS:
                raise InputError(f"{file} has more than {limits.TABLE_COLUMNS:,} columns; save it as .npz")
            file.check_unpacked(facts.num_rows * len(schema))  # At a byte a cell.
            for group in range(facts.num_row_groups):
                file.check_unpacked(facts.row_group(group).total_byte_size)
            index = (schema.pandas_metadata or {}).get("index_columns", ())
            row_names = frozenset(i for i, name in enumerate(schema.names) if name in index)
            declared = {} if self._is_version_1 else self._declarations(schema, facts.metadata or {})
        unusable = {
            i: grid.unsupported(kind)
            for i, kind in enumerate(schema.types)
            if self._types.is_nested(getattr(kind, "storage_type", kind))
        }
        self.heading = Heading(named_columns(schema.names, str(file)), row_names, declared, unusable)
        if self._is_version_1 and (durations := list(filter(self._types.is_duration, schema.types))):
            self.notices = [f"Durations are counted in the unit that this file has ({durations[0].unit})."]

    def blocks(self, kinds: bytearray) -> Iterator[Cells]:
        done = 0
        with self._opened() as table:
            for batch in table.iter_batches(max(256, 4 * grid.BLOCK_CELLS // len(kinds)), use_threads=False):
                batch.validate(full=True)
                rows = np.arange(done, done := done + batch.num_rows) + 1
                columns = map(self._plain, batch.columns)
                yield column_block(columns, kinds, self._numbers, self._words, f"{self._file}, row", rows)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        parquet = self._file.library("pyarrow.parquet")
        with self._file.open_anywhere() as stream:
            yield parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)

    def _declarations(self, schema: Any, metadata: dict[bytes, bytes]) -> dict[int, Declared]:
        """Parquet has no type for categories or periods, but writers note Arrow's own types beside it."""
        noted = schema
        if stored := metadata.get(b"ARROW:schema"):
            buffer = self._file.library("pyarrow").py_buffer(base64.b64decode(stored))
            noted = self._file.library("pyarrow.ipc").read_schema(buffer)
        fields = noted if noted.names == schema.names else schema
        return {i: declared for i, field in enumerate(fields) if (declared := self._declaration(field))}

    def _declaration(self, field: Any) -> Declared | None:
        types, kind = self._types, getattr(field.type, "storage_type", field.type)
        if "pandas.period" in f"{field.type} {field.metadata}":
            return Declared.DATES
        if types.is_dictionary(kind):
            return Declared.CATEGORIES
        if types.is_temporal(kind) and not types.is_duration(kind):
            return Declared.DATES
        return Declared.TEXTS if re.search("string|binary", str(kind)) else None

    def _plain(self, column: Any) -> Any:
        """In a type that Arrow can compute with, and a duration in seconds."""
        column = getattr(column, "storage", column)
        if self._types.is_duration(column.type) and not self._is_version_1:
            counts = column.cast("int64").to_numpy(zero_copy_only=False)
            return self._file.library("pyarrow").array(
                counts / _UNITS_A_SECOND[column.type.unit], from_pandas=True
            )
        if self._types.is_float16(column.type):
            return self._file.library("pyarrow").array(column.to_numpy(zero_copy_only=False).astype(float))
        return column

    def _numbers(self, column: Any) -> np.ndarray | None:
        is_numeric = self._types.is_integer(column.type) or self._types.is_floating(column.type)
        return column.to_numpy(zero_copy_only=False) if is_numeric else None

    def _words(self, column: Any) -> Words:
        if is_time := self._types.is_temporal(column.type):
            column = column.cast("string")  # Python has no type for nanoseconds.
        if self._types.is_decimal(column.type):  # Arrow cannot encode all of their widths.
            return Words.of(list(map(_spelled, column.to_pylist())))
        coded = column if self._types.is_dictionary(column.type) else column.dictionary_encode()
        texts = [_spelled(value) for value in coded.dictionary.to_pylist()]
        literal = not (self._is_version_1 or self._types.is_floating(coded.dictionary.type))
        if is_time and not self._is_version_1:  # They would show the unit in which it is stored.
            texts = [_TRAILING_ZEROS.sub(r"\1", text) for text in texts]
        return Words([*texts, ""], coded.indices.cast("int32").fill_null(len(texts)).to_numpy(), literal)


def _spelled(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)

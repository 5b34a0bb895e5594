"""One sheet of an .xlsx workbook, through openpyxl. A formula gives the value that was saved with it."""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

from decsp_mpi.data import limits
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.grid import Block, Record, record_blocks
from decsp_mpi.data.formats.header import find_heading, take_sample
from decsp_mpi.data.labels import matcher, quoted
from decsp_mpi.data.options import DataOptions
from decsp_mpi.errors import InputError


class SheetGrid:
    def __init__(self, file: DataFile, options: DataOptions, known_names: Collection[str]) -> None:
        self._file = file
        with self._opened() as book:
            sheet, others = self._choose(book, options.sheet)
            self._title, self._name = sheet.title, f"{file}, sheet {sheet.title!r}"
            sample = take_sample(self._records(sheet))
        width = max((len(cells) for _, cells in sample), default=0)
        sample = [_padded(record, width) for record in sample]
        self.heading, self._first_row = find_heading(sample, options.header, known_names, self._name, "row")
        if others:
            notice = f"Reading {self._name}; --sheet chooses another ({quoted(others)})."
            self.heading = replace(self.heading, notices=(notice, *self.heading.notices))

    def blocks(self, kinds: bytearray) -> Iterator[Block]:
        with self._opened() as book:
            records = self._records(book[self._title])
            rows = (_padded(record, len(kinds)) for record in records if record[0] >= self._first_row)
            yield from record_blocks(rows, kinds, ".", f"{self._name}, row")

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        openpyxl = self._file.library("openpyxl")
        warnings.filterwarnings(
            "ignore", module="openpyxl"
        )  # It regrets styles that it would lose on saving.
        with self._file.open_anywhere() as stream:
            parts = zipfile.ZipFile(stream).infolist()
            self._file.check_unpacked(sum(part.file_size for part in parts), whole=True)
            with closing(
                openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            ) as book:
                yield book

    def _choose(self, book: Any, wanted: str | int | None) -> tuple[Any, list[str]]:
        """The sheet to read, and the others that could have been meant."""
        sheets = book.worksheets
        if wanted is None:
            filled = [s for s in sheets if s.sheet_state == "visible" and any(self._records(s))] or sheets[:1]
            filled.sort(key=lambda sheet: not self._has_table(sheet))  # A page of notes may come first.
            return filled[0], [sheet.title for sheet in filled[1:]]
        titles = [sheet.title for sheet in sheets]
        if isinstance(wanted, str) and (title := matcher(titles)(wanted)):
            return book[title], []
        if str(wanted) in map(str, range(len(sheets))):
            return sheets[int(wanted)], []
        raise InputError(
            f"{self._file} has no sheet {wanted!r}; give --sheet one of {quoted(titles, most=20)}, "
            "or a position from 0"
        )

    def _has_table(self, sheet: Any) -> bool:
        first_rows = islice(self._records(sheet), 20)
        return sum(sum(map(bool, cells)) > 1 for _, cells in first_rows) > 1

    def _records(self, sheet: Any) -> Iterator[Record]:
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the rows short.
        for row, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if row > limits.SHEET_ROWS:
                raise InputError(f"{self._file} has more than {limits.SHEET_ROWS:,} rows; save it as CSV")
            cells = ["" if value is None else str(value) for value in values]
            if any(map(str.strip, cells)):
                yield row, cells


def _padded(record: Record, width: int) -> Record:
    """A sheet does not store the empty cells that end a row."""
    return record[0], record[1] + [""] * (width - len(record[1]))

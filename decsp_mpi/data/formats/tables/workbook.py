"""One sheet of an .xlsx workbook, through openpyxl. A formula gives the value that was saved with it."""

from __future__ import annotations

import datetime
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice, starmap
from typing import Any

from decsp_mpi.data import limits
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.tables.decimal_marks import find_mark, needs_mark
from decsp_mpi.data.formats.tables.grid import LABELS, NUMBERS, Cells, Grid, Record, batches, record_block
from decsp_mpi.data.formats.tables.header import find_heading, take_sample
from decsp_mpi.data.formats.tables.skipped_lines import RowlessLines
from decsp_mpi.data.labels import matcher, quoted
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.row_labels import mentioning_in_errors
from decsp_mpi.errors import InputError

_Row = tuple[int, Sequence[Any]]  # Its number, and its cells' values.

_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
_ASKS_FOR_COMPUTING = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


class SheetGrid(Grid):
    def __init__(self, file: DataFile, options: DataOptions, known_names: Collection[str]) -> None:
        self._file, self._is_version_1 = file, options.reader_version == 1
        self._mark = options.decimal or ("." if self._is_version_1 else "")
        with self._opened() as book:
            sheet, self.other_sheets = self._choose(book, options.sheet)
            self.sheet, self._name = sheet.title, f"{file}, sheet {sheet.title!r}"
            sample = take_sample((row, self._spelled(values, {})) for row, values in self._rows(sheet))
        uncomputed = self._uncomputed_formulas()
        faults = {
            position: f"holds a formula that was never computed, in row {row}; "
            "recalculate the workbook in a spreadsheet program and save it"
            for position, row in uncomputed.items()
        }
        with mentioning_in_errors(self.choices):
            self.heading, self._first_row, self._notices = find_heading(
                _filled_in(sample, {} if self._is_version_1 else uncomputed),
                options.header,
                known_names,
                self._name,
                "row",
            )
        if self._is_version_1:
            self._notices += [
                f"{self._name}: column {position} {fault}." for position, fault in faults.items()
            ]
        else:
            self.heading = replace(self.heading, unusable=faults)

    def blocks(self, kinds: bytearray) -> Iterator[Cells]:
        rowless = RowlessLines("empty")
        for rows in self._batches(len(kinds)):
            if not self._mark and needs_mark(self._block(_texts(rows), kinds, ""), kinds):
                texts = (self._block(_texts(rows), kinds, "") for rows in self._batches(len(kinds)))
                self._mark = find_mark(texts, kinds)
            block = self._block(rows, kinds, self._mark or ".")
            rowless.note(block.where, block.lines)
            yield block
        self.notices = self._notices + rowless.notices()

    def _batches(self, width: int) -> Iterator[list[_Row]]:
        with self._opened() as book:
            yield from batches(
                (row for row in self._rows(book[self.sheet]) if row[0] >= self._first_row), width
            )

    def _block(self, rows: Iterable[_Row], kinds: bytearray, mark: str) -> Cells:
        """A cell that is a number gets the decimal mark of those that are text, unless it is a category."""
        marks = {position: mark for position, kind in enumerate(kinds) if kind in (NUMBERS, LABELS)}
        records = [(row, _padded(self._spelled(values, marks), len(kinds))) for row, values in rows]
        return record_block(records, kinds, mark, f"{self._name}, row")

    def _spelled(self, values: Sequence[Any], marks: dict[int, str]) -> list[str]:
        def spelled(position: int, value: Any) -> str:
            if isinstance(value, datetime.timedelta) and not self._is_version_1:
                value = value.total_seconds()
            if isinstance(value, float):
                return str(value).replace(".", marks.get(position, "."))
            return "" if value is None else str(value)

        return list(starmap(spelled, enumerate(values)))

    def _uncomputed_formulas(self) -> dict[int, int]:
        """By column, the first row with a formula that has no value.

        A program that cannot compute them saves none, or saves 0 for all and asks the reader to compute them.
        """
        with self._file.open_anywhere() as stream, zipfile.ZipFile(stream) as parts:
            sheets = (name for name in parts.namelist() if name.startswith("xl/worksheets/"))
            if not any(_FORMULA.search(parts.read(name)) for name in sheets):
                return {}
            distrusts_zero = _ASKS_FOR_COMPUTING.search(parts.read("xl/workbook.xml"))
        empty, zero, computed = dict[int, int](), dict[int, int](), set()
        with self._opened() as saved, self._opened(formulas=True) as written:
            both = zip(*(self._cells(book[self.sheet]) for book in (saved, written)), strict=True)
            for (row, cells), (_, sources) in both:
                for position, (cell, source) in enumerate(zip(cells, sources, strict=True)):
                    if source.data_type != "f":
                        continue
                    if cell.value is None and cell.data_type == "n":  # An empty text has another type.
                        empty.setdefault(position, row)
                    elif distrusts_zero and cell.value in (0, datetime.timedelta()):
                        zero.setdefault(position, row)
                    else:
                        computed.add(position)
        return {position: row for position, row in zero.items() if position not in computed} | empty

    @contextmanager
    def _opened(self, formulas: bool = False) -> Iterator[Any]:
        openpyxl = self._file.library("openpyxl")
        warnings.filterwarnings("ignore", module="openpyxl")  # It regrets styles that saving would lose.
        with self._file.open_anywhere() as stream:
            parts = zipfile.ZipFile(stream).infolist()
            self._file.check_unpacked(sum(part.file_size for part in parts), whole=True)
            with closing(
                openpyxl.load_workbook(stream, read_only=True, data_only=not formulas, keep_links=False)
            ) as book:
                yield book

    def _choose(self, book: Any, wanted: str | int | None) -> tuple[Any, list[str]]:
        """The sheet to read, and the others that could have been meant."""
        sheets = book.worksheets
        if wanted is None:
            filled = [s for s in sheets if s.sheet_state == "visible" and any(self._rows(s))] or sheets[:1]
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
        first_rows = islice(self._rows(sheet), 20)
        return sum(sum(map(bool, self._spelled(values, {}))) > 1 for _, values in first_rows) > 1

    def _rows(self, sheet: Any) -> Iterator[_Row]:
        """Those that are not empty."""
        for row, values in self._cells(sheet, values_only=True):
            if any(value is not None and str(value).strip() for value in values):
                yield row, values

    def _cells(self, sheet: Any, values_only: bool = False) -> Iterator[_Row]:
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the rows short.
        for row, cells in enumerate(sheet.iter_rows(values_only=values_only), 1):
            if row > limits.SHEET_ROWS:
                raise InputError(f"{self._file} has more than {limits.SHEET_ROWS:,} rows; save it as CSV")
            yield row, cells


def _texts(rows: list[_Row]) -> list[_Row]:
    """With 0 for the other values, which say nothing of the decimal mark."""
    return [(row, [v if isinstance(v, str | None) else 0 for v in values]) for row, values in rows]


def _filled_in(sample: list[Record], uncomputed: dict[int, int]) -> list[Record]:
    """At one width, and with 0 for formulas without a value, so that their columns do not look blank."""
    width = max([0, *(len(cells) for _, cells in sample), *(position + 1 for position in uncomputed)])
    return [
        (
            row,
            [
                cell or "0" * (uncomputed.get(i, row + 1) <= row)
                for i, cell in enumerate(_padded(cells, width))
            ],
        )
        for row, cells in sample
    ]


def _padded(cells: list[str], width: int) -> list[str]:
    """A sheet does not store the empty cells that end a row."""
    return cells + [""] * (width - len(cells))

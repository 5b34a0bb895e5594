"""CSV, TSV and other text tables. A kernel splits the regular stretches, and the csv module the rest."""

from __future__ import annotations

import csv
import re
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice, takewhile

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.data import limits
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.tables.cells import is_number
from decsp_mpi.data.formats.tables.decimal_marks import find_mark, needs_mark
from decsp_mpi.data.formats.tables.grid import Cells, Grid, Record, batches, record_block
from decsp_mpi.data.formats.tables.header import find_heading, take_sample
from decsp_mpi.data.formats.tables.skipped_lines import RowlessLines, has_stray_quote
from decsp_mpi.data.formats.text import check_decoded, text_chunks
from decsp_mpi.data.labels import Words
from decsp_mpi.data.options import DataOptions
from decsp_mpi.errors import InputError

_SEPARATORS = "\t;|, "
_HEAD_LINES = 100_000  # A table must start within them.

Chunks = Iterator[tuple[int, str]]


class _Unsplittable(InputError):
    """The text is no table under this separator, though it may be under another."""


class TextGrid(Grid):
    def __init__(self, file: DataFile, options: DataOptions, known_names: Collection[str]) -> None:
        self._file, self._encoding, self._mark = file, options.encoding, options.decimal or ""
        self._where, self._refuses_stray_quotes = f"{file}, line", False
        self._last_joined = 0  # The last line that a quote has joined to the one before.
        first = next(self._chunks(1, 256), (1, ""))[1].partition("\n")[0]
        declared = re.fullmatch(r'"?sep=(.)"?\s*', first)  # Excel's hint.
        self._separator = options.separator or (declared[1] if declared else self._find_separator())
        self._refuses_stray_quotes = options.reader_version > 1  # Only now that the separator is known.
        sample = self._sample(self._separator, 2 if declared else 1)
        self.heading, self._first_line, self._notices = find_heading(
            sample, options.header, known_names, str(file), "line"
        )
        self._first_rows = [record for record in sample if record[0] >= self._first_line]

    def blocks(self, kinds: bytearray) -> Iterator[Cells]:
        if not self._mark and needs_mark(self._block(self._first_rows, kinds), kinds):
            self._mark = self._find_mark(kinds, 1 << 12)
        rowless, self._last_joined = RowlessLines("empty, or inside a quoted cell"), 0
        for block in self._split(kinds):
            if not self._mark and needs_mark(block, kinds):
                self._mark = self._find_mark(kinds, 1 << 18)
            rowless.note(self._where, block.lines)
            yield replace(block, mark=self._mark or ".")
        rowless.note(self._where, np.array([self._last_joined + 1]))  # The last row may span lines, too.
        self.notices = self._notices + rowless.notices()

    def _split(self, kinds: bytearray, size: int = 1 << 20) -> Iterator[Cells]:
        split, separator = kernels.load().split_table, self._separator
        chunks = self._chunks(self._first_line, size)
        for line, text in chunks:
            text = text.replace("\t", " ") if separator == " " else text
            parts = split(text, separator, self._mark, bytes(kinds)) if separator in _SEPARATORS else None
            if parts is None:
                for batch in batches(self._records(line, text, chunks, separator), len(kinds)):
                    yield self._block(batch, kinds)
            elif parts[2].size:
                numbers, words, lines = parts
                coded = {position: Words(*found) for position, found in words.items()}
                yield Cells(numbers, coded, self._where, line + lines)

    def _block(self, records: list[Record], kinds: bytearray) -> Cells:
        remedy = (
            f", look for a quote that is not closed, quote cells that hold {self._separator!r}, "
            "or give the right --separator"
        )
        return record_block(records, kinds, self._mark, self._where, remedy)

    def _chunks(self, first_line: int, size: int) -> Chunks:
        for line, text in text_chunks(self._file, self._encoding, size):
            check_decoded(self._file, line, text)
            if text := text.split("\n", max(0, first_line - line))[-1]:
                yield max(line, first_line), text

    def _records(self, first_line: int, text: str, chunks: Chunks, separator: str) -> Iterator[Record]:
        """The rows of `text` that are not empty. If the last is unfinished, it goes on into `chunks`."""
        pending = deque(text[:-1].split("\n"))
        taken: list[str] = []  # The lines of the present row.

        def lines() -> Iterable[str]:
            while True:
                while pending:
                    one = pending.popleft()
                    taken.append((one.replace("\t", " ").strip() if separator == " " else one) + "\n")
                    yield taken[-1]
                if (chunk := next(chunks, None)) is None:
                    return
                pending.extend(chunk[1][:-1].split("\n"))

        reader, line = csv.reader(lines(), delimiter=separator, skipinitialspace=True), first_line
        try:
            while pending:
                cells = next(reader)
                if len(cells) > limits.TABLE_COLUMNS:
                    raise InputError(
                        f"{self._file}, line {line}: the row has more than {limits.TABLE_COLUMNS:,} cells; "
                        "save data this wide as LIBSVM, .npz or HDF5"
                    )
                if len(taken) > 1:
                    self._note_joined(line, taken, cells, separator)
                if any(map(str.strip, cells)):
                    yield line, cells
                line += len(taken)
                taken.clear()
        except csv.Error as error:
            raise _Unsplittable(
                f"{self._file}, line {line}: {error}; look for a quote that is not closed"
            ) from error

    def _note_joined(self, line: int, lines: list[str], cells: list[str], separator: str) -> None:
        self._last_joined = line + len(lines) - 1
        if self._refuses_stray_quotes and has_stray_quote(lines, cells, separator):
            raise InputError(
                f"{self._where} {line}: a quote here is not closed, and would swallow the rows down to line "
                f"{self._last_joined}; close it, or remove it"
            )

    def _sample(self, separator: str, first_line: int = 1) -> list[Record]:
        chunks = self._chunks(first_line, 1 << 16)
        head = takewhile(lambda chunk: chunk[0] < _HEAD_LINES, chunks)
        return take_sample(row for line, text in head for row in self._records(line, text, chunks, separator))

    def _find_separator(self) -> str:
        """The one that cuts the most rows alike, and leaves the most numbers whole."""

        def merit(separator: str) -> float:
            try:
                rows = [cells for _, cells in self._sample(separator)]
            except _Unsplittable:
                return 0
            width, alike = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(0, 0))
            if width < 2:
                return 0
            cells = list(islice((cell for row in rows[::-1] for cell in row if cell.strip()), 1000))
            handicap = 0.5 if separator == " " else 0  # Spaces are common inside cells too.
            return alike / len(rows) + sum(map(is_number, cells)) / len(cells) - handicap

        merits = {separator: merit(separator) for separator in _SEPARATORS}
        best = max(merits, key=merits.__getitem__)
        return best if merits[best] > 0 else ","

    def _find_mark(self, kinds: bytearray, size: int) -> str:
        # Only files with semicolons customarily group thousands with points.
        return find_mark(self._split(kinds, size), kinds, points_may_group=self._separator == ";")

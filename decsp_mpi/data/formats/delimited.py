"""CSV, TSV and other text tables. A kernel splits the regular stretches, and the csv module the rest."""

from __future__ import annotations

import csv
import re
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator
from itertools import islice, takewhile

from decsp_mpi import kernels
from decsp_mpi.data import limits
from decsp_mpi.data.formats.cells import MARKS, is_number, number
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.grid import LABELS, NUMBERS, Block, Record, places, record_blocks
from decsp_mpi.data.formats.header import find_heading, take_sample
from decsp_mpi.data.formats.text import check_decoded, text_chunks
from decsp_mpi.data.labels import Words
from decsp_mpi.data.options import DataOptions
from decsp_mpi.errors import InputError

_SEPARATORS = "\t;|, "
_HEAD_LINES = 100_000  # A table must start within them.

Chunks = Iterator[tuple[int, str]]


class _Unsplittable(InputError):
    """The text is no table under this separator, though it may be under another."""


class TextGrid:
    def __init__(self, file: DataFile, options: DataOptions, known_names: Collection[str]) -> None:
        self._file, self._encoding, self._mark = file, options.encoding, options.decimal or ""
        first = next(self._chunks(1, 256), (1, ""))[1].partition("\n")[0]
        declared = re.fullmatch(r'"?sep=(.)"?\s*', first)  # Excel's hint.
        self._separator = options.separator or (declared[1] if declared else self._find_separator())
        sample = self._sample(self._separator, 2 if declared else 1)
        self.heading, self._first_line = find_heading(sample, options.header, known_names, str(file), "line")
        self._first_rows = [record for record in sample if record[0] >= self._first_line]

    def blocks(self, kinds: bytearray) -> Iterator[Block]:
        if not self._mark:
            first = record_blocks(self._first_rows, kinds, "", f"{self._file}, line", self._remedy())
            if any(any(_marked(block, kinds)) for block in first):
                self._mark = self._find_mark(kinds, 1 << 12)
        for block in self._split(kinds):
            if not self._mark and any(_marked(block, kinds)):
                self._mark = self._find_mark(kinds, 1 << 18)
            yield Block(block.numbers, block.words, block.place, self._mark or ".")

    def _split(self, kinds: bytearray, size: int = 1 << 20) -> Iterator[Block]:
        split, separator, where = kernels.load().split_table, self._separator, f"{self._file}, line"
        chunks = self._chunks(self._first_line, size)
        for line, text in chunks:
            text = text.replace("\t", " ") if separator == " " else text
            parts = split(text, separator, self._mark, bytes(kinds)) if separator in _SEPARATORS else None
            if parts is None:
                records = self._records(line, text, chunks, separator)
                yield from record_blocks(records, kinds, self._mark, where, self._remedy())
            elif parts[2].size:
                numbers, words, lines = parts
                coded = {position: Words(*found) for position, found in words.items()}
                yield Block(numbers, coded, places(where, line + lines))

    def _remedy(self) -> str:
        return f", quote cells that hold {self._separator!r}, or give the right --separator"

    def _chunks(self, first_line: int, size: int) -> Chunks:
        for line, text in text_chunks(self._file, self._encoding, size):
            check_decoded(self._file, line, text)
            if text := text.split("\n", max(0, first_line - line))[-1]:
                yield max(line, first_line), text

    def _records(self, first_line: int, text: str, chunks: Chunks, separator: str) -> Iterator[Record]:
        """The rows of `text` that are not empty. If the last is unfinished, it goes on into `chunks`."""
        pending = deque(text[:-1].split("\n"))

        def lines() -> Iterable[str]:
            while True:
                while pending:
                    one = pending.popleft()
                    yield (one.replace("\t", " ").strip() if separator == " " else one) + "\n"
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
                if any(map(str.strip, cells)):
                    yield line, cells
                line = first_line + reader.line_num
        except csv.Error as error:
            raise _Unsplittable(
                f"{self._file}, line {line}: {error}; look for a quote that is not closed"
            ) from error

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
        """The mark that the first telling number shows. `1,234` alone tells nothing."""
        doubt = ""
        for block in self._split(kinds, size):
            telling = {}  # By column, the first row that tells and its mark.
            for position, code, possible in _marked(block, kinds):
                words = block.words[position]
                if "," not in words.texts[code] and self._separator != ";":
                    possible = ["."]  # Only files with semicolons customarily group thousands with points.
                if len(possible) == 1 and position not in telling:
                    telling[position] = words.first_row(code), position, possible[0]
                doubt = doubt or f"{block.place(words.first_row(code))}: the mark in {words.texts[code]!r}"
            if telling:
                return min(telling.values())[2]
        raise InputError(
            f"{doubt} may stand for decimals or for thousands; "
            "give the decimal mark with --decimal '.' or --decimal ','"
        )


def _marked(block: Block, kinds: bytearray) -> Iterator[tuple[int, int, list[str]]]:
    """(position, code, the marks that it may have) of each word that is a number with a point or a comma."""
    for position, words in block.words.items():
        for code, text in enumerate(words.texts if kinds[position] in (NUMBERS, LABELS) else ()):
            if ("." in text or "," in text) and (
                possible := [m for m in MARKS if number(text, m) is not None]
            ):
                yield position, code, possible

"""How a table is written: its separator, title, header and decimal mark. A doubt is an error, not a guess."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from decsp_mpi.data import limits
from decsp_mpi.data.cells import MARKS, is_number, number
from decsp_mpi.data.labels import clean, is_missing, quoted
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Column
from decsp_mpi.data.text import check_decoded, text_chunks
from decsp_mpi.errors import InputError

Record = tuple[int, list[str]]  # A row's first line, and its cells.

_SEPARATORS = "\t;|, "
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000


@dataclass(frozen=True)
class Dialect:
    """Rows start at `first_line`. `columns` leaves out the blank ones, and has names if there is a header."""

    separator: str
    first_line: int
    columns: tuple[Column, ...]
    has_header: bool
    notices: tuple[str, ...]


def records(path: Path, encoding: str | None, separator: str, first_line: int = 1) -> Iterator[Record]:
    """The rows that are not empty, from `first_line` on."""
    lines: Iterable[str] = islice(_lines(path, encoding), first_line - 1, None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if len(cells) > limits.TABLE_COLUMNS:
                raise InputError(
                    f"{path}, line {line}: the row has more than {limits.TABLE_COLUMNS:,} cells; "
                    "save data this wide as LIBSVM, .npz or HDF5"
                )
            if any(map(str.strip, cells)):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise _Unsplittable(f"{path}, line {line}: {error}; look for a quote that is not closed") from error


class _Unsplittable(InputError):
    """The text is no table under this separator, though it may be under another."""


def sniff(path: Path, options: DataOptions, known_names: Collection[str]) -> Dialect:
    """A first row that holds one of `known_names` is a header."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', next(_lines(path, options.encoding), ""))  # Excel's hint.
    separator = options.separator or (declared[1] if declared else _separator(path, options.encoding))
    sample = _sample(records(path, options.encoding, separator, 2 if declared else 1))
    if not sample:
        raise InputError(f"{path} has no rows; give a file with data in it")

    start = _first_full_row(sample)
    rows = [cells for _, cells in sample[start:]]
    has_header = options.header
    if has_header is None:
        has_header = _is_header(rows, known_names, f"{path}, line {sample[start][0]}")
    if not has_header:  # Then only plain prose is a title, and a short row of data is reported later.
        start = next((i for i, (_, cells) in enumerate(sample[:start]) if not _is_prose(cells)), start)
    if has_header and len(rows) == 1:
        raise InputError(f"{path} has a header but no rows; give a file with data in it")

    line = sample[start][0]
    columns = _columns(rows, has_header, f"{path}, line {line}")
    notices = (f"{path}: the text above line {line} is taken as a title and skipped.",) if start else ()
    return Dialect(separator, sample[start + has_header][0], columns, has_header, notices)


def decimal_mark(path: Path, rows: Iterable[Record], positions: Collection[int], separator: str) -> str:
    """The mark that the first telling number shows. `1,234` alone tells nothing."""
    doubt = None
    for line, cells in rows:
        if not re.search("[.,]", "".join(cells)):
            continue
        for position, cell in enumerate(cells):
            if position not in positions or not ("." in cell or "," in cell):
                continue
            possible = [mark for mark in MARKS if number(cell, mark) is not None]
            if possible and "," not in cell and separator != ";":
                return "."  # Only files with semicolons customarily group thousands with points.
            if len(possible) == 1:
                return possible[0]
            doubt = doubt or (possible and (line, cell))
    if doubt:
        raise InputError(
            f"{path}, line {doubt[0]}: the mark in {doubt[1]!r} may stand for decimals or for thousands; "
            "give the decimal mark with --decimal '.' or --decimal ','"
        )
    return "."


def _lines(path: Path, encoding: str | None) -> Iterator[str]:
    for line, text in text_chunks(path, encoding, size=1 << 16):
        check_decoded(path, line, text)
        yield from (part + "\n" for part in text[:-1].split("\n"))


def _sample(rows: Iterator[Record]) -> list[Record]:
    sample, cells = [], 0
    for record in islice(rows, _SAMPLE_ROWS):
        sample.append(record)
        cells += len(record[1])
        if cells > _SAMPLE_CELLS and len(sample) >= 20:
            break
    return sample


def _separator(path: Path, encoding: str | None) -> str:
    """The one that cuts the most rows alike, and leaves the most numbers whole."""

    def merit(separator: str) -> float:
        try:
            rows = [cells for _, cells in _sample(records(path, encoding, separator))]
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


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def _is_prose(cells: list[str]) -> bool:
    filled = _filled(cells)
    return filled[0].startswith("#") or (len(filled) == 1 and not is_number(filled[0]))


def _first_full_row(sample: list[Record]) -> int:
    shapes = Counter((len(_filled(cells)), len(cells)) for _, cells in sample)
    filled, width = max(shapes, key=lambda shape: (shapes[shape], shape))

    def is_full(cells: list[str]) -> bool:
        count = len(_filled(cells))
        if cells[0].startswith("#") and count != filled:
            return False
        return count == filled or (len(cells) >= filled and count > filled / 2 and len(cells) <= width + 1)

    return next(i for i, (_, cells) in enumerate(sample) if is_full(cells))


def _is_header(rows: list[list[str]], known_names: Collection[str], place: str) -> bool:
    first = [clean(cell) for cell in rows[0]]
    if any(cell in known_names and not is_number(cell) for cell in first):
        return True

    over_numbers, recurs = [], []
    for position, cell in enumerate(first):
        below = [clean(row[position]) for row in rows[1:] if position < len(row) and row[position].strip()]
        if is_missing(cell) or not below:
            continue
        if 2 * sum(map(is_number, below[:20])) > len(below[:20]):
            over_numbers.append(is_number(cell))
        elif cell in below or 3 * len(set(below)) <= len(below):
            recurs.append(cell in below)  # Where all values differ, a new one says nothing.

    if len(rows) == 1:
        return not any(map(is_number, first))
    counts_up = len(first) > 2 and first == [str(position) for position in range(len(first))]
    if over_numbers and all(over_numbers):
        # Names may be years or positions, so a last cell unlike all below it leaves a doubt.
        last_is_new = recurs and not any(recurs) and not is_number(first[-1])
        if not counts_up and not last_is_new:
            return False
    elif over_numbers and not any(over_numbers):
        return True
    elif not over_numbers and recurs and (recurs[-1] or not any(recurs)):
        return not recurs[-1]
    raise InputError(
        f"{place}: {quoted(first)} may be column names or a row of data; give --header or --no-header"
    )


def _columns(rows: list[list[str]], has_header: bool, place: str) -> tuple[Column, ...]:
    # One row that is too long must be reported as such, and not make all the others too short.
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    width = len(rows[0]) if has_header else usual
    used = {i for cells in rows for i, cell in enumerate(cells[:width]) if cell.strip()}
    if not has_header:
        return tuple(Column(position, None) for position in sorted(used))

    names = [" ".join(clean(cell).split()) for cell in chain([rows[0][0].removeprefix("# ")], rows[0][1:])]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f"{place}: more than one column is named {quoted(repeated)}; rename them")
    return tuple(Column(position, names[position]) for position in sorted(used))

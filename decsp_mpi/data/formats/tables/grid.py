"""What every kind of table offers: its columns, and its cells a block of rows at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from decsp_mpi.data.formats.tables.cells import plain_numbers
from decsp_mpi.data.labels import Words, quoted
from decsp_mpi.data.preprocessing import Column
from decsp_mpi.errors import InputError

T = TypeVar("T")
Record = tuple[int, list[str]]  # A row's first line, and its cells.

# How a column is wanted. Labels come as words, but may show the decimal mark as numbers do.
NUMBERS, WORDS, LABELS, SKIPPED = b"nwls"
BLOCK_CELLS = 1 << 16


class Declared(Enum):
    """What a file says that a column holds."""

    NUMBERS = auto()
    CATEGORIES = auto()
    TEXTS = auto()
    DATES = auto()


DECLARED_WORDS = (Declared.CATEGORIES, Declared.TEXTS)


@dataclass(frozen=True)
class Cells:
    """A cell is in `numbers`, or else it is NaN there and in its column's `words`.

    A word may yet be a number under the decimal `mark`, such as one whose thousands are grouped.
    """

    numbers: np.ndarray
    words: dict[int, Words]
    where: str  # A place without its line's number.
    lines: np.ndarray
    mark: str = "."
    weights: np.ndarray | None = None  # The rows' own, which no column holds.

    def place(self, row: int) -> str:
        return f"{self.where} {self.lines[row]}"


@dataclass(frozen=True)
class Heading:
    """`columns` leaves out the blank ones. The other collections go by a column's position."""

    columns: tuple[Column, ...]
    row_names: frozenset[int] = frozenset()  # Those that are known to name the rows.
    declared: Mapping[int, Declared] = field(default_factory=dict)
    unusable: Mapping[int, str] = field(default_factory=dict)  # Each a fault that follows the column's name.

    @property
    def width(self) -> int:
        return self.columns[-1].position + 1 if self.columns else 0

    def require_usable(self, kinds: bytearray, file: str) -> None:
        columns = [c for c in self.columns if c.position in self.unusable and kinds[c.position] != SKIPPED]
        if faults := "; ".join(f"{column} {self.unusable[column.position]}" for column in columns[:5]):
            positions = ",".join(str(column.position) for column in columns)
            raise InputError(f"{file}: {faults}; or leave such columns out with --drop-columns {positions}")


class Grid(ABC):
    """`notices` are complete once all blocks have been read."""

    heading: Heading
    notices: Sequence[str] = ()
    sheet = ""
    other_sheets: Sequence[str] = ()  # Those that the user may have meant.

    @property
    def choices(self) -> list[str]:
        others = quoted(self.other_sheets, most=20)
        return [f"Reading the sheet {self.sheet!r}; --sheet chooses another ({others})."] if others else []

    @abstractmethod
    def blocks(self, kinds: bytearray) -> Iterator[Cells]:
        """`kinds` has an entry for each position, and the caller may change it between blocks."""


def unsupported(kind: object) -> str:
    return f"has the type {kind}, which is not supported; store plain numbers or texts in its place"


def batches(rows: Iterable[T], width: int) -> Iterator[list[T]]:
    rows = iter(rows)
    while batch := list(islice(rows, max(16, BLOCK_CELLS // width))):
        yield batch


def record_block(records: list[Record], kinds: bytearray, mark: str, where: str, remedy: str = "") -> Cells:
    """From a table that is stored row by row, as text."""
    width = len(kinds)
    for line, cells in records:
        if len(cells) != width and (len(cells) < width or any(map(str.strip, cells[width:]))):
            raise InputError(
                f"{where} {line}: the row has {len(cells)} cells where the table has {width}; "
                f"complete or remove the row{remedy}"
            )
    numbers, words = np.full((len(records), width), np.nan), {}
    columns = zip(*(cells for _, cells in records), strict=False)
    for position, (kind, column) in enumerate(zip(kinds, columns, strict=False)):
        if kind == NUMBERS and (values := plain_numbers(column, mark)) is not None:
            numbers[:, position] = values
        elif kind != SKIPPED:
            words[position] = Words.of(column)
    return Cells(numbers, words, where, np.array([line for line, _ in records]), mark)


def column_block(
    columns: Iterable[Any],
    kinds: bytearray,
    as_numbers: Callable[[Any], np.ndarray | None],
    as_words: Callable[[Any], Words],
    where: str,
    lines: np.ndarray,
) -> Cells:
    """From a table that is stored column by column, each with a type."""
    numbers, words = np.full((lines.size, len(kinds)), np.nan), {}
    for position, column in enumerate(columns):
        if kinds[position] == NUMBERS and (values := as_numbers(column)) is not None:
            codes = np.where(np.isnan(values), 0, np.where(np.isinf(values), 1, -1))
            numbers[:, position] = np.where(codes < 0, values, np.nan)
            if (codes >= 0).any():
                words[position] = Words(["", "inf"], codes)
        elif kinds[position] != SKIPPED:
            words[position] = as_words(column)
    return Cells(numbers, words, where, lines)

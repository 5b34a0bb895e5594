"""What every kind of table offers: its columns, and its cells a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

import numpy as np

from decsp_mpi.data.formats.cells import plain_numbers
from decsp_mpi.data.labels import Place, Words
from decsp_mpi.data.preprocessing import Column
from decsp_mpi.errors import InputError

Record = tuple[int, list[str]]  # A row's first line, and its cells.

# How a column is wanted. Labels come as words, but may show the decimal mark as numbers do.
NUMBERS, WORDS, LABELS, SKIPPED = b"nwls"
BLOCK_CELLS = 1 << 16


@dataclass(frozen=True)
class Block:
    """A cell is in `numbers`, or else it is NaN there and in its column's `words`.

    A word may yet be a number under the decimal `mark`, such as one whose thousands are grouped.
    """

    numbers: np.ndarray
    words: dict[int, Words]
    place: Place
    mark: str = "."


@dataclass(frozen=True)
class Heading:
    """`columns` leaves out the blank ones. Those at `row_names` are known to name the rows."""

    columns: tuple[Column, ...]
    notices: tuple[str, ...] = ()
    row_names: frozenset[int] = frozenset()

    @property
    def width(self) -> int:
        return self.columns[-1].position + 1 if self.columns else 0


class Grid(Protocol):
    heading: Heading

    def blocks(self, kinds: bytearray) -> Iterator[Block]:
        """`kinds` has an entry for each position, and the caller may change it between blocks."""


def record_blocks(
    records: Iterable[Record], kinds: bytearray, mark: str, where: str, remedy: str = ""
) -> Iterator[Block]:
    """`where` is a place without its line's number."""
    records, width = iter(records), len(kinds)
    while batch := list(islice(records, max(16, BLOCK_CELLS // width))):
        for line, cells in batch:
            if len(cells) != width and (len(cells) < width or any(map(str.strip, cells[width:]))):
                raise InputError(
                    f"{where} {line}: the row has {len(cells)} cells where the table has {width}; "
                    f"complete or remove the row{remedy}"
                )
        numbers, words = np.full((len(batch), width), np.nan), {}
        columns = zip(*(cells for _, cells in batch), strict=False)
        for position, (kind, column) in enumerate(zip(kinds, columns, strict=False)):
            if kind == NUMBERS and (values := plain_numbers(column, mark)) is not None:
                numbers[:, position] = values
            elif kind != SKIPPED:
                words[position] = Words.of(column)
        yield Block(numbers, words, places(where, np.array([line for line, _ in batch])), mark)


def take_non_finite(values: np.ndarray) -> Words:
    """Turn the NaNs and infinities of a column of numbers into words."""
    codes = np.where(np.isnan(values), 0, np.where(np.isinf(values), 1, -1))
    values[codes >= 0] = np.nan
    return Words(["", "inf"], codes)


def places(where: str, lines: np.ndarray) -> Place:
    return lambda row: f"{where} {lines[row]}"

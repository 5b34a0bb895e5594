"""Which decimal mark the numbers have that a table holds as text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from decsp_mpi.data.formats.tables.cells import MARKS, number
from decsp_mpi.data.formats.tables.grid import LABELS, NUMBERS, Cells
from decsp_mpi.errors import InputError


def needs_mark(block: Cells, kinds: bytearray) -> bool:
    return any(_marked(block, kinds))


def find_mark(blocks: Iterable[Cells], kinds: bytearray, points_may_group: bool = False) -> str:
    """The mark that the first telling number shows. `1,234` alone tells nothing."""
    doubt = ""
    for block in blocks:
        telling = {}  # By column, the first row that tells and its mark.
        for position, code, possible in _marked(block, kinds):
            words = block.words[position]
            if "," not in words.texts[code] and not points_may_group:
                possible = ["."]
            if len(possible) == 1 and position not in telling:
                telling[position] = words.first_row(code), position, possible[0]
            doubt = doubt or f"{block.place(words.first_row(code))}: the mark in {words.texts[code]!r}"
        if telling:
            return min(telling.values())[2]
    raise InputError(
        f"{doubt} may stand for decimals or for thousands; "
        "give the decimal mark with --decimal '.' or --decimal ','"
    )


def _marked(block: Cells, kinds: bytearray) -> Iterator[tuple[int, int, list[str]]]:
    """(position, code, the marks that it may have) of each word that is a number with a point or a comma."""
    for position, words in block.words.items():
        for code, text in enumerate(words.texts if kinds[position] in (NUMBERS, LABELS) else ()):
            if ("." in text or "," in text) and (
                possible := [m for m in MARKS if number(text, m) is not None]
            ):
                yield position, code, possible

"""Numbers as tables spell them, with either decimal mark."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

MARKS = (".", ",")


def _number_pattern(mark: str, grouping: str) -> re.Pattern[str]:
    plain = rf"(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{grouping}][0-9]{{3}})+(?:[{mark}][0-9]*)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped})")


_SPACERS = "' \u00a0\u202f\u2019"
_NUMBER = {".": _number_pattern(".", "," + _SPACERS), ",": _number_pattern(",", "." + _SPACERS)}
_TO_PYTHON = {".": str.maketrans("", "", "," + _SPACERS), ",": str.maketrans(",", ".", "." + _SPACERS)}
_CURRENCY = "$\u00a3\u00a5\u20ac\u20b9"
_QUANTITY = re.compile(
    rf"""[-+\u2212('=" ]* [{_CURRENCY}]? \s? [-+]? [.,]?\d[\d.,\s]* [%{_CURRENCY})"]*  # $1,200  45%  (3)  '7
    | \d{{1,4}} ([-/.]) (?:\d{{1,2}}|[a-z]{{3}}) \1 \d{{1,4}} (?:[\sT].*)?  # a date
    | \d{{1,2}} : \d\d (?::\d\d)? (?:\s?[ap]m)?  # a time
    | [-+]? inf (?:inity)?""",
    re.VERBOSE | re.IGNORECASE,
)


def number(cell: str, mark: str) -> float | None:
    """The finite number in `cell`, if there is one under this decimal mark."""
    text = cell.strip().replace("\u2212", "-")
    if not _NUMBER[mark].fullmatch(text):
        return None
    value = float(text.translate(_TO_PYTHON[mark]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(number(cell, mark) is not None for mark in MARKS)


def is_quantity(cell: str) -> bool:
    """Whether `cell` is an amount, a date or a time: not a number, yet hardly meant as a category."""
    return len(cell) <= 100 and bool(_QUANTITY.fullmatch(cell))


def numbers(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """All the cells as numbers, or None if any is not one."""
    joined = "\0".join(cells)
    if joined.isascii() and "_" not in joined and (mark == "." or "." not in joined):
        try:
            plain = cells if mark == "." else joined.replace(",", ".").split("\0")
            values = np.fromiter(map(float, plain), np.float64, len(cells))
            return values if np.isfinite(values).all() else None
        except ValueError:
            pass  # It may still be a number, with thousands marked.
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if (value := number(cell, mark)) is None:
            return None
        values[row] = value
    return values

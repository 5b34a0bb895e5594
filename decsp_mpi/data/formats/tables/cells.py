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
_WITH_UNIT = re.compile(
    rf"""[<>~\u2248\u2264\u2265]? \s? (?: (?:[{_CURRENCY}]|usd|eur|gbp|chf|inr|rs\.?|r\$) \s? )?
    [-+\u2212]? [.,]? \d [\d.,]* (?:e[-+]?\d+)? \s?
    (?! (?:st|nd|rd|th) \b | [-_] ) [^\d\s]{{0,12}} (?:[23]|\s[^\d\s]{{1,8}})?  # 5 kg  3 m2  2 sq ft""",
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


def has_unit(cell: str) -> bool:
    return len(cell) <= 100 and bool(_WITH_UNIT.fullmatch(cell)) and not is_number(cell)


def plain_numbers(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """All the cells as numbers, or None unless each is a plain one. The mark is empty while unknown."""
    joined = "\0".join(cells)
    if not joined.isascii() or any(sign in joined for sign in "_.," if sign != mark):
        return None
    try:
        plain = joined.replace(",", ".").split("\0") if mark == "," else cells
        values = np.fromiter(map(float, plain), np.float64, len(cells))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None

"""Labels and other words, as files spell them."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

Place = Callable[[int], str]  # From a row of a block to its file and line.

_MISSING = frozenset(
    ["", "?", "na", "n/a", "n.a.", "<na>", "nan", "null", "#n/a", "#value!", "#div/0!", "#ref!", "#num!"]
)


@dataclass(frozen=True)
class Words:
    """Row i holds `texts[codes[i]]`, or in a table a number where its code is -1.

    They are `literal` if their file has a mark of its own for a gap, which is the empty text here.
    """

    texts: list[str]
    codes: np.ndarray
    literal: bool = False

    @classmethod
    def of(cls, cells: Sequence[str]) -> Words:
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        return cls(list(codes), np.fromiter(map(codes.__getitem__, cells), np.int32, len(cells)))

    def is_gap(self, text: str) -> bool:
        return not text if self.literal else is_missing(text)

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))

    def counts(self, kept: np.ndarray) -> np.ndarray:
        """How many of the `kept` rows hold each text."""
        return np.bincount(
            (self.codes if kept.all() else self.codes[kept]) + 1, minlength=len(self.texts) + 1
        )[1:]


def clean(text: str) -> str:
    """`text` without the differences that nobody can see."""
    return (
        text.strip() if text.isascii() else unicodedata.normalize("NFC", text.replace("\u200b", "").strip())
    )


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def label_name(label: object) -> str:
    """One spelling for each label: `+1`, `1.0` and the number 1 are all `1`."""
    text = clean(label.decode(errors="replace") if isinstance(label, bytes) else str(label))
    number = label_number(text)
    if number is None:
        return text
    if text.lstrip("+-").isdigit() and len(text) < 100:
        return str(int(text))  # A float would merge long identifiers.
    return str(int(number)) if number.is_integer() and abs(number) < 2**53 else repr(number)


def quoted(names: Iterable[object], most: int = 6) -> str:
    shown = [repr(name if len(str(name)) <= 40 else f"{str(name)[:40]}...") for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def matcher(known: Iterable[str]) -> Callable[[str], str | None]:
    """Finds a text among `known`, also as another program would respell it: `TRUE`, `True`, `1` or `1.0`."""
    exact, loose = set(known), dict[str, str | None]()
    for text in exact:
        loose[_loosely(text)] = None if _loosely(text) in loose else text
    return lambda text: text if text in exact else loose.get(_loosely(text))


def _loosely(text: str) -> str:
    folded = label_name(text).casefold().removesuffix(".")
    return {"true": "1", "false": "0"}.get(folded, folded)


def label_number(text: str) -> float | None:
    try:
        number = float(text.replace("\u2212", "-"))
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in text else None

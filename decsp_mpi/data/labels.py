"""From labels as files spell them to -1 and +1."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.preprocessing import Classes
from decsp_mpi.errors import InputError

_MISSING = frozenset(
    ["", "?", "na", "n/a", "n.a.", "<na>", "nan", "null", "#n/a", "#value!", "#div/0!", "#ref!", "#num!"]
)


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
    number = _number(text)
    if number is None:
        return text
    if text.lstrip("+-").isdigit() and len(text) < 100:
        return str(int(text))  # A float would merge long identifiers.
    return str(int(number)) if number.is_integer() and abs(number) < 2**53 else repr(number)


def quoted(names: Iterable[object], most: int = 6) -> str:
    shown = [repr(name if len(str(name)) <= 40 else f"{str(name)[:40]}...") for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


class LabelBook:
    """The labels of one source in row order, at a byte or two a row."""

    def __init__(self) -> None:
        self.first_seen: dict[str, str] = {}
        self._codes: dict[str, int] = {}
        self._blocks: list[np.ndarray] = []

    def add(self, spellings: Sequence[object], codes: np.ndarray, place: Callable[[int], str]) -> None:
        """Append rows whose labels are `spellings[codes]`. `place` says where a row of this block is."""
        known = np.zeros(len(spellings), np.int64)
        for code, spelling in enumerate(spellings):
            name = label_name(spelling)
            if name not in self._codes:
                self._admit(name, place(int(np.argmax(codes == code))))
            known[code] = self._codes[name]
        self._blocks.append(known.astype(np.min_scalar_type(len(self._codes)))[codes])

    def positives(self, classes: Classes) -> np.ndarray:
        code = self._codes.get(classes.positive, -1)
        return np.concatenate([block == code for block in self._blocks])

    def names(self) -> list[str]:
        names = list(self._codes)
        return [names[code] for block in self._blocks for code in block.tolist()]

    def _admit(self, name: str, place: str) -> None:
        if is_missing(name) or name.lower().lstrip("+-") in ("inf", "infinity", "nan"):
            raise InputError(f"{place}: the label is missing ({name!r}); fill it in or remove the row")
        if len(self._codes) == limits.CLASSES:
            raise InputError(
                f"{place}: there are more than {limits.CLASSES:,} different labels, so they are not classes; "
                "in a table, name the column of classes with --label-column"
            )
        self._codes[name] = len(self._codes)
        self.first_seen[name] = place


def choose_classes(first_seen: Mapping[str, str], positive: object, source: str) -> Classes:
    """The larger of two labels is +1, unless `positive` names another."""
    numeric = all(_number(name) is not None for name in first_seen)
    names = sorted(first_seen, key=float) if numeric else sorted(first_seen)
    _refuse_lookalikes(first_seen)
    if len(names) == 1:
        raise InputError(
            f"{source}: every row has the label {quoted(names)}, and training needs two classes; "
            "add rows of the other class, or in a table check --label-column"
        )
    if positive is None and len(names) > 2:
        third = list(first_seen)[2]
        raise InputError(
            f"{first_seen[third]}: {quoted([third])} is a third label, of {len(names)} ({quoted(names)}); "
            "correct it, set one class against the rest with --positive, or in a table check --label-column"
        )
    chosen = names[-1] if positive is None else label_name(positive)
    if chosen not in first_seen:
        raise InputError(f"{source}: no row has the label {chosen!r}; give --positive one of {quoted(names)}")
    return Classes(chosen, tuple(name for name in names if name != chosen), against_rest=len(names) > 2)


def _refuse_lookalikes(first_seen: Mapping[str, str]) -> None:
    spelled: dict[str, str] = {}
    for name, place in first_seen.items():
        if (other := spelled.setdefault(name.casefold(), name)) != name:
            raise InputError(
                f"{place}: the labels {quoted([name, other])} differ only in case; use one spelling"
            )


def _number(text: str) -> float | None:
    try:
        number = float(text.replace("\u2212", "-"))
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in text else None

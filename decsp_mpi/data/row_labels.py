"""What the first pass over a file notes of each row: whether it is kept, its label and its weight."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.labels import Place, Words, label_name
from decsp_mpi.data.preprocessing import Classes
from decsp_mpi.errors import InputError

NO_LABEL = ""
GAP_REMEDY = "fill the gaps in, or give --missing drop (the row) or --missing impute"


@dataclass(frozen=True)
class SeparateLabels:
    """All the labels of a file of their own."""

    name: str
    words: Words
    choices: tuple[str, ...] = ()


@contextmanager
def mentioning_in_errors(choices: Sequence[str]) -> Iterator[None]:
    """A fault may only show that the wrong sheet or array was chosen, so its message names those choices."""
    try:
        yield
    except InputError as error:
        if not choices:
            raise
        raise InputError("\n  ".join([str(error), *choices])) from error


class RowLabels:
    """A few bytes a row. `missing` is the option. Rows to be scored with `trained` classes need no label."""

    def __init__(
        self,
        missing: str | None = None,
        separate: SeparateLabels | None = None,
        trained: Classes | None = None,
    ) -> None:
        self.missing, self.are_separate = missing or "refuse", separate is not None
        self.hint = ""  # It follows the advice to give --label-column.
        self.first_seen: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        self.choices = list(separate.choices if separate else ())  # Sentences on what a reader chose.
        self._separate, self._scoring, self._rows = separate, trained is not None, 0
        self._trained = {trained.positive, *trained.negatives} if trained else set()
        self._codes = {NO_LABEL: 0}
        self._labels = [np.empty(0, np.uint8)]
        self._kept = [np.empty(0, bool)]
        self._weights: dict[int, np.ndarray] = {}  # By the position of their block in `_kept`.

    def add(
        self,
        rows: int,
        labels: Words | None,
        place: Place,
        gaps: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> np.ndarray:
        """Note the next rows, and return which of them are kept. `gaps` marks those that lack a feature."""
        kept = ~gaps if gaps is not None and self.missing == "drop" else np.ones(rows, bool)
        if weights is not None:
            kept &= self._usable(weights, place)
        if self._separate:
            labels, place = self._next_separate(self._separate, rows)
        if labels:
            self._add_labels(labels, place, kept)
        if weights is not None:
            self._weights[len(self._kept)] = weights[kept]
        self._kept.append(kept)
        self._rows += rows
        return kept

    def check_complete(self, source: str) -> None:
        if self._separate and (count := self._separate.words.codes.size) != self._rows:
            hint = " (a header above them must be a word)" if count == self._rows + 1 else ""
            raise InputError(
                f"{source} has {self._rows:,} rows, but {self._separate.name} has {count:,} labels{hint}; "
                "give one label for each row"
            )

    def kept(self) -> np.ndarray:
        return np.concatenate(self._kept)

    def rows_of(self, *names: str) -> np.ndarray:
        """Which of the kept rows have one of these labels."""
        return np.array([name in names for name in self._codes]).take(np.concatenate(self._labels))

    def names(self) -> list[str]:
        names = list(self._codes)
        return [names[code] for block in self._labels for code in block.tolist()]

    def weights(self) -> np.ndarray | None:
        if not self._weights:
            return None
        return np.concatenate(
            [self._weights.get(i, np.ones(kept.sum())) for i, kept in enumerate(self._kept)]
        )

    def _next_separate(self, separate: SeparateLabels, rows: int) -> tuple[Words | None, Place]:
        start = self._rows
        codes = separate.words.codes[start : start + rows]
        words = replace(separate.words, codes=codes) if codes.size == rows else None  # See `check_complete`.
        return words, lambda row: f"{separate.name}, label {start + row + 1}"

    def _usable(self, weights: np.ndarray, place: Place) -> np.ndarray:
        absent = np.isnan(weights)
        bad = np.isinf(weights) | (weights < 0) | (absent & (self.missing == "refuse"))
        for row in np.flatnonzero(bad)[:1].tolist():
            shown = "missing" if absent[row] else f"{weights[row]:g}"
            raise InputError(f"{place(row)}: the weight is {shown}; give a finite number, 0 or more")
        return ~absent

    def _add_labels(self, labels: Words, place: Place, kept: np.ndarray) -> None:
        """A label cannot be imputed, so training takes a row without one out of `kept`."""
        known, counts = np.zeros(len(labels.texts), np.int64), labels.counts(kept)
        for code in np.flatnonzero(counts).tolist():
            name = label_name(labels.texts[code])
            is_not_finite = not labels.literal and name.lower().lstrip("+-") in ("inf", "infinity", "nan")
            if name in self._trained or not (labels.is_gap(name) or is_not_finite):
                if name not in self._codes:
                    self._admit(name, place(labels.first_row(code)))
                known[code] = self._codes[name]
                self.counts[name] += int(counts[code])
            elif self.missing == "refuse" and not self._scoring:
                raise InputError(
                    f"{place(labels.first_row(code))}: the label is missing ({name!r}); "
                    "fill it in, or leave such rows out with --missing drop"
                )
        codes = known.astype(np.min_scalar_type(len(self._codes)))[labels.codes]
        if not self._scoring:
            kept &= codes > 0
        self._labels.append(codes[kept])

    def _admit(self, name: str, place: str) -> None:
        if "\n" in name:
            raise InputError(f"{place}: the label spans lines; look for a quote that is not closed")
        if len(self.first_seen) == limits.CLASSES:
            raise InputError(
                f"{place}: there are more than {limits.CLASSES:,} different labels, so they are not classes; "
                f"in a table, name the column of classes with --label-column{self.hint}"
            )
        self._codes[name] = len(self._codes)
        self.first_seen[name] = place

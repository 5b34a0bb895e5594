"""From the cells of any kind of table to labels and features."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.block_cache import BlockCache
from decsp_mpi.data.formats.tables.cells import is_quantity, number
from decsp_mpi.data.formats.tables.column_roles import Roles, scoring_roles, training_roles
from decsp_mpi.data.formats.tables.column_types import GAP, ColumnContents, TableExtent, refuse
from decsp_mpi.data.formats.tables.grid import LABELS, NUMBERS, SKIPPED, WORDS, Cells, Declared, Grid, Heading
from decsp_mpi.data.formats.tables.notices import identifier_notices, label_notices, label_remedy
from decsp_mpi.data.labels import Words, clean, is_missing, matcher, quoted
from decsp_mpi.data.matrix import Csr, Matrix
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Column, Layout
from decsp_mpi.data.row_labels import RowLabels
from decsp_mpi.data.source import Survey
from decsp_mpi.errors import InputError

_GAPS_AMONG_NUMBERS = frozenset(["-", "--", ".", "none", "missing", "unknown"])  # Among texts, categories.
_TEXT_BYTES = 60  # What Python needs for a string, beside its characters.

_Features = tuple[np.ndarray, dict[int, Words]]  # Of a block: the numbers, and by feature the words.


class Table:
    """`open_grid` is given the names that would show a first row to be a header."""

    def __init__(self, name: str, open_grid: Callable[[Collection[str]], Grid], options: DataOptions) -> None:
        self._name, self._open_grid, self._options = name, open_grid, options
        self._cache = BlockCache()

    def survey(self, labels: RowLabels, trained: Layout | None = None) -> Survey:
        options, name, scoring = self._options, self._name, trained is not None
        keys = [options.label_column, options.weight_column, *options.text_columns, *options.drop_columns]
        keys += [column.name for column in trained.columns] if trained else []
        self._grid = self._open_grid({key for key in keys if isinstance(key, str) and key})
        heading = self._grid.heading
        labels.choices += self._grid.choices
        roles = (
            scoring_roles(heading, trained, options, name)
            if trained
            else training_roles(heading, options, name)
        )
        self._positions = [column.position for column in roles.features]
        self._feature_at = {position: i for i, position in enumerate(self._positions)}
        self._kinds = _kinds(heading, roles)
        heading.require_usable(self._kinds, name)
        blank = set(range(heading.width)) - {column.position for column in heading.columns}

        contents = {c.position: self._nothing_seen(c, c in roles.chosen_text) for c in roles.features}
        unsettled = {c.position for c in roles.features if c.categories is None}
        rows, kept_rows, stored, notices, failure = 0, 0, 0, list[str](), []
        try:
            for block in self._grid.blocks(self._kinds):
                _require_blank(block, blank)
                for position in unsettled - block.words.keys():
                    contents[position].number = block.place(0), f"{block.numbers[0, position]:g}"
                unsettled &= block.words.keys()
                if not rows and not scoring:
                    notices += identifier_notices(block, roles.features)
                    if roles.label and options.label_column is None:
                        notices += label_notices(roles)
                        labels.hint = label_remedy(block, roles)
                kept = self._examine(block, roles, contents, labels, scoring)
                rows, kept_rows = rows + kept.size, kept_rows + int(np.count_nonzero(kept))
                values = block.numbers.take(self._positions, axis=1)
                stored += int(np.count_nonzero((values if kept.all() else values[kept]) != 0))
                self._keep(block, values)
        except InputError as error:
            failure = [str(error)]
        extent = TableExtent(name, roles, tuple(contents.values()), kept_rows, labels.missing)
        if failure:
            # What is known of the columns so far saves the user a second attempt.
            refuse([*failure, *(extent.faults(scoring) if rows else ())])
        return Survey(name, rows, stored, extent, (*self._grid.notices, *notices))

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        starts = np.cumsum([0, *(column.width for column in layout.columns)], dtype=np.int32)[:-1]
        coders = {i: _coder(c.categories) for i, c in enumerate(layout.columns) if c.categories}
        for values, worded in self._cache.release() or self._read_again(coders):
            rows = len(values)
            indices = np.tile(starts, (rows if coders else 0, 1))
            for i, words in worded.items():
                if i in coders:
                    by_code = [coders[i](text, words) for text in words.texts]
                    found = np.array([*by_code, -1], np.int32)[words.codes]
                    indices[:, i] += np.maximum(found, 0)
                    values[:, i] = found >= 0
                elif self._grid.heading.declared.get(self._positions[i]) is Declared.TEXTS:
                    values[:, i] = _spelled_numbers(words, ".")
            if starts.size == layout.width:
                yield values
            else:
                yield Csr(np.arange(rows + 1) * starts.size, indices.ravel(), values.ravel(), layout.width)

    def _nothing_seen(self, column: Column, is_chosen: bool) -> ColumnContents:
        seen = ColumnContents(column, is_chosen, self._grid.heading.declared.get(column.position))
        if seen.declared is Declared.DATES and column.categories is None:
            seen.unreadable = f"{self._name}: {column} holds dates or times; rewrite each as a plain number"
        return seen

    def _keep(self, block: Cells, values: np.ndarray) -> None:
        worded = self._worded(block)
        held = sum(len(text) + _TEXT_BYTES for words in worded.values() for text in words.texts)
        codes = (words.codes.astype(np.min_scalar_type(-len(words.texts) - 1)) for words in worded.values())
        uncoded = {i: replace(words, codes=np.empty(0)) for i, words in worded.items()}
        self._cache.add(partial(_features, uncoded), values, *codes, held=held)

    def _read_again(self, text_features: Collection[int]) -> Iterator[_Features]:
        for block in self._grid.blocks(self._kinds):
            values, worded = block.numbers.take(self._positions, axis=1), self._worded(block)
            for i in worded.keys() - text_features:
                values[:, i] = _column_numbers(block, self._positions[i])
            yield values, worded

    def _worded(self, block: Cells) -> dict[int, Words]:
        return {self._feature_at[p]: words for p, words in block.words.items() if p in self._feature_at}

    def _examine(
        self,
        block: Cells,
        roles: Roles,
        contents: dict[int, ColumnContents],
        labels: RowLabels,
        scoring: bool,
    ) -> np.ndarray:
        """Note the block in `labels` and `contents`, and return which of its rows are kept."""
        rows = len(block.numbers)
        worded = [_Cells(block, contents[p], labels.missing) for p in block.words if p in contents]
        gaps = np.zeros(rows, bool)
        for cells in worded:
            if any(cells.is_gap):
                gaps |= np.array([*cells.is_gap, False])[cells.words.codes]
        own = label_words(block, roles.label.position) if roles.label else None
        weights = None if scoring else block.weights
        if roles.weight:
            weights = _weights(block, roles.weight) * (1 if weights is None else weights)
        kept = labels.add(rows, own, block.place, gaps, weights)
        for cells in worded:
            cells.note(kept, scoring)
            if cells.seen.is_hopeless and not (scoring and not cells.seen.unreadable):
                self._kinds[cells.seen.column.position] = SKIPPED
            elif cells.seen.text:
                self._kinds[cells.seen.column.position] = WORDS
        return kept


class _Cells:
    """The words of one feature in one block."""

    def __init__(self, block: Cells, seen: ColumnContents, missing: str) -> None:
        column = seen.column
        self.block, self.seen, self.words = block, seen, block.words[column.position]
        self.texts = [clean(text) for text in self.words.texts]
        if column.categories is not None:
            self.is_number = np.zeros(len(block.numbers), bool)
            as_written = seen.is_chosen and missing == "refuse"
            known = set(column.categories) - ({GAP} if missing == "drop" else set())
            self.is_gap = [self.words.is_gap(t) and not as_written and t not in known for t in self.texts]
            if seen.is_declared_text and not seen.has_words:
                seen.has_words = any(not self.words.is_gap(t) and number(t, ".") is None for t in self.texts)
            return
        self.is_number = self.words.codes < 0
        if any(number(text, block.mark) is not None for text in self.words.texts):
            block.numbers[:, column.position] = numbers = _column_numbers(block, column.position)
            self.is_number = ~np.isnan(numbers)
        also = _GAPS_AMONG_NUMBERS if seen.number or self.is_number.any() else ()
        self.is_gap = [is_missing(text) or text.lower() in also for text in self.texts]

    def note(self, kept: np.ndarray, scoring: bool) -> None:
        seen, block, column = self.seen, self.block, self.seen.column
        may_be_numbers = column.categories is None
        if not seen.number and (numeric := self.is_number & kept).any():
            row = int(numeric.argmax())
            seen.number = block.place(row), f"{block.numbers[row, column.position]:g}"
        for code in np.flatnonzero(self.words.counts(kept & ~self.is_number)).tolist():
            text = self.texts[code]
            if text in seen.categories or (self.is_gap[code] and seen.gap):
                continue
            if seen.is_hopeless:
                return
            if len(seen.categories) > limits.CATEGORIES and not self.is_gap[code]:
                continue
            place = block.place(self.words.first_row(code))
            if self.is_gap[code]:
                seen.gap = place, text
            elif may_be_numbers and (scoring or seen.declared is Declared.NUMBERS or is_quantity(text)):
                seen.unreadable = (
                    f"{place}: {quoted([text])} in {column} is not a plain finite number with the decimal "
                    f"mark {block.mark!r}; rewrite it as one"
                )
            elif may_be_numbers and "\n" in text:
                seen.unreadable = (
                    f"{place}: the text in {column} spans lines; look for a quote that is not closed"
                )
            else:
                seen.text, seen.categories[text] = seen.text or (place, text), place


def _features(uncoded: dict[int, Words], values: np.ndarray, *codes: np.ndarray) -> _Features:
    return values, {i: replace(uncoded[i], codes=own) for i, own in zip(uncoded, codes, strict=True)}


def label_words(block: Cells, position: int) -> Words:
    def spelling(text: str) -> str:
        return text if text.strip().isdigit() or (value := number(text, block.mark)) is None else repr(value)

    words = block.words[position]
    return replace(words, texts=list(map(spelling, words.texts)))


def _kinds(heading: Heading, roles: Roles) -> bytearray:
    kinds = bytearray([WORDS]) * heading.width  # Blank columns stay so, to be checked.
    for column in heading.columns:
        kinds[column.position] = SKIPPED
    for column in roles.features:
        kinds[column.position] = NUMBERS if column.categories is None else WORDS
    for special, kind in ((roles.weight, NUMBERS), (roles.label, LABELS)):
        if special:
            kinds[special.position] = kind
    return kinds


def _column_numbers(block: Cells, position: int) -> np.ndarray:
    """A column with NaN for each cell that is no number."""
    plain = block.numbers[:, position]
    if not (words := block.words.get(position)):
        return plain
    return np.where(words.codes < 0, plain, _spelled_numbers(words, block.mark))


def _spelled_numbers(words: Words, mark: str) -> np.ndarray:
    return np.array([*(number(text, mark) for text in words.texts), None], np.float64)[words.codes]


def _weights(block: Cells, column: Column) -> np.ndarray:
    weights = _column_numbers(block, column.position)
    for row in np.flatnonzero(np.isnan(weights)).tolist():
        words = block.words[column.position]
        if not is_missing(text := clean(words.texts[words.codes[row]])):
            raise InputError(
                f"{block.place(row)}: the weight is {quoted([text])}; give a finite number, 0 or more"
            )
    return weights


def _coder(categories: tuple[str, ...]) -> Callable[[str, Words], int]:
    """From a cell among some words to its category's position, or -1."""
    codes: dict[str | None, int] = {text: code for code, text in enumerate(categories)}
    find = matcher(categories)

    def code(cell: str, words: Words) -> int:
        text = clean(cell)
        return codes.get(find(text), codes.get(GAP, -1) if words.is_gap(text) else -1)

    return code


def _require_blank(block: Cells, positions: Collection[int]) -> None:
    for position in positions:
        for code, text in enumerate((words := block.words[position]).texts):
            if text.strip():
                raise InputError(
                    f"{block.place(words.first_row(code))}: column {position} has a value here, but is "
                    "missing in the rows above; give it a name in the header, or remove it"
                )

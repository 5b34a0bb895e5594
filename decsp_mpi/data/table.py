"""CSV, TSV and other text tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from decsp_mpi.data.cells import is_quantity, number, numbers
from decsp_mpi.data.columns import Contents, TableExtent, scoring_roles, training_roles
from decsp_mpi.data.dialect import Record, decimal_mark, records, sniff
from decsp_mpi.data.labels import LabelBook, clean, is_missing, quoted
from decsp_mpi.data.matrix import Csr, Matrix
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Column, Layout
from decsp_mpi.data.survey import Survey
from decsp_mpi.errors import InputError

_BLOCK_CELLS = 1 << 16

Place = Callable[[int], str]  # From a row of a block to its file and line.


class TableFile:
    """The survey settles the dialect, the features and the decimal mark, which `blocks` then uses."""

    def __init__(self, path: Path, options: DataOptions) -> None:
        self._path, self._options = path, options

    def survey(self, labels: LabelBook, trained: Layout | None = None) -> Survey:
        options, file = self._options, str(self._path)
        keys = [options.label_column, *options.text_columns, *options.drop_columns]
        keys += [column.name for column in trained.columns] if trained else []
        self._dialect = dialect = sniff(
            self._path, options, {key for key in keys if isinstance(key, str) and key}
        )
        if trained is None:
            roles = training_roles(dialect.columns, options, file)
        else:
            roles = scoring_roles(dialect.columns, trained, options, file)
        self._features = roles.features
        numeric = {c.position for c in (*roles.features, roles.label) if c and c.categories is None}
        self._mark = options.decimal or decimal_mark(self._path, self._records(), numeric, dialect.separator)

        contents = [Contents(column) for column in roles.features]
        rows = stored = 0
        for cells, place in self._cell_blocks():
            for i, seen in enumerate(contents):
                block, count = self._examine(seen.column, cells[seen.column.position], place, bool(trained))
                contents[i] = seen.merge(block)
                stored += count
            if roles.label:
                self._note_labels(labels, cells[roles.label.position], place)
            rows += len(cells[0])
        extent = TableExtent(file, roles, tuple(contents))
        return Survey(file, rows, stored, labels.first_seen, extent, dialect.notices)

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        starts = np.cumsum([0, *(column.width for column in layout.columns)], dtype=np.int32)[:-1]
        codes = [{text: code for code, text in enumerate(c.categories or ())} for c in layout.columns]
        for cells, place in self._cell_blocks():
            rows = len(cells[0])
            indices, values = np.tile(starts, (rows, 1)), np.empty((rows, starts.size))
            # The layout may come from another shard, whose blank columns lie elsewhere.
            for i, (own, known) in enumerate(zip(self._features, codes, strict=True)):
                if known:
                    found = np.array([known.get(clean(cell), -1) for cell in cells[own.position]], np.int32)
                    indices[:, i] += np.maximum(found, 0)
                    values[:, i] = found >= 0
                elif (parsed := numbers(cells[own.position], self._mark)) is not None:
                    values[:, i] = parsed
                else:
                    raise InputError(f"{place(0)}: the file changed while it was read; run again")
            if starts.size == layout.width:
                yield values
            else:
                yield Csr(np.arange(rows + 1) * starts.size, indices.ravel(), values.ravel(), layout.width)

    def _records(self) -> Iterator[Record]:
        return records(self._path, self._options.encoding, self._dialect.separator, self._dialect.first_line)

    def _cell_blocks(self) -> Iterator[tuple[list[tuple[str, ...]], Place]]:
        """Blocks of rows, as one tuple of cells for each position."""
        used = {column.position for column in self._dialect.columns}
        width = max(used) + 1
        blank = [position for position in range(width) if position not in used]
        rows = self._records()
        while block := list(islice(rows, max(16, _BLOCK_CELLS // width))):
            for line, cells in block:
                if len(cells) != width or blank:
                    self._check_shape(line, cells, width, blank)
            yield list(zip(*(cells for _, cells in block), strict=False)), self._places(block)

    def _places(self, block: list[Record]) -> Place:
        return lambda row: f"{self._path}, line {block[row][0]}"

    def _check_shape(self, line: int, cells: list[str], width: int, blank: list[int]) -> None:
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise InputError(
                f"{self._path}, line {line}: the row has {len(cells)} cells where the table has {width}, "
                f"split at {self._dialect.separator!r}; complete or remove the row, quote cells that hold "
                "the separator, or give the right --separator"
            )
        for position in blank:
            if cells[position].strip():
                raise InputError(
                    f"{self._path}, line {line}: column {position} has a value here, but is missing "
                    "in the rows above; fill the column in or remove it"
                )

    def _examine(
        self, column: Column, cells: Sequence[str], place: Place, scoring: bool
    ) -> tuple[Contents, int]:
        """What `cells` hold, and how many of their features are not zero."""
        may_be_numeric = column.categories is None
        if may_be_numeric and (values := numbers(cells, self._mark)) is not None:
            return Contents(column, number=(place(0), cells[0])), int(np.count_nonzero(values))

        seen = Contents(column)
        for cell, row in _first_rows(cells).items():
            text = clean(cell)
            if is_missing(text) and (may_be_numeric or (scoring and text not in (column.categories or ()))):
                other = "" if scoring else f", or in a column of text keep it with --text-columns {seen.key}"
                raise InputError(
                    f"{place(row)}: the value in {column} is missing ({text!r}); "
                    f"fill it in, remove the row{other}"
                )
            if not may_be_numeric:
                seen.categories.setdefault(text, place(row))
            elif number(text, self._mark) is not None:
                seen.number = seen.number or (place(row), text)
            elif scoring or is_quantity(text):
                raise self._not_a_number(seen, text, place(row), scoring)
            elif "\n" in text:
                raise InputError(
                    f"{place(row)}: the text in {column} spans lines; look for a quote that is not closed, "
                    f"or give {seen.key} to --drop-columns or --text-columns"
                )
            else:
                seen.text = seen.text or (place(row), text)
                seen.categories.setdefault(text, place(row))
        return seen, len(cells)

    def _not_a_number(self, seen: Contents, text: str, place: str, scoring: bool) -> InputError:
        others = f", or give {seen.key} to --drop-columns or --text-columns"
        return InputError(
            f"{place}: {quoted([text])} in {seen.column} is not a plain finite number with the decimal mark "
            f"{self._mark!r}; rewrite it as one{'' if scoring else others}"
        )

    def _note_labels(self, labels: LabelBook, cells: Sequence[str], place: Place) -> None:
        first_rows = _first_rows(cells)
        for cell, row in first_rows.items():
            if "\n" in cell.strip():
                raise InputError(f"{place(row)}: the label spans lines; look for a quote that is not closed")
        codes = {cell: code for code, cell in enumerate(first_rows)}
        spellings = [
            cell if cell.strip().isdigit() or (value := number(cell, self._mark)) is None else value
            for cell in codes
        ]
        labels.add(spellings, np.array([codes[cell] for cell in cells]), place)


def _first_rows(cells: Sequence[str]) -> dict[str, int]:
    rows: dict[str, int] = {}
    for row, cell in enumerate(cells):
        rows.setdefault(cell, row)
    return rows

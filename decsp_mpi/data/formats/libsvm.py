"""LIBSVM text: `label index:value index:value ...`, one row a line."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.data import limits
from decsp_mpi.data.block_cache import BlockCache
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.text import check_decoded, text_chunks
from decsp_mpi.data.labels import Words, quoted
from decsp_mpi.data.matrix import Csr, Matrix, arrays_of, entry_rows, keep_entries, nonzeros
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Layout
from decsp_mpi.data.row_labels import RowLabels
from decsp_mpi.data.source import Survey
from decsp_mpi.errors import InputError

_TYPOGRAPHY = {0xA0: " ", 0x202F: " ", 0x3000: " ", 0x200B: "", 0x2212: "-"}


@dataclass(frozen=True)
class IndexRange:
    """The highest index and where it is, and where index 0 first occurs if it does."""

    highest: int = -1
    highest_place: str = ""
    zero_place: str = ""

    def merge(self, other: IndexRange) -> IndexRange:
        wider = other if other.highest > self.highest else self
        return replace(wider, zero_place=self.zero_place or other.zero_place)

    def layout(self, options: DataOptions) -> tuple[Layout, list[str]]:
        base = self._base(options.index_base, "give --index-base 0")
        width = max(0, self.highest + 1 - base)
        if options.feature_count is not None and width > options.feature_count:
            raise InputError(
                f"{self.highest_place}: index {self.highest} is beyond --feature-count "
                f"{options.feature_count}; raise it to {width}, or leave it out"
            )
        inferred_zero = base == 0 and options.index_base is None
        notices = [f"Indices count from 0, because of {self.zero_place}."] if inferred_zero else []
        return Layout(options.feature_count or width, base), notices

    def match(self, trained: Layout, options: DataOptions) -> tuple[Layout, list[str]]:
        known = trained.index_base if options.index_base is None else options.index_base
        base = self._base(known, "if this file counts from 0 although training did not, give --index-base 0")
        notices = []
        if self.highest - base >= trained.width:
            notices.append(
                f"Training had {trained.width:,} features, so higher indices are ignored "
                f"(up to {self.highest}, in {self.highest_place})."
            )
        return replace(trained, index_base=base), notices

    def _base(self, known: int | None, remedy: str) -> int:
        if known == 1 and self.zero_place:
            raise InputError(f"{self.zero_place}: there is an index 0, but indices count from 1; {remedy}")
        return int(not self.zero_place) if known is None else known


@dataclass(frozen=True)
class _Rows:
    """Consecutive rows. `matrix` has the file's own indices; row i has the label `spellings[codes[i]]`."""

    file: DataFile
    matrix: Csr
    spellings: list[str]
    codes: np.ndarray
    lines: np.ndarray

    def place(self, row: int) -> str:
        return f"{self.file}, line {self.lines[row]}"

    def entry_place(self, entry: int | np.integer) -> str:
        return self.place(int(np.searchsorted(self.matrix.indptr, entry, side="right")) - 1)

    def index_range(self) -> IndexRange:
        indices = self.matrix.indices
        if indices.size == 0:
            return IndexRange()
        lowest, highest = indices.argmin(), indices.argmax()
        zero_place = self.entry_place(lowest) if indices[lowest] == 0 else ""
        return IndexRange(int(indices[highest]), self.entry_place(highest), zero_place)


class LibsvmFile:
    def __init__(self, file: DataFile, options: DataOptions) -> None:
        self._file, self._encoding = file, options.encoding
        self._cache = BlockCache()

    def survey(self, labels: RowLabels, trained: Layout | None = None) -> Survey:
        count = stored = 0
        extent = IndexRange()
        unlabelled = False
        for rows in self._parse():
            if count == 0:
                unlabelled = (trained is not None or labels.are_separate) and rows.spellings[0] == ""
            _check_labels(rows, unlabelled)
            labels.add(rows.codes.size, None if unlabelled else Words(rows.spellings, rows.codes), rows.place)
            count += rows.codes.size
            stored += nonzeros(rows.matrix)
            extent = extent.merge(rows.index_range())
            self._cache.add(partial(Csr, width=rows.matrix.width), *arrays_of(rows.matrix))
        return Survey(str(self._file), count, stored, extent)

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        for block in self._cache.release() or (rows.matrix for rows in self._parse()):
            indices = block.indices - np.int32(layout.index_base or 0)
            shifted = replace(block, indices=indices, width=layout.width)
            yield keep_entries(shifted, (indices >= 0) & (indices < layout.width))

    def _parse(self) -> Iterator[_Rows]:
        parse = kernels.load().parse_libsvm
        for first_line, text in text_chunks(self._file, self._encoding):
            if not text.isascii():
                text = text.translate(_TYPOGRAPHY)
            try:
                tokens, codes, lines, *entries = parse(text.encode(errors="surrogateescape"), limits.FEATURES)
            except ValueError as error:
                line, token = error.args
                cause = _token_fault(token.decode(errors="replace"))
                raise InputError(f"{self._file}, line {first_line + line}: {cause}") from None
            if codes.size:
                indptr, indices, values = entries
                matrix = Csr(indptr, indices, values, limits.FEATURES + 1)
                spellings = [token.decode(errors="surrogateescape") for token in tokens]
                yield _sorted(_Rows(self._file, matrix, spellings, codes, first_line + lines))


def _check_labels(rows: _Rows, unlabelled: bool) -> None:
    for code, spelling in enumerate(rows.spellings):
        if spelling.isascii() and "," not in spelling and (spelling == "") == unlabelled:
            continue
        row = int(np.argmax(rows.codes == code))
        check_decoded(rows.file, rows.lines[row], spelling)
        if unlabelled:
            raise InputError(
                f"{rows.place(row)}: this row has a label and the first has none; label all or none"
            )
        if not spelling:
            raise InputError(f"{rows.place(row)}: the row has no label; start it with one, or give --labels")
        if "," in spelling:
            raise InputError(
                f"{rows.place(row)}: {quoted([spelling])} is not one label; "
                "give each row a single label, or --format csv if this is a table"
            )


def _sorted(rows: _Rows) -> _Rows:
    matrix = rows.matrix
    in_order = np.ones(matrix.indices.size + 1, bool)
    np.greater(matrix.indices[1:], matrix.indices[:-1], out=in_order[1:-1])
    in_order[matrix.indptr] = True
    if in_order.all():
        return rows

    keys = entry_rows(matrix) * matrix.width + matrix.indices
    order = np.argsort(keys, kind="stable")
    repeated = order[1:][np.diff(keys[order]) == 0]
    if repeated.size:
        entry = repeated[0]
        raise InputError(f"{rows.entry_place(entry)}: index {matrix.indices[entry]} occurs twice; keep one")
    return replace(rows, matrix=replace(matrix, indices=matrix.indices[order], values=matrix.values[order]))


def _token_fault(token: str) -> str:
    """Why the parser refused `token`, and the remedy."""
    index, colon, value = token.partition(":")
    shown = quoted([token])
    if not colon or not index:
        return (
            f"{shown} is not INDEX:VALUE; write features as in '3:0.5' and start other text with '#', "
            "or give --format csv if this is a table"
        )
    if not re.fullmatch("[0-9]+", index):
        return f"the index in {shown} is not a whole number from 0; number the features 1, 2, 3, ..."
    if float(index) > limits.FEATURES:
        return (
            f"the index in {shown} is above the limit of {limits.FEATURES:,}; renumber or hash the features"
        )
    if "," in value:
        return (
            f"the value in {shown} has a comma; write decimals with a point, and put spaces between features"
        )
    return f"the value in {shown} is missing or not a finite number; fill it in, or leave the feature out"

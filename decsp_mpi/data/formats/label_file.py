"""The file of `--labels`: a list in text, a vector, or one column of a table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.formats.arrays.array_files import read_whole, stored_arrays
from decsp_mpi.data.formats.arrays.array_source import array_words
from decsp_mpi.data.formats.arrays.selection import label_array
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.recognition import open_grid, recognize
from decsp_mpi.data.formats.tables.column_roles import find_column, find_row_names
from decsp_mpi.data.formats.tables.grid import LABELS, SKIPPED
from decsp_mpi.data.formats.tables.table import label_words
from decsp_mpi.data.formats.text import check_decoded, text_chunks
from decsp_mpi.data.labels import Words, is_missing, label_name, label_number, quoted
from decsp_mpi.data.options import FORMATS, DataOptions
from decsp_mpi.data.row_labels import SeparateLabels, mentioning_in_errors
from decsp_mpi.errors import InputError


def read_labels(path: Path, options: DataOptions) -> SeparateLabels:
    file, file_format = recognize(path, None, options.encoding)
    serving = ("labels", "label_column", "encoding", "reader_version")
    own, choices = DataOptions(**{name: getattr(options, name) for name in serving}), list[str]()
    with mentioning_in_errors(choices):
        if file_format in ("csv", "libsvm"):
            words = _text(file, own)
        elif FORMATS[file_format] == "array":
            words = _joined([_vector(file, file_format, own, choices)], file)
        else:
            words = _joined(_column(file, file_format, own, choices), file)
    return SeparateLabels(str(file), words, tuple(choices))


def _vector(file: DataFile, file_format: str, options: DataOptions, choices: list[str]) -> Words:
    with stored_arrays(file, file_format, options.reader_version) as arrays:
        vector = label_array(file, arrays, options.label_column, choices)
        if sum(size != 1 for size in vector.shape) > 1:
            raise InputError(
                f"{file}: the labels have shape {vector.shape}; give a vector, with one for each row"
            )
        return array_words(read_whole(file, vector), str(file))


def _text(file: DataFile, options: DataOptions) -> Words:
    _, head = next(text_chunks(file, options.encoding), (1, ""))
    is_one_line = "\n" not in head.strip()
    if not is_one_line and re.search(r'[,;|]|\S\t+\S|" +\S', head):
        return _joined(_column(file, "csv", options, []), file)

    def parts() -> Iterator[Words]:
        for line, text in text_chunks(file, options.encoding):
            check_decoded(file, line, text)
            found = re.findall(r'"[^"]*"|[^\s,;"]+' if is_one_line else r"\S(?:.*\S)?", text)
            yield Words.of([label.strip('"') for label in found])

    return _without_header(_joined(parts(), file))


def _without_header(words: Words) -> Words:
    """A first word is a header if it never comes again, and the other labels do."""
    if words.codes.size <= len(words.texts) or len(words.texts) < 3 or words.codes[0] in words.codes[1:]:
        return words
    first = words.texts[words.codes[0]]
    return (
        words if is_missing(first) or label_number(first) is not None else Words(words.texts, words.codes[1:])
    )


def _column(file: DataFile, file_format: str, options: DataOptions, choices: list[str]) -> Iterator[Words]:
    key = options.label_column
    grid = open_grid(file, file_format, options, [key] if isinstance(key, str) else [])
    if grid.other_sheets:
        choices.append(
            f"The labels are on the sheet {grid.sheet!r}; "
            f"to read another ({quoted(grid.other_sheets)}), move it to the front."
        )
    columns, row_names = grid.heading.columns, find_row_names(grid.heading)
    chosen = find_column(columns, key, "--label-column", str(file))
    candidates = [chosen] if chosen else [column for column in columns if column not in row_names]
    if len(candidates) != 1:
        raise InputError(
            f"{file} has the columns {quoted(column.name or column.position for column in columns)}; "
            "if its rows are in the order of the features', name the column of labels with --label-column"
        )
    kinds = bytearray([SKIPPED]) * grid.heading.width
    kinds[candidates[0].position] = LABELS
    grid.heading.require_usable(kinds, str(file))
    for block in grid.blocks(kinds):
        yield label_words(block, candidates[0].position)


def _joined(parts: Iterable[Words], file: DataFile) -> Words:
    known: dict[str, int] = {}
    blocks, literal = [np.empty(0, np.int16)], False
    for words in parts:
        literal = words.literal
        renamed = [known.setdefault(label_name(text), len(known)) for text in words.texts]
        if len(known) > 2 * limits.CLASSES:
            raise InputError(
                f"{file} has more than {limits.CLASSES:,} different labels, so they are not classes"
            )
        blocks.append(np.array(renamed, np.int16)[words.codes])
    return Words(list(known), np.concatenate(blocks), literal)

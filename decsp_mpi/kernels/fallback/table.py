"""The tokenizer of regular tables."""

from __future__ import annotations

import re

import numpy as np

_LONGEST_CELL = 1 << 16


def split_table(
    text: str, separator: str, mark: str, kinds: bytes
) -> tuple[np.ndarray, dict[int, tuple[list[str], np.ndarray]], np.ndarray] | None:
    """(numbers, words, each row's line from 0) of whole lines, or None to leave them to the csv module.

    `kinds` has a letter for each column: `n` for numbers, `s` to skip it, and any other for words. `mark` is
    the decimal mark, or empty while it is unknown. `numbers` has a row for each row, and NaN where a cell is
    not read as a finite number. `words[column]` is (distinct texts, each row's position among them or -1).

    A back end may decline any text, and must decline one whose rows are not all of one line and full width.
    This one also declines a word in a column of numbers.
    """
    lines = text.removesuffix("\n").split("\n")
    is_number = [kind == ord("n") for kind in kinds]
    if not any(is_number) or mark == "," or "" in lines or max(map(len, lines)) > _LONGEST_CELL:
        return None
    if '"' in text and (any(line.count('"') % 2 for line in lines) or re.search(r' "|" ', text)):
        return None
    if not mark and re.search(r"[0-9]\.|\.[0-9]", text):
        return None
    fields = np.dtype([(f"c{i}", float if wanted else object) for i, wanted in enumerate(is_number)])
    try:
        table = np.loadtxt(lines, fields, comments=None, delimiter=separator, quotechar='"', ndmin=1)
    except ValueError:
        return None
    if table.size != len(lines):
        return None

    numbers, words = np.full((table.size, len(kinds)), np.nan), {}
    for column, kind in enumerate(kinds):
        cells = table[f"c{column}"]
        if is_number[column]:
            numbers[:, column] = cells
        elif kind != ord("s"):
            codes = {word: code for code, word in enumerate(dict.fromkeys(cells.tolist()))}
            words[column] = list(codes), np.fromiter(map(codes.__getitem__, cells), np.int32, table.size)
    return (numbers, words, np.arange(table.size)) if np.isfinite(numbers[:, is_number]).all() else None

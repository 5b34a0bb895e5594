"""Weka's ARFF, with dense or sparse rows. SciPy's reader takes neither sparse rows nor strings."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.tables import grid
from decsp_mpi.data.formats.tables.cells import number
from decsp_mpi.data.formats.tables.grid import Cells, Declared, Grid, Heading, Record
from decsp_mpi.data.formats.tables.header import named_columns
from decsp_mpi.data.formats.text import check_decoded, text_chunks
from decsp_mpi.data.labels import quoted
from decsp_mpi.data.options import DataOptions
from decsp_mpi.errors import InputError

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(rf"{_QUOTED}|,|[^,'\"\s][^,]*|\S")
_UNCOMMENTED = re.compile(rf"(?:(?<![^\s,{{])(?:{_QUOTED})|[^%])*")  # A quote counts at the start of a value.
_ATTRIBUTE = re.compile(
    rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(?:\{{(.*)\}}|(numeric|real|integer|string|date)\b)", re.IGNORECASE
)
_WEIGHT = re.compile(r"(?:,\s*|\t|(?<=\})\s*)\{([^{},'\"]*)\}$")
_DECLARED = {"": Declared.CATEGORIES, "string": Declared.TEXTS, "date": Declared.DATES}


class ArffGrid(Grid):
    def __init__(self, file: DataFile, options: DataOptions, known_names: Collection[str]) -> None:
        self._file, self._encoding = file, options.encoding
        names: list[str] = []
        declared = {}
        self._unstated: list[str] = []  # What a sparse row means by leaving a value out.
        for line, text in self._lines():
            if text.lower().startswith("@data") and names:
                self._data_line = line
                break
            if attribute := _ATTRIBUTE.match(text):
                declared[len(names)] = _DECLARED.get((attribute[3] or "").lower(), Declared.NUMBERS)
                names.append(_unquoted(attribute[1]))
                self._unstated.append(_cells(attribute[2])[0] if attribute[2] else "0")
            elif not text.lower().startswith(("@relation", "@input", "@output")):
                raise InputError(
                    f"{file}, line {line}: {quoted([text])} is not a numeric, nominal, string or "
                    "date attribute of ARFF; correct it, or save the table as CSV"
                )
            if len(names) > limits.TABLE_COLUMNS:
                raise InputError(f"{file} has more than {limits.TABLE_COLUMNS:,} columns; save it as LIBSVM")
        else:
            raise InputError(f"{file} ends before its @data line; copy or save it again")
        self._literal = [i for i, kind in declared.items() if kind in grid.DECLARED_WORDS]
        if options.reader_version == 1:
            declared, self._literal = {i: k for i, k in declared.items() if k is Declared.CATEGORIES}, []
        self.heading = Heading(named_columns(names, str(file)), declared=declared)

    def blocks(self, kinds: bytearray) -> Iterator[Cells]:
        for batch in grid.batches((row for row in self._lines() if row[0] > self._data_line), len(kinds)):
            rows = [(line, *self._split_weight(line, text)) for line, text in batch]
            records = [self._record(line, text) for line, text, _ in rows]
            block = grid.record_block(records, kinds, ".", f"{self._file}, line")
            for position in block.words.keys() & self._literal:
                block.words[position] = replace(block.words[position], literal=True)
            if ((weights := np.array([weight for _, _, weight in rows])) != 1).any():
                block = replace(block, weights=weights)
                self.notices = ["The file states weights for its rows, and training uses them."]
            yield block

    def _lines(self) -> Iterator[tuple[int, str]]:
        """Those that are not empty, without their comments."""
        for first, chunk in text_chunks(self._file, self._encoding):
            for line, text in enumerate(chunk.split("\n"), first):
                if "%" in text and (uncommented := _UNCOMMENTED.match(text)):
                    text = uncommented[0]
                if text := text.strip():
                    check_decoded(self._file, line, text)
                    yield line, text

    def _split_weight(self, line: int, text: str) -> tuple[str, float]:
        if not (text.endswith("}") and (stated := _WEIGHT.search(text))):
            return text, 1.0
        if (weight := number(stated[1], ".")) is None:
            raise InputError(f"{self._file}, line {line}: the weight {quoted([stated[1]])} is not a number")
        return text[: stated.start()].rstrip(), weight

    def _record(self, line: int, text: str) -> Record:
        cells = self._sparse_cells(line, text) if text.startswith("{") else _cells(text)
        if len(cells) == 1 and "\t" in text:  # Weka also splits at tabs.
            cells = text.split("\t")
        for position in self._literal if "?" in text else ():
            if position < len(cells) and cells[position].strip() == "?":  # In quotes, it is a value.
                cells[position] = ""
        is_plain = text[0] != "{" and "'" not in text and '"' not in text
        return line, cells if is_plain else list(map(_unquoted, cells))

    def _sparse_cells(self, line: int, text: str) -> list[str]:
        cells = self._unstated.copy()
        entries = re.findall(rf"\s*(\d{{1,9}})\s+({_QUOTED}|[^,{{}}]+)\s*(?:,|$)|(\S)", text[1:-1])
        for index, value, stray in entries if text.endswith("}") else [("", "", "{")]:
            if stray or int(index) >= len(cells):
                raise InputError(
                    f"{self._file}, line {line}: write a sparse row as {{INDEX VALUE, ...}}, "
                    f"with indices from 0 to {len(cells) - 1}"
                )
            cells[int(index)] = value
        return cells


def _cells(text: str) -> list[str]:
    if "'" not in text and '"' not in text:
        return text.split(",")
    cells = [""]
    for token in _TOKEN.findall(text):
        if token == ",":
            cells.append("")
        else:
            cells[-1] += token
    return cells


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if re.fullmatch(_QUOTED, cell) else cell

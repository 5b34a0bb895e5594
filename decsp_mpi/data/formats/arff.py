"""Weka's ARFF, with dense or sparse rows. SciPy's reader takes neither sparse rows nor strings."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

from decsp_mpi.data import limits
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.grid import Block, Heading, Record, record_blocks
from decsp_mpi.data.formats.header import named_columns
from decsp_mpi.data.formats.text import check_decoded, text_chunks
from decsp_mpi.data.labels import quoted
from decsp_mpi.data.options import DataOptions
from decsp_mpi.errors import InputError

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(rf"{_QUOTED}|%.*|,|[^,%'\"\s][^,%]*|\S")
_ATTRIBUTE = re.compile(
    rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(?:\{{(.*)\}}|(?:numeric|real|integer|string|date)\b)",
    re.IGNORECASE,
)


class ArffGrid:
    """A nominal attribute is text even if its values are numbers."""

    def __init__(self, file: DataFile, options: DataOptions, known_names: Collection[str]) -> None:
        self._file, self._encoding = file, options.encoding
        names: list[str] = []
        nominal = []
        self._unstated: list[str] = []  # What a sparse row means by leaving a value out.
        for line, text in self._lines():
            if text.lower().startswith("@data") and names:
                self._data_line = line
                break
            if attribute := _ATTRIBUTE.match(text):
                names.append(_unquoted(attribute[1]))
                nominal.append(attribute[2] is not None)
                self._unstated.append(_unquoted(_cells(attribute[2])[0]) if attribute[2] else "0")
            elif not text.lower().startswith(("@relation", "@input", "@output")):
                raise InputError(
                    f"{file}, line {line}: {quoted([text])} is not a numeric, nominal, string or "
                    "date attribute of ARFF; correct it, or save the table as CSV"
                )
            if len(names) > limits.TABLE_COLUMNS:
                raise InputError(f"{file} has more than {limits.TABLE_COLUMNS:,} columns; save it as LIBSVM")
        else:
            raise InputError(f"{file} ends before its @data line; copy or save it again")
        columns = named_columns(names, str(file))
        self.heading = Heading(
            tuple(replace(c, categories=()) if nominal[c.position] else c for c in columns)
        )

    def blocks(self, kinds: bytearray) -> Iterator[Block]:
        rows = (self._record(line, text) for line, text in self._lines() if line > self._data_line)
        return record_blocks(rows, kinds, ".", f"{self._file}, line")

    def _lines(self) -> Iterator[tuple[int, str]]:
        for first, chunk in text_chunks(self._file, self._encoding):
            for line, text in enumerate(map(str.strip, chunk.split("\n")), first):
                if text and text[0] != "%":
                    check_decoded(self._file, line, text)
                    yield line, text

    def _record(self, line: int, text: str) -> Record:
        if not text.startswith("{"):
            cells = _cells(text)
            if len(cells) == 1 and "\t" in text:  # Weka also splits at tabs.
                cells = text.split("\t")
            return line, list(map(_unquoted, cells)) if "'" in text or '"' in text else cells
        cells = self._unstated.copy()
        inside, closed, after = text[1:].rpartition("}")
        entries = re.findall(rf"\s*(\d{{1,9}})\s+({_QUOTED}|[^,{{}}]+)\s*(?:,|$)|(\S)", inside)
        for index, value, stray in entries if closed and after.strip()[:1] in "%" else [("", "", "{")]:
            if stray or int(index) >= len(cells):
                raise InputError(
                    f"{self._file}, line {line}: write a sparse row as {{INDEX VALUE, ...}}, "
                    f"with indices from 0 to {len(cells) - 1}"
                )
            cells[int(index)] = _unquoted(value)
        return line, cells


def _cells(text: str) -> list[str]:
    if not re.search("['\"%]", text):
        return text.split(",")
    cells = [""]
    for token in _TOKEN.findall(text):
        if token == ",":
            cells.append("")
        elif token[0] != "%":
            cells[-1] += token
    return cells


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if re.fullmatch(_QUOTED, cell) else cell

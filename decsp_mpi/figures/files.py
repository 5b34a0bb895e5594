"""Writing a file whole or not at all, and tables that a spreadsheet opens safely."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from decsp_mpi.errors import InputError
from decsp_mpi.results.text import printable


def write_whole(path: Path, content: bytes | str) -> None:
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{os.urandom(6).hex()}.partial")
    try:
        with temporary.open("xb") as file:
            try:
                file.write(content.encode(errors="replace") if isinstance(content, str) else content)
                file.flush()
                os.replace(temporary, target)
            finally:
                temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another --out") from None


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def _inert(cell: object) -> object:
    """A spreadsheet runs a text that starts like a formula."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text

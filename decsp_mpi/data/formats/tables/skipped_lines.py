"""Lines of a text table or a sheet that give no row. None of them may go unmentioned."""

from __future__ import annotations

import csv

import numpy as np

from decsp_mpi.data.formats.tables.cells import is_number


class RowlessLines:
    """Counts them, from the first row on."""

    def __init__(self, cause: str) -> None:
        self._cause, self._count, self._first, self._last_line = cause, 0, "", 0

    def note(self, where: str, lines: np.ndarray) -> None:
        """The next rows start at these lines."""
        if lines[-1] > self._last_line:
            starts = np.append(self._last_line or lines[0] - 1, lines)
            skipped = np.diff(starts) - 1
            if skipped.any() and not self._first:
                self._first = f"{where} {starts[np.argmax(skipped > 0)] + 1}"
            self._count, self._last_line = self._count + int(skipped.sum()), int(lines[-1])

    def notices(self) -> list[str]:
        more = f", as are {self._count - 1:,} later ones" if self._count > 1 else ""
        return [f"{self._first} starts no row of data: it is {self._cause}{more}."] if self._count else []


def has_stray_quote(lines: list[str], cells: list[str], separator: str) -> bool:
    """Whether a quote has joined `lines` into these `cells` by mistake. A cell may rightly span lines."""
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:  # It is never closed, or is closed in the middle of a cell.
        return True
    numeric = [position for position, cell in enumerate(cells) if is_number(cell)]

    def is_row(line: str) -> bool:
        own = line.replace('"', "").split(separator)
        return len(own) == len(cells) and all(is_number(own[position]) for position in numeric)

    return bool(numeric) and sum(map(is_row, lines)) > 1

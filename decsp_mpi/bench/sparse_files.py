"""Generated LIBSVM files."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

ENTRIES_A_ROW = 20
_ROWS_AT_ONCE = 5000


@contextmanager
def sparse_file(rows: int, columns: int) -> Iterator[str]:
    """The path of a temporary file, with rows of norm about 1 and labels that a linear model can learn."""
    rng = np.random.default_rng(0)
    truth, stride = rng.normal(size=columns), columns // ENTRIES_A_ROW
    line = "%d" + " %d:%.5f" * ENTRIES_A_ROW + "\n"
    with tempfile.NamedTemporaryFile("w", suffix=".svm") as file:
        for first in range(0, rows, _ROWS_AT_ONCE):
            shape = min(_ROWS_AT_ONCE, rows - first), ENTRIES_A_ROW
            indices = stride * np.arange(ENTRIES_A_ROW) + rng.integers(stride, size=shape)
            values = rng.normal(size=shape) / ENTRIES_A_ROW**0.5
            labels = np.where((values * truth[indices]).sum(axis=1) > rng.normal(size=shape[0]), 1, -1)
            table = np.column_stack([labels, np.dstack([indices + 1, values]).reshape(shape[0], -1)])
            file.writelines(line % tuple(row) for row in table.tolist())
        file.flush()
        yield file.name

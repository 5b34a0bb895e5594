"""What the first rows of a table suggest, though they do not prove it."""

from __future__ import annotations

import re

import numpy as np

from decsp_mpi.data.formats.tables.column_roles import Roles
from decsp_mpi.data.formats.tables.column_types import column_keys
from decsp_mpi.data.formats.tables.grid import Cells
from decsp_mpi.data.labels import clean, is_missing
from decsp_mpi.data.preprocessing import Column

_ROWS, _MOST_COLUMNS = 200, 200
_IDENTIFIER_NAME = re.compile(r"(?i:(.*[ _.])?id)|.*[a-z]I[dD]")
_LABEL_NAME = re.compile(r"(?i)y|class(es)?|labels?|target|outcome|diagnosis")


def identifier_notices(block: Cells, features: tuple[Column, ...]) -> list[str]:
    """Such a number may be a true feature, so it is kept. In a sorted file it gives the label away."""
    head = block.numbers[:_ROWS]
    if len(head) < 10:
        return []
    with np.errstate(all="ignore"):
        counts = (np.diff(head, axis=0) == 1).all(axis=0)
        first = head[:, features[0].position]
        if (first % 1 == 0).all() and np.unique(first).size > max(20, 0.9 * first.size):
            counts[features[0].position] = True
    suspects = [
        column
        for column in features
        if counts[column.position]
        or (_IDENTIFIER_NAME.fullmatch(column.name or "") and not np.isnan(head[0, column.position]))
    ]
    return [
        f"The numbers in {column} look like identifiers, but are used as a feature; "
        f"--drop-columns {column_keys([column])} leaves them out."
        for column in suspects[:3]
    ]


def label_notices(roles: Roles) -> list[str]:
    """For a table whose last column was taken for the labels."""
    if not roles.label or _LABEL_NAME.fullmatch(roles.label.name or ""):
        return []
    named = [c for c in roles.features if _LABEL_NAME.fullmatch(c.name or "") and c.name not in ("y", "Y")]
    return [f"If {c} holds the labels, give --label-column {column_keys([c])}." for c in named[:1]]


def label_remedy(block: Cells, roles: Roles) -> str:
    """Which columns could hold two classes, should the last one not."""

    def count(position: int) -> int:
        numbers, words = block.numbers[:, position], block.words.get(position)
        texts = {clean(text) for text in words.texts[:10]} if words else set()
        return np.unique(numbers[~np.isnan(numbers)][: 10 * _ROWS]).size + sum(
            not is_missing(t) for t in texts
        )

    found = [column for column in roles.features[:_MOST_COLUMNS] if count(column.position) == 2]
    found.sort(key=lambda column: not _LABEL_NAME.fullmatch(column.name or ""))
    keys = " or ".join(column_keys([column]) for column in found[:4])
    return f" (these have two values: {keys}{' ...' * (len(found) > 4)})" if found else ""

"""The recipe that turns a file's rows into the solver's. A result stores it, and `predict` repeats it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from decsp_mpi.data.matrix import (
    SPARSE_BELOW,
    Csr,
    Matrix,
    assemble,
    entry_rows,
    keep_entries,
    offsets,
    row_blocks,
    squared_row_norms,
    to_dense,
)
from decsp_mpi.data.options import READER_VERSION
from decsp_mpi.errors import InputError


@dataclass(frozen=True)
class Column:
    """A table column at `position`. With `categories` it gives one feature for each, and else one number."""

    position: int
    name: str | None
    categories: tuple[str, ...] | None = None

    @property
    def width(self) -> int:
        return 1 if self.categories is None else len(self.categories)

    def __str__(self) -> str:
        return f"column {self.name!r}" if self.name else f"column {self.position}"


@dataclass(frozen=True)
class Layout:
    """Where in a file each of the `width` features is. Only LIBSVM has a base, and only tables columns."""

    width: int
    index_base: int | None = None
    columns: tuple[Column, ...] = ()
    label: Column | None = None
    dropped: tuple[Column, ...] = ()


@dataclass(frozen=True)
class Classes:
    """The label that becomes +1 and those that become -1. With `against_rest`, so does any other."""

    positive: str
    negatives: tuple[str, ...]
    against_rest: bool = False

    @property
    def negative(self) -> str:
        return self.negatives[0] if len(self.negatives) == 1 else f"not {self.positive}"


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """In order: impute `means`, subtract `center`, divide by `divisor`, append a 1, scale to norm 1."""

    layout: Layout
    classes: Classes
    center: np.ndarray | None = None
    divisor: np.ndarray | None = None
    intercept: bool = False
    unit_rows: bool = False
    missing: str | None = None
    means: np.ndarray | None = None
    reader_version: int = READER_VERSION

    @property
    def width(self) -> int:
        """The number of features that the solver sees."""
        return self.layout.width + self.intercept

    def apply(self, matrix: Matrix) -> Matrix:
        """The solver's rows. `matrix` is overwritten, so that a shard is never held more than twice."""
        if self.means is not None:
            fill_gaps(matrix, self.means)
        if self.center is not None:
            matrix = _centered(matrix, self.center)
        if self.divisor is not None:
            _divide_columns(matrix, self.divisor)
        if self.intercept:
            matrix = _with_ones(matrix)
        if self.unit_rows:
            _normalize_rows(matrix)
        return matrix

    def to_arrays(self) -> dict[str, np.ndarray | str]:
        recipe = {
            "version": self.reader_version,
            "layout": asdict(self.layout),
            "classes": asdict(self.classes),
            "intercept": bool(self.intercept),
            "unit_rows": bool(self.unit_rows),
            "missing": self.missing,
        }
        vectors = {"center": self.center, "divisor": self.divisor, "means": self.means}
        return {"recipe": json.dumps(recipe), **{key: v for key, v in vectors.items() if v is not None}}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Preprocessing:
        try:
            recipe = json.loads(arrays["recipe"])
            if (version := recipe["version"]) not in range(1, READER_VERSION + 1):
                raise ValueError(f"version {version}")
            layout, classes = _layout(recipe["layout"]), recipe["classes"]
            center, divisor, means = (
                np.asarray(arrays[key], np.float64).reshape(layout.width) if key in arrays else None
                for key in ("center", "divisor", "means")
            )
            classes = Classes(classes["positive"], tuple(classes["negatives"]), classes["against_rest"])
            switches = recipe["intercept"], recipe["unit_rows"]
            return cls(layout, classes, center, divisor, *switches, recipe.get("missing"), means, version)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"the result's preprocessing is damaged or from a newer release ({error}); "
                "upgrade decsp_mpi, or solve again"
            ) from error


def _layout(fields: dict[str, Any]) -> Layout:
    def column(entry: dict[str, Any]) -> Column:
        categories = entry["categories"]
        return Column(entry["position"], entry["name"], None if categories is None else tuple(categories))

    return Layout(
        fields["width"],
        fields["index_base"],
        tuple(map(column, fields["columns"])),
        column(fields["label"]) if fields["label"] else None,
        tuple(map(column, fields["dropped"])),
    )


def fill_gaps(matrix: Matrix, means: np.ndarray) -> None:
    for block in row_blocks(matrix):
        if isinstance(block, Csr):
            np.copyto(block.values, means[block.indices], where=np.isnan(block.values))
        else:
            np.copyto(block, means, where=np.isnan(block))


def _centered(matrix: Matrix, center: np.ndarray) -> Matrix:
    """Sparse rows stay sparse if few columns move."""
    moved = np.flatnonzero(center).astype(np.int32)
    if not isinstance(matrix, Csr) or moved.size >= SPARSE_BELOW * matrix.width:
        matrix = to_dense(matrix)
        matrix -= center
        return matrix

    def centered(block: Any) -> Matrix:
        rows, moves = block.shape[0], center[block.indices] != 0
        full, rest = np.tile(-center[moved], (rows, 1)), keep_entries(block, ~moves)
        full[entry_rows(block)[moves], np.searchsorted(moved, block.indices[moves])] += block.values[moves]
        indices = np.append(rest.indices, np.tile(moved, rows))
        order = np.lexsort((indices, np.append(entry_rows(rest), np.repeat(np.arange(rows), moved.size))))
        indptr = offsets(np.diff(rest.indptr) + moved.size)
        return Csr(indptr, indices[order], np.append(rest.values, full)[order], block.width)

    return assemble(list(map(centered, row_blocks(matrix))), np.arange(matrix.shape[0]), sparse=True)


def _divide_columns(matrix: Matrix, divisor: np.ndarray) -> None:
    for block in row_blocks(matrix):
        if isinstance(block, Csr):
            block.values[:] /= divisor[block.indices]
        else:
            block /= divisor


def _with_ones(matrix: Matrix) -> Matrix:
    rows, width = matrix.shape
    if not isinstance(matrix, Csr):
        return np.hstack([matrix, np.ones((rows, 1))])
    ends = matrix.indptr[1:]
    indices, values = np.insert(matrix.indices, ends, width), np.insert(matrix.values, ends, 1.0)
    return Csr(matrix.indptr + np.arange(rows + 1), indices, values, width + 1)


def _normalize_rows(matrix: Matrix) -> None:
    for block in row_blocks(matrix):
        norms = np.sqrt(squared_row_norms(block))
        norms[norms == 0] = 1
        if isinstance(block, Csr):
            block.values[:] /= np.repeat(norms, np.diff(block.indptr))
        else:
            block /= norms[:, None]

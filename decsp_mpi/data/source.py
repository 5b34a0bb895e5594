"""What every reader offers: a first pass that surveys its rows, and a second that yields them in blocks.

Two passes keep memory flat. They also let ranks that read their own files agree before any row is built.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from decsp_mpi.data.matrix import Matrix, take_rows
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Layout
from decsp_mpi.data.row_labels import RowLabels
from decsp_mpi.errors import InputError


class Extent(Protocol):
    """What a first pass has learnt about the features."""

    def merge(self, other: Any) -> Extent:
        """The extent of both sources. `other` is of the same class."""

    def layout(self, options: DataOptions) -> tuple[Layout, list[str]]:
        """The layout to train with, and notices about it."""

    def match(self, trained: Layout, options: DataOptions) -> tuple[Layout, list[str]]:
        """The layout that gives this source the features of an earlier training, and notices about it."""


@dataclass(frozen=True)
class Survey:
    """`take_survey` adds the last four from the `RowLabels`. `labels` has each label's first place."""

    name: str
    rows: int
    nonzeros: int
    extent: Extent
    notices: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    dropped: int = 0
    label_hint: str = ""

    def merge(self, other: Survey) -> Survey:
        if type(self.extent) is not type(other.extent):
            raise InputError(f"{self.name} and {other.name} are in different formats; use one for all shards")
        return Survey(
            self.name,
            self.rows + other.rows,
            self.nonzeros + other.nonzeros,
            self.extent.merge(other.extent),
            tuple(dict.fromkeys(self.notices + other.notices)),
            self.labels | {name: place for name, place in other.labels.items() if name not in self.labels},
            self.counts + other.counts,
            self.dropped + other.dropped,
            self.label_hint,
        )

    def dropped_notices(self) -> list[str]:
        total = self.rows + self.dropped
        return [f"Rows with a gap are left out: {self.dropped:,} of {total:,}."] if self.dropped else []


class Source(Protocol):
    def survey(self, labels: RowLabels, trained: Layout | None = None) -> Survey:
        """Check every row and note its label. Rows to be scored with `trained` need no labels."""

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        """All the rows in order, with NaN for a gap."""


def take_survey(source: Source, row_labels: RowLabels, trained: Layout | None = None) -> Survey:
    survey = source.survey(row_labels, trained)
    if survey.rows == 0:
        raise InputError(f"{survey.name} has no rows; give one with data in it")
    row_labels.check_complete(survey.name)
    rows = int(np.count_nonzero(row_labels.kept()))
    if not rows:
        raise InputError(
            f"every row of {survey.name} has a gap, so none is left; "
            "give --missing impute, or leave out the emptiest columns with --drop-columns"
        )
    return replace(
        survey,
        rows=rows,
        notices=(*row_labels.choices, *survey.notices),
        labels=row_labels.first_seen,
        counts=row_labels.counts,
        dropped=survey.rows - rows,
        label_hint=row_labels.hint,
    )


def kept_blocks(source: Source, row_labels: RowLabels, layout: Layout, name: str) -> Iterator[Matrix]:
    """The rows that the survey kept."""
    kept, done = row_labels.kept(), 0
    for block in source.blocks(layout):
        start, done = done, done + block.shape[0]
        if done > kept.size:
            break
        if (here := kept[start:done]).all():
            yield block
        elif here.any():
            yield take_rows(block, np.flatnonzero(here))
    if done != kept.size:
        raise InputError(f"{name} changed while it was read; run again once it is complete")


@dataclass(frozen=True)
class FixedWidth:
    """The extent of an array."""

    name: str
    width: int

    def merge(self, other: FixedWidth) -> FixedWidth:
        if other.width != self.width:
            raise InputError(
                f"{self.name} has {self.width} features but {other.name} has {other.width}; "
                "give every node the same columns"
            )
        return self

    def layout(self, options: DataOptions) -> tuple[Layout, list[str]]:
        return Layout(self.width), []

    def match(self, trained: Layout, options: DataOptions) -> tuple[Layout, list[str]]:
        if self.width != trained.width:
            raise InputError(
                f"{self.name} has {self.width} features but training had {trained.width}; "
                "give the same columns in the same order"
            )
        return trained, []

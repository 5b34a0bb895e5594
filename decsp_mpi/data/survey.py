"""What every reader offers: a first pass that surveys its rows, and a second that yields them in blocks.

Two passes keep memory flat. They also let ranks that read their own files agree before any row is built.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from decsp_mpi.data.labels import LabelBook
from decsp_mpi.data.matrix import Matrix, arrays_of
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Layout
from decsp_mpi.errors import InputError

_KEPT_BYTES = 16 << 20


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
    """`labels` says where each label first occurs. It is empty when the source has none."""

    name: str
    rows: int
    nonzeros: int
    labels: dict[str, str]
    extent: Extent
    notices: tuple[str, ...] = ()

    def merge(self, other: Survey) -> Survey:
        if type(self.extent) is not type(other.extent):
            raise InputError(f"{self.name} and {other.name} are in different formats; use one for all shards")
        return Survey(
            self.name,
            self.rows + other.rows,
            self.nonzeros + other.nonzeros,
            self.labels | {name: place for name, place in other.labels.items() if name not in self.labels},
            self.extent.merge(other.extent),
            tuple(dict.fromkeys(self.notices + other.notices)),
        )


class Source(Protocol):
    def survey(self, labels: LabelBook, trained: Layout | None = None) -> Survey:
        """Check every row and note its label. Rows to be scored with `trained` need no labels."""

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        """The surveyed rows, in order."""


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


class KeptBlocks:
    """The blocks of a first pass, while they are small enough to keep and so to spare the second."""

    def __init__(self) -> None:
        self._blocks: list[Any] = []
        self._bytes = 0

    def add(self, block: Matrix) -> None:
        self._bytes += sum(array.nbytes for array in arrays_of(block))
        self._blocks.append(block)
        if self._bytes > _KEPT_BYTES:
            self._blocks.clear()

    def release(self) -> Iterator[Any] | None:
        """All the blocks, each forgotten as it is taken, or None if they were too many."""
        blocks, self._blocks = self._blocks[::-1], []
        complete = blocks and self._bytes <= _KEPT_BYTES
        return (blocks.pop() for _ in range(len(blocks))) if complete else None

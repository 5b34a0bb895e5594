"""What a study keeps of its runs. It is plain JSON, so that a report needs no MPI."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Run:
    """`stop_reason` is a result's, or `failed` for a run that left none."""

    stop_reason: str
    message: str
    trace: dict[str, list[Any]] = field(default_factory=dict)
    steps: dict[str, Any] = field(default_factory=dict)  # as the method described them at the start
    bits_per_coordinate: float | None = None
    file: str | None = None

    def column(self, name: str) -> np.ndarray:
        """JSON's null and "inf" become floats again."""
        return np.array([np.nan if value is None else float(value) for value in self.trace.get(name, ())])

    def first_row_within(self, distance: float) -> int | None:
        rows = np.flatnonzero(self.column("distance") <= distance)
        return int(rows[0]) if rows.size else None


@dataclass(frozen=True, kw_only=True)
class Series:
    """One configuration, with a run for each seed. `variant` is the value that its study varies."""

    study: str
    steps: str
    topology: str
    nodes: int
    method: str
    variant: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    horizon: int | None = None  # the rounds that its options were tuned for
    runs: list[Run]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Series:
        return replace(cls(**stored), runs=[Run(**run) for run in stored["runs"]])

    @property
    def traced(self) -> list[Run]:
        return [run for run in self.runs if run.trace]


def select(series: Iterable[Series], **wanted: Any) -> list[Series]:
    return [one for one in series if all(getattr(one, name) == value for name, value in wanted.items())]


def grouped(series: Iterable[Series], *names: str) -> dict[tuple[Any, ...], list[Series]]:
    groups: dict[tuple[Any, ...], list[Series]] = {}
    for one in series:
        groups.setdefault(tuple(getattr(one, name) for name in names), []).append(one)
    return groups

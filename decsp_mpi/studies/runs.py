"""What a study keeps of its runs. It is plain JSON, so that a report needs no MPI."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from decsp_mpi.methods import title

# The variants of the methods study: with uncompressed messages, and tuned for the paper's moderate accuracy.
FLOAT32, MODERATE = "float32", "moderate"
# What version 0.1.0 called the steps `plain` in a study, although a run's `auto` is a study's `default`.
OLD_PLAIN = "auto"


def steps_meant_by(word: str) -> str:
    return "plain" if word == OLD_PLAIN else word


@dataclass(frozen=True, kw_only=True)
class Run:
    """`stop_reason` is a result's, or `failed` for a run that left none."""

    stop_reason: str
    message: str
    trace: dict[str, list[Any]] = field(default_factory=dict)
    steps: dict[str, Any] = field(default_factory=dict)  # as the method described them at the start
    bits_per_coordinate: float | None = None
    file: str | None = None
    is_refused: bool = False  # whether it failed as bad input

    def column(self, name: str) -> np.ndarray:
        """JSON's null and "inf" become floats again. `bytes` are payload plus control."""
        values = np.array([np.nan if value is None else float(value) for value in self.trace.get(name, ())])
        return values + self.trace.get("control_bytes", 0) if name == "bytes" else values

    def totals(self) -> dict[str, np.ndarray]:
        """Every column, with the control bytes within `bytes`."""
        return {name: self.column(name) for name in self.trace if name != "control_bytes"}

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
    late_gain: float | None = None  # of the second half of its tuning's budget, as a share of its rounds
    runs: list[Run]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Series:
        runs = [Run(**run) for run in stored["runs"]]
        return replace(cls(**stored), steps=steps_meant_by(stored["steps"]), runs=runs)

    @property
    def label(self) -> str:
        name = title(self.method) + (", default steps" if self.steps == "default" else "")
        return f"{name}, {self.variant}" if self.variant else name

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

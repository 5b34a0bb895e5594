"""The user's function that sees each row of the trace, and may stop the run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from decsp_mpi.control.part import Stop
from decsp_mpi.errors import InputError, described
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.problems.base import Problem


@dataclass(frozen=True)
class Reading:
    """A row of the trace, with copies of the point at which it was taken."""

    round: int
    x: Any = field(repr=False)
    y: Any = field(repr=False)
    residual: float
    bytes: int
    control_bytes: int
    gradients: int
    seconds: float


Function = Callable[[Reading], Any]


class Callback:
    """Every rank makes one, together. Only the root's `function` is called."""

    def __init__(self, world: World, problem: Problem, function: Function | None) -> None:
        self._world, self._problem = world, problem
        self._function = function if world.is_root else None
        self.is_given = world.any(self._function is not None)
        self._error: Exception | None = None
        self._failure = ""

    def call(self, row: dict[str, float], point: np.ndarray) -> Stop | None:
        """Every rank calls this at each row, and gets the same answer. Only the root needs the `row`."""
        if not self.is_given or self._failure:
            return None
        stops = self._world.is_root and self._ask(row, point)
        if not self._world.broadcast(np.array([stops], np.uint8))[0]:
            return None
        self._failure = self._world.share(self._failure)
        return Stop("callback", self._failure or "stopped by the callback")

    def raise_failure(self) -> None:
        """On every rank, if the function has raised. The root's error has the original as its cause."""
        if self._failure:
            raise InputError(self._failure) from self._error

    def _ask(self, row: dict[str, float], point: np.ndarray) -> bool:
        assert self._function is not None
        counts = {name: int(row[name]) for name in ("round", "bytes", "control_bytes", "gradients")}
        x, y = self._problem.unflatten(point)
        try:
            answer = self._function(
                Reading(x=x, y=y, residual=row["residual"], seconds=row["seconds"], **counts)
            )
        except Exception as error:
            self._error = error
            self._failure = f"at round {counts['round']:,} the callback raised {described(error)}"
            return True
        # Not any true value: `lambda reading: log.write(...)` returns a count.
        return isinstance(answer, bool | np.bool_) and bool(answer)

"""The objective and the user's own figures, at each row of the trace."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from decsp_mpi.control.part import Stop
from decsp_mpi.control.trace import COLUMNS, Monitor
from decsp_mpi.errors import InputError, described
from decsp_mpi.methods.node import State
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.problems.base import Problem
from decsp_mpi.results.plotting import X_TITLES
from decsp_mpi.variables import Blocks, FormError, one_number

Functions = Mapping[str, Callable[[Any, Any], Any]]  # of x and y, by the name of their column
Figures = dict[str, float]

_TAKEN = {*COLUMNS, *X_TITLES, "objective"}
_MOST_NAMES, _LONGEST_NAME = 100, 80  # Each name is a dataset of the file, and the title of an axis.


def require_functions(record: Any) -> None:
    if not isinstance(record, Mapping) or len(record) > _MOST_NAMES:
        raise InputError(f"record must be a dict of up to {_MOST_NAMES} functions f(x, y), by their names")
    for name, function in record.items():
        is_text = isinstance(name, str) and name.isprintable() and len(name) <= _LONGEST_NAME
        if not (is_text and name.strip(". ") and "/" not in name):
            raise InputError(
                f"record has the name {name!r}, but a name must be a text of up to {_LONGEST_NAME} "
                "characters, without a slash"
            )
        if name in _TAKEN:
            raise InputError(f"record has the name {name!r}, which the trace uses itself. Choose another")
        if not callable(function):
            raise InputError(f"record[{name!r}] must be a function f(x, y), not a {type(function).__name__}")


class Recorder:
    """Every rank makes one, together. A figure is the mean over the ranks that have its function.

    Where only the objective is recorded, the ranks' terms wait for the result, so a row costs no message.
    """

    def __init__(self, world: World, problem: Problem, functions: Functions) -> None:
        self._world, self._problem, self._functions = world, problem, functions
        self._holders: Counter[str] = Counter()
        if world.any(bool(functions)):
            self._holders = world.merge(Counter(list(functions)), Counter.__add__)
        self.names = ["objective", *sorted(self._holders)]
        self._terms: dict[int, Figures] = {}  # this rank's, by round, that are not yet summed
        self._last: list[tuple[int, Figures]] = []  # the last that were
        self._error: Exception | None = None
        self._failure = ""
        self._known: tuple[np.ndarray | None, float] = None, math.nan  # the last point, and its objective

    def note(self, monitor: Monitor, point: np.ndarray, needs_objective: bool) -> Stop | None:
        """At the monitor's new row. A function that fails stops the run, on every rank."""
        now, objective = monitor.memory.row_round, math.nan
        with self._world.meter.watching():
            # A released program's objective may be undefined on the way. At the answer it may not fail.
            with suppress(Exception):
                objective = self._objective(point) if needs_objective else math.nan
            self._terms[now] = {"objective": objective, **self._own_terms(point, now)}
            if self._holders or self._world.group.survives:
                self._settle(monitor)
        if not now:  # No round would be lost.
            self.raise_failure()
        return Stop("callback", self._failure) if self._failure else None

    def conclude(self, monitor: Monitor, answer: np.ndarray) -> Figures:
        """Complete the monitor's rows. The root gets the figures at the `answer`."""
        self._settle(monitor)
        own = {"objective": self._objective(answer)}
        return self._means([own | self._own_terms(answer, monitor.memory.row_round)])[0]

    def raise_failure(self) -> None:
        """On every rank. Where the function has raised, the error has the original as its cause."""
        if self._failure:
            raise InputError(self._failure) from self._error

    def state(self) -> State:
        """In a file, the last row has the answer's figures. A run that goes on needs its own again."""
        return {"terms": list(self._terms.items())[-1:] or self._last}

    def restore(self, state: State, monitor: Monitor) -> None:
        self._terms = {now: terms for now, terms in state["terms"] if list(terms) == self.names}
        self._world.meter.purpose = "saving"  # An unbroken run would not send them again.
        self._settle(monitor)

    @cached_property
    def _blocks(self) -> Blocks:
        return self._problem.variable_blocks()

    def _objective(self, z: np.ndarray) -> float:
        """It takes a pass, and the answer is often the point of the last row."""
        if self._known[0] is None or not np.array_equal(z, self._known[0]):
            self._known = z.copy(), _objective_term(self._problem, self._blocks, z)
        return self._known[1]

    def _own_terms(self, z: np.ndarray, now: int) -> Figures:
        terms = {name: math.nan if name in self._functions else 0.0 for name in self.names[1:]}
        if self._holders and not self._failure:
            try:
                with self._world.sharing_errors():
                    if np.isfinite(z).all():
                        terms |= {name: self._term(name, z, now) for name in self._functions}
            except InputError as error:
                self._failure = str(error)
        return terms

    def _term(self, name: str, z: np.ndarray, now: int) -> float:
        place = f"at round {now:,} on rank {self._world.rank}, the recorded function {name!r}"
        try:
            value = self._functions[name](*self._problem.unflatten(z))
        except Exception as error:
            self._error = error
            raise InputError(f"{place} raised {described(error)}") from None
        try:
            return one_number(value, "its value")
        except FormError as error:
            raise InputError(f"{place} returned no number: {error}") from None

    def _settle(self, monitor: Monitor) -> None:
        monitor.add_figures(dict(zip(self._terms, self._means(list(self._terms.values())), strict=True)))
        self._last, self._terms = self.state()["terms"], {}

    def _means(self, terms: list[Figures]) -> list[Figures]:
        holders = [self._holders.get(name, self._world.size) for name in self.names]
        sums = self._world.reduce(np.reshape([list(row.values()) for row in terms], (-1, len(holders))))
        return [dict(zip(self.names, row, strict=True)) for row in (sums / holders).tolist()]


def _objective_term(problem: Problem, blocks: Blocks, z: np.ndarray) -> float:
    """f_i, with those non-smooth terms that know their value. Psi is the mean over the nodes."""
    if problem.objective is None or not np.isfinite(z).all():
        return math.nan
    value = 0.0
    with np.errstate(all="ignore"):
        for part, entries in (
            (blocks.private, blocks.ownership.private),
            (blocks.shared, blocks.ownership.shared),
        ):
            value += _penalties(part, z[entries])
        return problem.objective_at(z) + value


def _penalties(blocks: Blocks, z: np.ndarray) -> float:
    return sum(block.sign * (block.prox.value(z[block.span]) or 0.0) for block in blocks.nonempty)

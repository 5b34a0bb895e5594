"""Declaring an option once: its default, the values that it takes, its help, and where it applies.

An option is a field of a dataclass, made by `option`. Its flag, its check and its treatment on resuming are
all derived from that line. This module does not import NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import field, fields
from functools import cache
from numbers import Integral, Real
from typing import Any, NamedTuple

from decsp_mpi.errors import InputError

Pair = tuple[float, float]  # One value for x, and one for y.


class Values(NamedTuple):
    """What an option takes: `parse` reads a word of the command line, and `accepts` checks the value."""

    metavar: str | None = None
    parse: Callable[[str], Any] = str
    wanted: str = ""  # ends the sentence "it must be ..."
    accepts: Callable[[Any], bool] = lambda value: True
    action: str = "store"  # as in argparse


class Option(NamedTuple):
    group: str  # its heading in `--help`; empty for an option that only Python has
    values: Values
    help: str
    tags: tuple[str, ...]


def option(group: str, default: Any, values: Values, help: str, *tags: str) -> Any:
    """A dataclass field. A `default` that is a class, such as `dict`, is called for each instance."""
    metadata = {"option": Option(group, values, help, tags)}
    if isinstance(default, type):
        return field(default_factory=default, metadata=metadata)
    return field(default=default, metadata=metadata)


def declared(holder: Any, tag: str = "") -> dict[str, Option]:
    """The options of a dataclass by name: all of them, or those with that tag."""
    return _declared(holder if isinstance(holder, type) else type(holder), tag).copy()


@cache
def _declared(kind: Any, tag: str) -> dict[str, Option]:
    options = {one.name: one.metadata["option"] for one in fields(kind)}
    return {name: one for name, one in options.items() if not tag or tag in one.tags}


def check_values(holder: Any) -> None:
    """A default always passes, even where it is None."""
    for one in fields(holder):
        value = getattr(holder, one.name)
        if value is not one.default and not (values := one.metadata["option"].values).accepts(value):
            raise InputError(f"{flag(one.name)} is {value!r}, but it must be {values.wanted}")


def flag(name: str) -> str:
    """The command line's spelling of a field."""
    return "--" + {"parameters": "set", "source": "data"}.get(name, name.replace("_", "-"))


def as_pair(value: Any) -> Pair:
    x, y = value if isinstance(value, tuple | list) else (value, value)
    return float(x), float(y)


def whole_number(text: str) -> int:
    """Also written as 1e6."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(text) if text.isdigit() else int(float(text))


def number_or_word(text: str) -> float | str:
    try:
        return int(number) if (number := float(text)).is_integer() else number
    except ValueError:
        return text


def number_or_pair(text: str) -> float | Pair:
    x, comma, y = text.partition(",")
    return (float(x), float(y)) if comma else float(x)


def assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    return name.replace("-", "_"), int(number) if (number := float(value)).is_integer() else number


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def one_of(*choices: Any) -> Values:
    metavar = "{" + ",".join(map(str, choices)) + "}"
    return Values(metavar, type(choices[0]), f"one of {', '.join(map(repr, choices))}", choices.__contains__)


def count(least: int = 0, most: float = math.inf, *others: str) -> Values:
    """A whole number, or one of the words in `others`."""

    def accepts(value: Any) -> bool:
        return least <= int(value) <= most if isinstance(value, Integral) else value in others

    span = f", {least} or more" if most == math.inf else f" from {least} to {most:,}"
    wanted = ", or ".join([*others, f"a whole number{span}"])
    return Values("N", number_or_word if others else whole_number, wanted, accepts)


def amount(metavar: str) -> Values:
    return Values(metavar, float, "a number, 0 or more", lambda value: value == 0 or is_positive(value))


def positive_pair(letter: str, most: float = math.inf) -> Values:
    def accepts(value: Any) -> bool:
        pair = value if isinstance(value, tuple | list) else (value, value)
        return len(pair) == 2 and all(is_positive(part, most) for part in pair)

    wanted = f"above 0{' and at most 1' * (most == 1)}, or two such (x and y)"
    return Values(f"{letter}[,{letter}_Y]", number_or_pair, wanted, accepts)


def is_positive(value: Any, most: float = math.inf) -> bool:
    return isinstance(value, Real) and math.isfinite(value) and 0 < float(value) <= most


TEXT, FILE, SWITCH = Values(), Values("FILE"), Values(action="store_true")

"""From declared options to flags, and from parsed flags back to the dataclass that declares them."""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, TypeVar

from decsp_mpi.options import declared, flag

T = TypeVar("T")


def add_flags(parser: argparse.ArgumentParser, holder: type, leaving_out: Iterable[str] = ()) -> None:
    groups = defaultdict(list)
    for name, option in declared(holder).items():
        if option.group and name not in leaving_out:
            groups[option.group].append((name, option))
    for heading, options in groups.items():
        add = parser.add_argument_group(heading).add_argument
        for name, (_, values, help, _) in options:
            action: Any = argparse.BooleanOptionalAction if values.action == "yes_or_no" else values.action
            takes_word = action in ("store", "append", "extend")
            word: dict[str, Any] = {"type": values.parse, "metavar": values.metavar} if takes_word else {}
            add(flag(name), dest=name, action=action, help=help, **word)


def from_flags(holder: type[T], arguments: argparse.Namespace, **replaced: Any) -> T:
    given = {name: getattr(arguments, name, None) for name in declared(holder)} | replaced
    return holder(**{name: value for name, value in given.items() if value is not None})

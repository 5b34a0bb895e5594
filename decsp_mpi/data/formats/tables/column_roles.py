"""Which of a table's columns is the label, which holds the weights, and which are features."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from decsp_mpi.data.formats.tables.grid import DECLARED_WORDS, Heading
from decsp_mpi.data.formats.tables.header import is_unnamed
from decsp_mpi.data.labels import clean, quoted
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Column, Layout
from decsp_mpi.errors import InputError

_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__")


@dataclass(frozen=True)
class Roles:
    """A feature with `categories`, even none, is text whatever it holds. `dropped` has all unused columns."""

    features: tuple[Column, ...]
    label: Column | None
    dropped: tuple[Column, ...]
    weight: Column | None = None
    row_names: tuple[Column, ...] = ()
    chosen_text: tuple[Column, ...] = ()


def training_roles(heading: Heading, options: DataOptions, file: str) -> Roles:
    columns, apart = heading.columns, options.labels is not None
    dropped = [find_column(columns, key, "--drop-columns", file) for key in options.drop_columns]
    text = [find_column(columns, key, "--text-columns", file) for key in options.text_columns]
    label = None if apart else find_column(columns, options.label_column, "--label-column", file)
    weight = find_column(columns, options.weight_column, "--weight-column", file)
    if weight and weight == label:
        raise InputError(f"{file}: {weight} cannot hold both the labels and the weights; choose another")
    row_names = _without(find_row_names(heading), [*dropped, *text, label, weight])
    unused = (*filter(None, dropped), *row_names, *filter(None, [weight]))
    kept = _without(columns, [*unused, label])
    if not (label or apart) and kept:
        label = kept.pop()
    if not kept:
        raise InputError(
            f"{file} has fewer than two columns to use, and training needs a label and a feature; "
            "if the cells were not split, give the --separator"
        )
    if unnamed := [column for column in _without(kept, text) if column.name == ""]:
        positions = ",".join(str(column.position) for column in unnamed[:20])
        raise InputError(
            f"{file}: the header has no name for column {positions}; "
            f"give it one, or leave it out with --drop-columns {positions}"
        )
    worded = {position for position, kind in heading.declared.items() if kind in DECLARED_WORDS}
    worded |= {column.position for column in text if column}
    features = tuple(replace(c, categories=()) if c.position in worded else c for c in kept)
    chosen_text = tuple(replace(c, categories=()) for c in text if c)
    return Roles(features, label, unused, weight, tuple(row_names), chosen_text)


def find_row_names(heading: Heading) -> list[Column]:
    """pandas and R put them first and leave them unnamed. Reading and saving again makes up a name."""
    leading = list(takewhile(lambda column: is_unnamed(column.name), heading.columns))
    return [
        column
        for column in heading.columns
        if column in leading
        or column.position in heading.row_names
        or _SAVED_INDEX.fullmatch(column.name or "")
    ]


def scoring_roles(heading: Heading, trained: Layout, options: DataOptions, file: str) -> Roles:
    """Columns are matched to training's by name where both files have names, and else by order."""
    columns, apart = heading.columns, options.labels is not None
    dropped = [find_column(columns, key, "--drop-columns", file) for key in options.drop_columns]
    label = None if apart else find_column(columns, options.label_column, "--label-column", file)
    used = {column.name for column in (*trained.columns, trained.label) if column}
    row_names = [column for column in find_row_names(heading) if column.name not in used]
    free = _without(columns, [*dropped, *row_names, label])

    if trained.columns and trained.columns[0].name is not None and columns[0].name is not None:
        by_name = _by_name(free)
        if absent := [c.name for c in trained.columns if not _named(by_name, c.name)]:
            raise InputError(f"{file} lacks the columns {quoted(absent)}, which training used; add them")
        found = {c: _named(by_name, c.name) for c in (*trained.columns, trained.label) if c}
    else:
        trained = _as_table(trained, len(free), file)
        found = dict(_by_order(free, trained, not (label or apart), file))

    features = [replace(match, categories=c.categories) for c in trained.columns if (match := found[c])]
    label = label or (trained.label and found.get(trained.label))
    return Roles(tuple(features), label, tuple(_without(free, [*features, label])))


def _as_table(trained: Layout, available: int, file: str) -> Layout:
    if trained.columns:
        return trained
    if available not in (trained.width, trained.width + 1):
        raise _wrong_count(file, available, trained.width)
    columns = tuple(Column(position, None) for position in range(trained.width))
    return replace(trained, columns=columns, label=Column(trained.width, None), dropped=())


def _by_order(
    free: list[Column], trained: Layout, may_have_label: bool, file: str
) -> list[tuple[Column, Column | None]]:
    label = [trained.label] if trained.label and may_have_label else []
    arrangements: list[Sequence[Column]] = [[*label, *trained.dropped], label, trained.dropped, []]
    fitting = {frozenset(extra) for extra in arrangements if len(trained.columns) + len(extra) == len(free)}
    if not fitting:
        raise _wrong_count(file, len(free), len(trained.columns))
    if len(fitting) > 1:
        raise InputError(
            f"{file} has one column more than training's features, which may be the label or the column "
            "that training left out; say which with --label-column or --drop-columns"
        )
    expected = sorted([*trained.columns, *fitting.pop()], key=lambda column: column.position)
    return list(zip(expected, free, strict=True))


def _wrong_count(file: str, available: int, needed: int) -> InputError:
    return InputError(
        f"{file} has {available} columns but training had {needed} columns of features; "
        "give the same columns in the same order, with or without the label"
    )


def _without(columns: Sequence[Column], others: Sequence[Column | None]) -> list[Column]:
    taken = {column.position for column in others if column}
    return [column for column in columns if column.position not in taken]


def _by_name(columns: Sequence[Column]) -> dict[str, Column]:
    named = {column.name: column for column in columns if column.name}
    return {name.casefold(): column for name, column in named.items()} | named


def _named(by_name: dict[str, Column], name: str | None) -> Column | None:
    return by_name.get(name) or by_name.get(name.casefold()) if name else None


def find_column(columns: Sequence[Column], key: str | int | None, flag: str, file: str) -> Column | None:
    if key is None:
        return None
    if isinstance(key, str) and (column := _named(_by_name(columns), clean(key))):
        return column
    count = columns[-1].position + 1
    for column in columns:
        if str(key).strip() in (str(column.position), str(column.position - count)):
            return column
    names = [column.name for column in columns if column.name]
    choices = f"one of {quoted(names, most=20)}, or " if names else ""
    raise InputError(f"{file} has no column {key!r}; give {flag} {choices}a position from 0 to {count - 1}")

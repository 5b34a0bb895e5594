"""Which of a table's columns is the label, which are features, and whether each holds numbers or text."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from decsp_mpi.data import limits
from decsp_mpi.data.labels import clean, quoted
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Column, Layout
from decsp_mpi.errors import InputError


@dataclass(frozen=True)
class Roles:
    """A feature with `categories`, even none, is text whatever it holds."""

    features: tuple[Column, ...]
    label: Column | None
    dropped: tuple[Column, ...]


def training_roles(columns: Sequence[Column], options: DataOptions, file: str) -> Roles:
    dropped = tuple(_find(columns, key, "--drop-columns", file) for key in options.drop_columns)
    text = {_find(columns, key, "--text-columns", file) for key in options.text_columns}
    kept = _without(columns, dropped)
    if len(kept) < 2:
        raise InputError(
            f"{file} has fewer than two columns, and training needs a label and a feature; "
            "if the cells were not split, give the --separator"
        )
    label = kept[-1] if options.label_column is None else _label(columns, options, file)
    features = [replace(c, categories=()) if c in text else c for c in _without(kept, [label])]
    if unnamed := [column for column in features if column.name == ""]:
        raise InputError(
            f"{file}: {unnamed[0]} has no name in the header, so it may be a row index; "
            f"name it, or leave it out with --drop-columns {unnamed[0].position}"
        )
    return Roles(tuple(features), label, dropped)


def scoring_roles(columns: Sequence[Column], trained: Layout, options: DataOptions, file: str) -> Roles:
    """Columns are matched to training's by name where both files have names, and else by order."""
    dropped = [_find(columns, key, "--drop-columns", file) for key in options.drop_columns]
    label = None if options.label_column is None else _label(columns, options, file)
    free = _without(columns, [*dropped, label])

    if trained.columns and trained.columns[0].name is not None and columns[0].name is not None:
        by_name = _by_name(free)
        if absent := [c.name for c in trained.columns if not _named(by_name, c.name)]:
            raise InputError(f"{file} lacks the columns {quoted(absent)}, which training used; add them")
        found = {c: _named(by_name, c.name) for c in (*trained.columns, trained.label) if c}
    else:
        trained = _as_table(trained, len(free), file)
        found = dict(_by_order(free, trained, label is None, file))

    features = [replace(match, categories=c.categories) for c in trained.columns if (match := found[c])]
    label = label or (trained.label and found.get(trained.label))
    return Roles(tuple(features), label, tuple(_without(free, [*features, label])))


def _as_table(trained: Layout, available: int, file: str) -> Layout:
    if trained.columns:
        return trained
    if available not in (trained.width, trained.width + 1):
        raise _wrong_count(file, available, trained.width)
    columns = tuple(Column(position, None) for position in range(trained.width))
    return replace(trained, columns=columns, label=Column(trained.width, None))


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


def _label(columns: Sequence[Column], options: DataOptions, file: str) -> Column:
    assert options.label_column is not None
    return _find(columns, options.label_column, "--label-column", file)


def _find(columns: Sequence[Column], key: str | int, flag: str, file: str) -> Column:
    if isinstance(key, str) and (column := _named(_by_name(columns), clean(key))):
        return column
    count = columns[-1].position + 1
    for column in columns:
        if str(key).strip() in (str(column.position), str(column.position - count)):
            return column
    names = [column.name for column in columns if column.name]
    choices = f"one of {quoted(names, most=20)}, or " if names else ""
    raise InputError(f"{file} has no column {key!r}; give {flag} {choices}a position from 0 to {count - 1}")


@dataclass
class Contents:
    """What one column has held so far. The examples are (place, cell)."""

    column: Column
    number: tuple[str, str] | None = None
    text: tuple[str, str] | None = None
    categories: dict[str, str] = field(default_factory=dict)  # Each one's first place.

    @property
    def key(self) -> str:
        return repr(self.column.name or self.column.position)

    def merge(self, other: Contents) -> Contents:
        both = Contents(
            self.column,
            self.number or other.number,
            self.text or other.text,
            self.categories | other.categories,
        )
        both.check()
        return both

    def check(self) -> None:
        if self.number and self.text:
            hint = " (or give --decimal)" if self.text[1].strip("+-0123456789.,") == "" else ""
            raise InputError(
                f"{self.text[0]}: {self.column} holds the text {quoted(self.text[1:])}, but also numbers "
                f"({quoted(self.number[1:])} in {self.number[0]}); correct the cell{hint}, "
                f"or encode the column as text with --text-columns {self.key}"
            )
        if len(self.categories) > limits.CATEGORIES:
            raise InputError(
                f"{list(self.categories.values())[limits.CATEGORIES]}: {self.column} has more than "
                f"{limits.CATEGORIES:,} different texts, too many to one-hot encode; "
                f"leave it out with --drop-columns {self.key}"
            )

    def check_spellings(self) -> None:
        spelled: dict[str, str] = {}
        for text, place in self.categories.items():
            if (other := spelled.setdefault(text.casefold(), text)) != text:
                raise InputError(
                    f"{place}: {quoted([text, other])} in {self.column} differ only in case; "
                    f"use one spelling, or keep them apart with --text-columns {self.key}"
                )


@dataclass(frozen=True)
class TableExtent:
    file: str
    roles: Roles
    contents: tuple[Contents, ...]

    def merge(self, other: TableExtent) -> TableExtent:
        ours, theirs = (
            [c.name for c in (*side.roles.features, side.roles.label) if c] for side in (self, other)
        )
        if ours != theirs:
            raise InputError(
                f"{self.file} and {other.file} differ in their columns ({len(ours)} and {len(theirs)}) "
                "or in their names; give every shard the same header and columns"
            )
        return replace(self, contents=tuple(map(Contents.merge, self.contents, other.contents)))

    def layout(self, options: DataOptions) -> tuple[Layout, list[str]]:
        for seen in self.contents:
            if seen.column.categories is None:
                seen.check_spellings()
        columns = tuple(
            replace(seen.column, categories=tuple(sorted(seen.categories)) or None) for seen in self.contents
        )
        text = [column for column in columns if column.categories]
        encoded = sum(column.width for column in text)
        if encoded > limits.ONE_HOT_WIDTH:
            raise InputError(
                f"{self.file}: the text columns would give {encoded:,} features, and the limit is "
                f"{limits.ONE_HOT_WIDTH:,}; leave some out with --drop-columns"
            )
        notices = [f"Labels come from {self.roles.label}, the last."] if options.label_column is None else []
        if text:
            counts = ", ".join(f"{column.name or column.position} ({column.width})" for column in text[:20])
            more = ", ..." if len(text) > 20 else ""
            notices.append(f"Text columns are one-hot encoded into {encoded:,} features: {counts}{more}.")
        width = sum(column.width for column in columns)
        return Layout(width, None, columns, self.roles.label, self.roles.dropped), notices

    def match(self, trained: Layout, options: DataOptions) -> tuple[Layout, list[str]]:
        notices = []
        for seen in self.contents:
            if unseen := sorted(seen.categories.keys() - set(seen.column.categories or ())):
                notices.append(
                    f"Training never saw {quoted(unseen)} in {seen.column}; they add nothing to a score."
                )
        known = {column.name for column in trained.dropped}
        if extra := [column.name for column in self.roles.dropped if column.name not in known | {None}]:
            notices.append(f"The columns {quoted(extra)} were not used in training, and are ignored.")
        return replace(trained, columns=self.roles.features), notices

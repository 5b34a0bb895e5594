"""What each column of a table holds, and everything that is wrong with the columns, in one message."""

from __future__ import annotations

import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from decsp_mpi.data import limits
from decsp_mpi.data.formats.tables.cells import has_unit
from decsp_mpi.data.formats.tables.column_roles import Roles
from decsp_mpi.data.formats.tables.grid import Declared
from decsp_mpi.data.labels import matcher, quoted
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Column, Layout
from decsp_mpi.data.row_labels import GAP_REMEDY
from decsp_mpi.errors import InputError

GAP = ""  # The category of an imputed gap.
_FEW_TEXTS = 8  # So few do no harm as categories, whatever they look like.
_MOST_FAULTS = 30

Example = tuple[str, str]  # A place, and the cell there.


@dataclass
class ColumnContents:
    """What one column has held so far. `is_chosen` if the user named it as text, which ends all doubt."""

    column: Column
    is_chosen: bool = False
    declared: Declared | None = None
    number: Example | None = None
    text: Example | None = None
    gap: Example | None = None
    unreadable: str = ""  # The first cell that is neither a number nor a category: its place and fault.
    categories: dict[str, str] = field(default_factory=dict)  # Each one's first place.
    has_words: bool = False  # Whether any text is not a number, in a column that is declared as texts.

    @property
    def is_declared_text(self) -> bool:
        return self.declared is Declared.TEXTS and not self.is_chosen

    @property
    def is_hopeless(self) -> bool:
        """Whether more rows could not change what is wrong."""
        has_too_many = len(self.categories) > limits.CATEGORIES and not self._spells_decimals()
        return bool(self.unreadable or (self.number and self.text)) or has_too_many

    def holds_measurements(self, rows: int) -> bool:
        """Declared texts are categories, unless they are all decimal numbers and too many to be that."""
        return self._spells_decimals() and (
            len(self.categories) > limits.CATEGORIES or self._is_like_an_id(rows)
        )

    def _spells_decimals(self) -> bool:
        return self.is_declared_text and not self.has_words and any("." in text for text in self.categories)

    def _is_like_an_id(self, rows: int) -> bool:
        return 2 * len(self.categories) > rows and len(self.categories) > _FEW_TEXTS

    def merge(self, other: ColumnContents) -> ColumnContents:
        return replace(
            self,
            number=self.number or other.number,
            text=self.text or other.text,
            gap=self.gap or other.gap,
            unreadable=self.unreadable or other.unreadable,
            categories=self.categories | other.categories,
            has_words=self.has_words or other.has_words,
        )

    def fault(self, rows: int) -> str:
        """Why training cannot use the column, gaps aside."""
        column, texts = self.column, list(self.categories)
        as_text = f"encode it as text with --text-columns {column_keys([column])}"
        if self.unreadable:
            return f"{self.unreadable}, or {as_text}"
        if self.holds_measurements(rows):
            return ""
        if self.number and self.text:
            hint = " (or give --decimal)" if self.text[1].strip("+-0123456789.,") == "" else ""
            return (
                f"{self.text[0]}: {column} holds the text {quoted(self.text[1:])}, but also numbers "
                f"({quoted(self.number[1:])} in {self.number[0]}); correct the cell{hint}, or {as_text}"
            )
        is_guessed, is_varied = column.categories is None or self.is_declared_text, 2 * len(texts) > rows
        amounts = [text for text in texts if is_guessed and has_unit(text)]
        if 2 * len(amounts) > len(texts) and len(amounts) > (3 if is_varied else _FEW_TEXTS):
            return (
                f"{self.categories[amounts[0]]}: {column} holds numbers with a unit ({quoted(amounts[:2])}); "
                f"write them without it, all in one unit, or {as_text}"
            )
        if_numbers = "; if they are numbers, store them as such" * (
            self.is_declared_text and not self.has_words
        )
        if len(texts) > limits.CATEGORIES:
            return (
                f"{self.categories[texts[limits.CATEGORIES]]}: {column} has more than {limits.CATEGORIES:,} "
                f"different texts, too many to one-hot encode{if_numbers}"
            )
        if self._is_like_an_id(rows) and not self.is_chosen:
            return (
                f"{self.categories[texts[0]]}: {column} has {len(texts):,} different texts in {rows:,} rows "
                f"({quoted(texts[:2])}), like an identifier, which a model would learn by heart; "
                f"if they are categories, {as_text}{if_numbers}"
            )
        if self.gap and not (self.number or texts):
            return f"{self.gap[0]}: every value in {column} is missing"
        spelled: dict[str, str] = {}
        for text in texts if is_guessed else ():
            if (other := spelled.setdefault(text.casefold(), text)) != text:
                return (
                    f"{self.categories[text]}: {quoted([text, other])} in {column} differ only in case; "
                    f"use one spelling, or {as_text}"
                )
        return ""


def column_keys(columns: Iterable[Column]) -> str:
    """The columns as one word for the shell: by name, unless that would be misread."""

    def key(column: Column) -> str:
        name = column.name or ","
        return name if name.isprintable() and name[0] != "-" and "," not in name else str(column.position)

    return shlex.quote(",".join(map(key, columns)))


@dataclass(frozen=True)
class TableExtent:
    file: str
    roles: Roles
    contents: tuple[ColumnContents, ...]
    rows: int
    missing: str

    def merge(self, other: TableExtent) -> TableExtent:
        ours, theirs = (
            [c.name for c in (*side.roles.features, side.roles.label) if c] for side in (self, other)
        )
        if ours != theirs:
            raise InputError(
                f"{self.file} and {other.file} differ in their columns ({len(ours)} and {len(theirs)}) "
                "or in their names; give every shard the same header and columns"
            )
        contents = tuple(map(ColumnContents.merge, self.contents, other.contents))
        return replace(self, contents=contents, rows=self.rows + other.rows)

    def faults(self, scoring: bool) -> list[str]:
        """A line for each column that cannot be used, and then the options that would settle them all."""
        found = [(seen, seen.unreadable if scoring else seen.fault(self.rows)) for seen in self.contents]
        bad = [seen.column for seen, fault in found if fault]
        lines = [fault for _, fault in found if fault]
        gaps = [(s.column, s.gap) for s, fault in found if s.gap and not fault and self.missing == "refuse"]
        lines += [f"{place}: the value in {column} is missing ({cell!r})" for column, (place, cell) in gaps]
        if len(lines) > _MOST_FAULTS:
            lines[_MOST_FAULTS:] = [f"and {len(lines) - _MOST_FAULTS:,} more columns"]
        if bad and not scoring:
            keys = column_keys(bad)
            lines.append(f"to go on without {'it' if len(bad) == 1 else 'them'}, add --drop-columns {keys}")
            mixed = [seen.column for seen, fault in found if seen.number and seen.text]
            if len(mixed) > 1:
                lines.append(
                    f"to take numbers beside texts as categories, add --text-columns {column_keys(mixed)}"
                )
        if gaps:
            lines.append(GAP_REMEDY)
        return lines

    def layout(self, options: DataOptions) -> tuple[Layout, list[str]]:
        refuse(self.faults(scoring=False))
        columns = tuple(
            replace(seen.column, categories=_categories(seen, self.rows)) for seen in self.contents
        )
        text = [column for column in columns if column.categories]
        encoded = sum(column.width for column in text)
        if encoded > limits.ONE_HOT_WIDTH:
            raise InputError(
                f"{self.file}: the text columns would give {encoded:,} features, and the limit is "
                f"{limits.ONE_HOT_WIDTH:,}; leave some out with --drop-columns"
            )
        notices = [f"The rows' index or names ({column}) are left out." for column in self.roles.row_names]
        if self.roles.label and options.label_column is None:
            notices.append(f"Labels come from {self.roles.label}, the last.")
        if spelt := [s.column.name for s in self.contents if s.holds_measurements(self.rows)]:
            notices.append(f"The texts in {quoted(spelt, most=20)} are read as the numbers that they spell.")
        if text:
            counts = ", ".join(f"{quoted([c.name or c.position])} ({c.width})" for c in text[:20])
            more = ", ..." if len(text) > 20 else ""
            notices.append(f"Text columns are one-hot encoded into {encoded:,} features: {counts}{more}.")
        notices += [
            f"The {c.width:,} texts of {c} have few rows each; if they identify cases, give "
            f"--drop-columns {column_keys([c])}."
            for c in text[:20]
            if c.width > max(2 * _FEW_TEXTS, self.rows / 10)
        ]
        width = sum(column.width for column in columns)
        return Layout(width, None, columns, self.roles.label, self.roles.dropped), notices + self._imputed()

    def match(self, trained: Layout, options: DataOptions) -> tuple[Layout, list[str]]:
        refuse(self.faults(scoring=True))
        notices = self._imputed()
        for seen in self.contents:
            find = matcher(seen.column.categories or ())
            if unseen := sorted(text for text in seen.categories if find(text) is None):
                notices.append(
                    f"Training never saw {quoted(unseen)} in {seen.column}; they add nothing to a score."
                )
        known = {column.name for column in trained.dropped}
        if extra := [column.name for column in self.roles.dropped if column.name not in known | {None}]:
            notices.append(f"The columns {quoted(extra)} were not used in training, and are ignored.")
        return replace(trained, columns=self.roles.features), notices

    def _imputed(self) -> list[str]:
        holed = [seen.column.name or seen.column.position for seen in self.contents if seen.gap]
        return [f"Gaps are imputed in the columns {quoted(holed, most=20)}."] if holed else []


def refuse(faults: list[str]) -> None:
    if len(faults) > 2:
        raise InputError("\n  ".join(["the table cannot be used as it is:", *faults]))
    if faults:
        raise InputError("; ".join(faults))


def _categories(seen: ColumnContents, rows: int) -> tuple[str, ...] | None:
    if not seen.categories or seen.holds_measurements(rows):
        return None
    return tuple(sorted({*seen.categories, GAP} if seen.gap else seen.categories))

"""What the names of a file's arrays say about their roles, and about the rows that they belong to."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.labels import quoted
from decsp_mpi.errors import InputError

_HELD_OUT = re.compile(r"(.*/)?(val|valid|validation|te|tst|test|testing|dev|eval|holdout)[-_]?\d*/?")


@dataclass(frozen=True)
class Role:
    """What an array is for, the `flag` that names it, and its `usual` names."""

    what: str
    flag: str
    usual: tuple[str, ...]

    def is_usual(self, name: str) -> bool:
        return name.rpartition("/")[2].lower() in self.usual

    def subset(self, name: str) -> str | None:
        """Which rows a name speaks of: `val` for `Xval` or `val_x`, and `a/` for `a/X`. None for `A`."""
        group, slash, own = name.strip("/").lower().rpartition("/")
        stem = "|".join(sorted(self.usual, key=len, reverse=True))
        found = re.fullmatch(rf"(?:{stem})[-_. ]?(.*)", own) or re.fullmatch(rf"(.*?)[-_. ]?(?:{stem})", own)
        return group + slash + found[1] if found else None

    def named_for(self, subset: str | None, names: Collection[str]) -> str | None:
        """The one array for those rows, if there is one."""
        found = [name for name in names if subset is not None and self.subset(name) == subset]
        return found[0] if len(found) == 1 else None

    def pick(self, file: DataFile, names: Collection[str], given: object, fitting: list[str]) -> str:
        """The array that is `given`, or has a usual name, or is the only one with a `fitting` shape."""
        if given is not None:
            candidates = [name for name in names if name == str(given).strip("/")]
        else:
            at_top = [name for name in names if name.lower() in self.usual]
            candidates = at_top or list(filter(self.is_usual, fitting)) or fitting
        if len(candidates) == 1:
            return candidates[0]
        problem = (
            f"does not show which array holds the {self.what}" if given is None else f"has no array {given!r}"
        )
        raise InputError(
            f"{file} {problem} (to choose from: {quoted(names, most=20) or 'none'}); "
            f"save the features as X and the labels as y, or give {self.flag}"
        )

    def notices(self, chosen: str, fitting: list[str]) -> list[str]:
        """A sentence on the choice, unless the array has a usual name and no rival."""
        choice = f"The {self.what} are the array {chosen!r}"
        if others := [name for name in fitting if name != chosen]:
            return [f"{choice}; {self.flag} chooses another ({quoted(others, most=20)})."]
        return [] if self.is_usual(chosen) else [f"{choice}."]


FEATURES = Role("features", "--feature-array", ("x", "features", "data"))
LABELS = Role("labels", "--label-column", ("y", "labels", "label", "target", "targets"))
WEIGHTS = Role("weights", "--weight-column", ("w", "weight", "weights", "sample_weight", "row_weights"))


def other_owner(labels: str, features: str, matrices: Collection[str]) -> str | None:
    """In words, the rows that the labels are named for, unless those may be the features'."""
    subset, own = LABELS.subset(labels), FEATURES.subset(features)
    if subset is None or subset == own:
        return None
    if owner := FEATURES.named_for(subset, matrices):
        return repr(owner)
    return "other rows" if own is not None and _HELD_OUT.fullmatch(subset) else None

"""What a user can say about their data. This module does not import NumPy."""

from __future__ import annotations

import codecs
import math
import os
from dataclasses import dataclass

from decsp_mpi.data import limits
from decsp_mpi.errors import InputError

FORMATS = ("libsvm", "csv", "npz", "hdf5")
SCALES = ("standard", "maxabs")
RANK_FIELD = "{rank}"

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class DataOptions:
    """The data flags of the command line, with underscores. `None` leaves the choice to the file."""

    source: str = "synthetic"
    partition: str = "shuffle"
    seed: int = 0
    positive: str | float | None = None
    label_column: str | int | None = None
    scale: str | None = None
    intercept: bool = False
    unit_rows: bool = False
    format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    text_columns: tuple[str | int, ...] = ()
    drop_columns: tuple[str | int, ...] = ()
    index_base: int | None = None
    feature_count: int | None = None
    feature_array: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", os.fspath(self.source))
        object.__setattr__(self, "separator", _SEPARATOR_NAMES.get(self.separator or "", self.separator))
        for field in ("text_columns", "drop_columns"):
            columns = getattr(self, field)
            object.__setattr__(self, field, (columns,) if isinstance(columns, str | int) else tuple(columns))

        dirichlet_alpha(self.partition)
        _check_choice("--scale", self.scale, SCALES)
        _check_choice("--format", self.format, FORMATS)
        _check_choice("--decimal", self.decimal, (".", ","))
        _check_choice("--index-base", self.index_base, (0, 1))
        if self.seed < 0:
            raise InputError(f"--seed is {self.seed}; give a whole number from 0")
        if self.feature_count is not None and not 1 <= self.feature_count <= limits.FEATURES:
            raise InputError(f"--feature-count is {self.feature_count}; give 1 to {limits.FEATURES:,}")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"--separator is {self.separator!r}; give one character, 'tab' or 'space'")
        if self.encoding is not None:
            _check_encoding(self.encoding)


def dirichlet_alpha(partition: str) -> float | None:
    """The ALPHA of `dirichlet:ALPHA`, and None for the other partitions."""
    if partition in ("shuffle", "contiguous", "label"):
        return None
    kind, _, text = partition.partition(":")
    if kind != "dirichlet":
        raise InputError(
            f"--partition is {partition!r}; choose shuffle, contiguous, label or dirichlet:ALPHA"
        )
    try:
        alpha = float(text)
    except ValueError:
        alpha = math.nan
    if not 1e-6 <= alpha <= 1e9:
        raise InputError(f"--partition is {partition!r}; give an ALPHA from 1e-6 to 1e9, as in dirichlet:0.5")
    return alpha


def _check_choice(flag: str, value: object, choices: tuple[object, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{flag} is {value!r}; choose {' or '.join(map(repr, choices))}")


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(codecs.lookup(encoding).name)  # This also refuses codecs such as base64.
    except (LookupError, ValueError):
        raise InputError(f"--encoding is {encoding!r}; give a name such as utf-8 or cp1252") from None

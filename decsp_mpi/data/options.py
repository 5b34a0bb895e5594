"""What a user can say about their data. This module does not import NumPy."""

from __future__ import annotations

import codecs
import math
import os
from dataclasses import dataclass
from functools import partial

from decsp_mpi import options as o
from decsp_mpi.data import limits
from decsp_mpi.data.catalog import NAMED_SETS
from decsp_mpi.errors import InputError
from decsp_mpi.options import SWITCH, TEXT, Values

RANK_FIELD = "{rank}"
READER_VERSION = 2  # It rises when the same file would give other rows, and a result keeps its own.
_TABLES = ("CSV", "workbook", "Parquet", "ARFF")
FILE_KINDS = {"LIBSVM", "array", *_TABLES}  # As tags, they limit an option to those kinds of file.
TRAINING = "training"  # It decides the features, so `predict` takes it from the result.
OWN = "own"  # It may differ between the ranks.
FORMATS = {  # From --format to the kind of file.
    "libsvm": "LIBSVM",
    "csv": "CSV",
    "xlsx": "workbook",
    "parquet": "Parquet",
    "arff": "ARFF",
    **dict.fromkeys(("npy", "npz", "hdf5", "mat"), "array"),
}

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_data = partial(o.option, "data")
_reading = partial(o.option, "reading a file (the format and its details are usually detected)")
_COLUMN = Values("COLUMN")
_COLUMNS = Values("A,B", o.words, action="extend")


@dataclass(frozen=True)
class DataOptions:
    """The data flags of the command line, with underscores. `None` leaves the choice to the file."""

    source: str = _data(
        "synthetic",
        Values("DATA"),
        "a CSV, LIBSVM, .xlsx, Parquet, ARFF, .mat, .npy, .npz or HDF5 file; a file for each node, as "
        f"'shard-{{rank}}.svm'; a set to download ({', '.join(NAMED_SETS)}); "
        "or synthetic[:ROWSxFEATURES] (the default) or synthetic-sido",
        OWN,
    )
    partition: str = _data(
        "shuffle",
        TEXT,
        "how rows go to nodes: shuffle (default), contiguous, label or dirichlet:ALPHA",
        TRAINING,
    )
    seed: int = o.option("", 0, o.count(), "the run's own --seed", OWN)
    positive: str | float | None = _data(
        None, Values("LABEL"), "the label of the class +1 (default: the larger label)"
    )
    label_column: str | int | None = _data(
        None,
        _COLUMN,
        "the column or array with the labels, by name or by position from 0 (default: the last column)",
        *_TABLES,
        "array",
    )
    labels: str | None = _data(None, o.FILE, "read the labels from a file of their own", *FILE_KINDS, OWN)
    missing: str | None = _data(
        None, o.one_of("refuse", "drop", "impute"), "what to do about missing values (default refuse)"
    )
    weight_column: str | int | None = _data(
        None, _COLUMN, "the column or array with the rows' weights", *_TABLES, "array", TRAINING
    )
    class_weight: str | None = _data(
        None, o.one_of("balanced"), "give both classes the same total weight", TRAINING
    )
    scale: str | None = _data(
        None,
        o.one_of("standard", "deviation", "maxabs"),
        "divide each feature by its standard deviation or largest magnitude; standard also centres it",
        TRAINING,
    )
    intercept: bool = _data(False, SWITCH, "append a feature that is always 1", TRAINING)
    unit_rows: bool = o.option("", False, SWITCH, "scale each row to norm 1, as the problem auc does")
    format: str | None = _reading(
        None, o.one_of(*FORMATS), "the file's format; csv stands for any table in text", OWN
    )
    encoding: str | None = _reading(
        None,
        TEXT,
        "the encoding of a text without a byte-order mark (default utf-8)",
        "LIBSVM",
        "CSV",
        "ARFF",
        OWN,
    )
    separator: str | None = _reading(
        None, Values("CHARACTER"), "the character between cells, or the word tab or space", "CSV", OWN
    )
    decimal: str | None = _reading(
        None,
        o.one_of(".", ",")._replace(metavar="MARK"),
        "the decimal mark, '.' or ','",
        "CSV",
        "workbook",
        OWN,
    )
    header: bool | None = _reading(
        None,
        Values(action="yes_or_no"),
        "whether the first row holds the columns' names",
        "CSV",
        "workbook",
        OWN,
    )
    sheet: str | int | None = _reading(
        None,
        Values("SHEET"),
        "a workbook's sheet, by name or by position from 0 (default: the first with a table)",
        "workbook",
        OWN,
    )
    text_columns: tuple[str | int, ...] = _reading(
        (), _COLUMNS, "one-hot encode these columns, whatever they hold", *_TABLES, "array", TRAINING
    )
    drop_columns: tuple[str | int, ...] = _reading((), _COLUMNS, "leave these columns out", *_TABLES, "array")
    index_base: int | None = _reading(
        None, o.one_of(0, 1), "the index of the first feature in a LIBSVM file", "LIBSVM"
    )
    feature_count: int | None = _reading(
        None,
        o.count(1, limits.FEATURES),
        "the number of features, if a LIBSVM file never uses the last ones",
        "LIBSVM",
        TRAINING,
    )
    feature_array: str | None = _reading(
        None, Values("NAME"), "the array with the features, in a file of several", "array", OWN
    )
    reader_version: int = _reading(
        READER_VERSION,
        o.one_of(1, 2),
        "1 reads files as version 0.1.0 did, which ignored declared column types (default 2)",
        TRAINING,
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", os.fspath(self.source))
        if not isinstance(self.labels, str | os.PathLike | None):
            raise InputError("labels must name a file; give labels that are in memory to local_data")
        object.__setattr__(self, "labels", self.labels and os.fspath(self.labels))
        object.__setattr__(self, "separator", _SEPARATOR_NAMES.get(self.separator or "", self.separator))
        for field in ("text_columns", "drop_columns"):
            columns = getattr(self, field)
            object.__setattr__(self, field, (columns,) if isinstance(columns, str | int) else tuple(columns))

        dirichlet_alpha(self.partition)
        o.check_values(self)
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


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(codecs.lookup(encoding).name)  # This also refuses codecs such as base64.
    except (LookupError, ValueError):
        raise InputError(f"--encoding is {encoding!r}; give a name such as utf-8 or cp1252") from None

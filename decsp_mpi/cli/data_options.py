"""The flags that say which data to read, and how."""

from __future__ import annotations

import argparse
from dataclasses import fields

from decsp_mpi.data.catalog import NAMED_SETS
from decsp_mpi.data.options import FORMATS, SCALES, DataOptions


def add_data_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("data")
    group.add_argument(
        "--data",
        default="synthetic",
        help="a LIBSVM, CSV, .npz or HDF5 file; one file a node, as 'shard-{rank}.svm'; a set to download "
        f"({', '.join(NAMED_SETS)}); or synthetic[:ROWSxFEATURES] (the default) or synthetic-sido",
    )
    group.add_argument(
        "--partition",
        default="shuffle",
        help="how rows go to nodes: shuffle (the default), contiguous, label or dirichlet:ALPHA",
    )
    group.add_argument("--positive", metavar="LABEL", help="the class that is +1 (default: the larger label)")
    group.add_argument("--scale", choices=SCALES, help="scale each feature; sparse data stays sparse")
    group.add_argument("--intercept", action="store_true", help="append a feature that is always 1")
    add_reading_options(parser, training=True)


def add_reading_options(parser: argparse.ArgumentParser, training: bool) -> None:
    """The flags that describe a file. Those that decide the features are for training only."""
    group = parser.add_argument_group("reading a file (needed only where the file leaves a doubt)")
    group.add_argument("--format", choices=FORMATS, help="csv stands for any text table")
    group.add_argument("--encoding", help="of a text file without a byte-order mark (default: utf-8)")
    group.add_argument("--separator", metavar="CHARACTER", help="between a table's cells; or tab, or space")
    group.add_argument("--decimal", metavar="MARK", help="a table's decimal mark, '.' or ','")
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether a table starts with column names"
    )
    group.add_argument(
        "--label-column",
        metavar="COLUMN",
        help="a name, or a position from 0 (default: the last); in .npz and HDF5, the array of labels",
    )
    group.add_argument("--feature-array", metavar="NAME", help="the array of features in .npz and HDF5")
    group.add_argument("--index-base", type=int, choices=(0, 1), help="the first feature's LIBSVM index")
    columns = {"--drop-columns": "columns to leave out"}
    if training:
        columns["--text-columns"] = "columns to one-hot encode whatever they hold"
        group.add_argument("--feature-count", type=int, metavar="N", help="of a LIBSVM file that ends early")
    for flag, meaning in columns.items():
        group.add_argument(flag, type=_names, action="extend", metavar="A,B", help=meaning)


def data_options(arguments: argparse.Namespace) -> DataOptions:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(DataOptions)}
    given["source"] = arguments.data
    return DataOptions(**{name: value for name, value in given.items() if value is not None})


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]

"""From `--data` to its reader. Each reader is imported only when it is needed."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path

from decsp_mpi.data.catalog import NAMED_SETS, cached_file
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.survey import Source
from decsp_mpi.data.synthetic import Synthetic, is_synthetic
from decsp_mpi.errors import InputError

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab")
_LIBSVM_SUFFIXES = (".svm", ".libsvm")
_FOREIGN_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"\x93NUMPY": "a single .npy array",
    b"MATLAB": "a MATLAB file",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}
_WHOLE_LIBSVM_ROW = r"\s*[^\s,;]+(?:[ \t]+[0-9]+:[-+.eE0-9]+)+[ \t]*\n"
_TABLE_ROW_START = r"(?m)^[^\S\n]*[^\s#,;|]*(?:[,;|]|[^\s#][^\S\n]+[^\s#])"
_LIBSVM_ROW_START = r"(?m)^[^\S\n]*(?:[^\s#:]+[^\S\n]+)?(?:qid|-?[0-9]+):[^\s:;]*(?:\s|#)"

_TEXT_OPTIONS = ("encoding",)
_FORMAT_OPTIONS = {
    "LIBSVM": (*_TEXT_OPTIONS, "index_base", "feature_count"),
    "table": (
        *_TEXT_OPTIONS,
        "label_column",
        "separator",
        "decimal",
        "header",
        "text_columns",
        "drop_columns",
    ),
    "array": ("label_column", "feature_array"),
}


def open_source(source: str, options: DataOptions, notify: Callable[[str], None]) -> Source:
    """The reader of `source`: generated data, else an existing file, else a named set."""
    if is_synthetic(source):
        refuse_unused(options, "generated", source)
        return Synthetic(source, options.seed)
    path = Path(os.path.expanduser(source))
    if source in NAMED_SETS and not path.is_file():
        path = cached_file(source, notify)
    return open_file(path, options)


def open_file(path: Path, options: DataOptions) -> Source:
    head = _first_bytes(path)
    file_format = options.format or _detect_format(path, head, options)
    if file_format == "libsvm":
        from decsp_mpi.data.libsvm import LibsvmFile

        refuse_unused(options, "LIBSVM", str(path))
        return LibsvmFile(path, options)
    if file_format == "csv":
        from decsp_mpi.data.table import TableFile

        refuse_unused(options, "table", str(path))
        return TableFile(path, options)
    from decsp_mpi.data.archives import ArchiveFile

    refuse_unused(options, "array", str(path))
    return ArchiveFile(path, file_format, options)


def refuse_unused(options: DataOptions, kind: str, name: str) -> None:
    """An option that this kind of data would ignore shows that the user expects something else."""
    for fields in _FORMAT_OPTIONS.values():
        for field in fields:
            if getattr(options, field) not in (None, ()) and field not in _FORMAT_OPTIONS.get(kind, ()):
                flag = "--" + field.replace("_", "-")
                raise InputError(f"{flag} does not apply to {name}, which is {kind} data; leave it out")


def _first_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(
                f"{path} is a folder; give --data a file, or a pattern like 'shard-{{rank}}.svm'"
            )
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device, which cannot be read twice; save it to a file")
        with path.open("rb") as stream:
            return stream.read(8)
    except FileNotFoundError:
        names = ", ".join(["synthetic", "synthetic-sido", *NAMED_SETS])
        raise InputError(f"{path} does not exist; give --data a file, or one of {names}") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}); check the path and its rights"
        ) from error


def _detect_format(path: Path, head: bytes, options: DataOptions) -> str:
    if head.startswith(b"PK\x03\x04"):
        return "npz"
    if head == b"\x89HDF\r\n\x1a\n" or path.suffix.lower() in (".h5", ".hdf5"):
        return "hdf5"
    for signature, description in _FOREIGN_SIGNATURES.items():
        if head.startswith(signature):
            raise InputError(f"{path} is {description}; save the data as CSV, LIBSVM, .npz or HDF5")
    return _text_format(path, options.encoding)


def _text_format(path: Path, encoding: str | None) -> str:
    from decsp_mpi.data.text import text_chunks

    suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix
    if suffix in _LIBSVM_SUFFIXES:
        return "libsvm"
    for _, text in text_chunks(path, encoding, size=1 << 14):
        if suffix in _TABLE_SUFFIXES:
            if re.match(_WHOLE_LIBSVM_ROW, text):
                raise InputError(f"{path} is named as a table but starts like LIBSVM; give its --format")
            break
        if re.search(_LIBSVM_ROW_START, text):
            return "libsvm"
        if re.search(_TABLE_ROW_START, text):
            return "csv"
    return "csv" if suffix in _TABLE_SUFFIXES else "libsvm"

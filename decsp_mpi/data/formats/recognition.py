"""Which format a file has, by its first bytes and then by its name."""

from __future__ import annotations

import importlib
import re
from collections.abc import Collection
from pathlib import Path

from decsp_mpi.data.formats.files import ZIP, DataFile
from decsp_mpi.data.formats.tables.grid import Grid
from decsp_mpi.data.formats.text import text_chunks
from decsp_mpi.data.options import DataOptions
from decsp_mpi.errors import InputError

_SIGNATURES = {
    rb"(.{512})?\x89HDF\r\n\x1a\n": "hdf5",  # MATLAB 7.3 puts a header of its own first.
    rb"MATLAB \d\.\d MAT-file": "mat",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\x93NUMPY": "npy",
}
_SUFFIXES = {".h5": "hdf5", ".hdf5": "hdf5", ".mat": "mat", ".svm": "libsvm", ".libsvm": "libsvm"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab")
_FOREIGN_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    rb"\x80[\x02-\x05]": "a pickle, which is unsafe to load",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "an archive other than zip",
    rb"ARROW1\0": "a Feather file",
    rb"RD[XA]\d\n|X\n\0\0": "a file of R objects",
    rb"SQLite format 3\0": "an SQLite database",
    rb"\$FL[23]@|<stata_dta>": "a file of SPSS or Stata",
    rb"%PDF-": "a PDF document",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML, perhaps saved in place of the data",
    rb'\s*\[?\s*\{\s*"[^"]*"\s*:': "JSON",
    rb"version https://git-lfs": "a Git LFS pointer to data that was not fetched",
}
_GRIDS = {
    "csv": ("delimited", "TextGrid"),
    "xlsx": ("workbook", "SheetGrid"),
    "parquet": ("parquet", "ParquetGrid"),
    "arff": ("arff", "ArffGrid"),
}
_ARFF_START = r"(?i)(?:\s*%.*\n)*\s*@relation\b"
_WHOLE_LIBSVM_ROW = r"\s*[^\s,;]+(?:[ \t]+[0-9]+:[-+.eE0-9]+)+[ \t]*\n"
_TABLE_ROW_START = r"(?m)^[^\S\n]*[^\s#,;|]*(?:[,;|]|[^\s#][^\S\n]+[^\s#])"
_LIBSVM_ROW_START = r"(?m)^[^\S\n]*(?:[^\s#:]+[^\S\n]+)?(?:qid|-?[0-9]+):[^\s:;]*(?:\s|#)"


def recognize(path: Path, stated: str | None, encoding: str | None) -> tuple[DataFile, str]:
    """The file, or the data file in that zip, and its format."""
    _require_regular(path)
    file = DataFile(path)
    while (head := file.head()).startswith(ZIP):
        names = file.zipped_names()
        if "xl/workbook.xml" in names:
            return file, stated or "xlsx"
        if any(name.endswith(".npy") for name in names):
            return file, "npz" if stated == "npy" else stated or "npz"
        if "mimetype" in names or "[Content_Types].xml" in names:
            raise InputError(f"{file} is an office document other than .xlsx; save the sheet as .xlsx or CSV")
        file = file.only_member(names)
    if stated:
        return file, stated
    for signature, file_format in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return file, file_format
    for signature, description in _FOREIGN_SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{file} is {description}; give the data as CSV, .xlsx, Parquet, LIBSVM or .npz")
    if file.suffix in (".xlsx", ".parquet", ".npy", ".npz", ".zip") and b"\0" in head:
        raise InputError(f"{file} does not start as a {file.suffix} file does; copy or save it again")
    return file, _SUFFIXES.get(file.suffix) or _text_format(file, encoding)


def open_grid(file: DataFile, file_format: str, options: DataOptions, known_names: Collection[str]) -> Grid:
    module, name = _GRIDS[file_format]
    kind = getattr(importlib.import_module(f"{__package__}.tables.{module}"), name)
    return kind(file, options, known_names)


def _require_regular(path: Path) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give a file, or a pattern like 'shard-{{rank}}.svm'")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device, which cannot be read twice; save it to a file")
        path.open("rb").close()
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}); check the path and its rights"
        ) from error


def _text_format(file: DataFile, encoding: str | None) -> str:
    is_named_table = file.suffix in _TABLE_SUFFIXES
    for _, text in text_chunks(file, encoding, size=1 << 16):
        if file.suffix == ".arff" or re.match(_ARFF_START, text):
            return "arff"
        if is_named_table:
            if re.match(_WHOLE_LIBSVM_ROW, text):
                raise InputError(f"{file} is named as a table but starts like LIBSVM; give its --format")
            break
        if re.search(_LIBSVM_ROW_START, text):
            return "libsvm"
        if re.search(_TABLE_ROW_START, text):
            return "csv"
    return "csv" if is_named_table else "libsvm"

"""The named arrays of a .npy, .npz, HDF5 or MATLAB file, read a slice at a time. None is unpickled."""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePosixPath
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from decsp_mpi.data.formats.arrays import SparseParts
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.labels import label_name, quoted
from decsp_mpi.errors import InputError

Arrays = dict[str, Any]  # Each has `shape` and `dtype`, and is either `SparseParts` or takes slices of rows.

UNREADABLE = "/#unreadable"  # Ends the name of a text that stands for such an array: its kind, and its shape.

_PLAIN_CLASSES = re.compile(r"|double|single|logical|u?int\d+|char|cell")  # of MATLAB
_BYTES_A_TEXT, _BYTES_A_REFERENCE = 64, 1024  # Estimates, for the time and memory that reading them may take.
_SPARSE_PARTS = {
    "csr": ("data", "indices", "indptr"),
    "csc": ("data", "indices", "indptr"),
    "bsr": ("data", "indices", "indptr"),
    "coo": ("data", "row", "col"),
    "dia": ("data", "offsets"),
}


@dataclass(frozen=True)
class Unreadable:
    """An array of a `kind` that is not supported. It must not be overlooked, since it may hold the labels."""

    kind: str
    shape: tuple[int, ...] = ()  # Empty where it is unknown.
    dtype = np.dtype(object)


@contextmanager
def stored_arrays(file: DataFile, file_format: str, reader_version: int) -> Iterator[Arrays]:
    with ExitStack() as files:
        stream = files.enter_context(file.open() if file_format == "npy" else file.open_anywhere())
        if file_format == "npy":
            name = PurePosixPath(file.member or file.path.name).name.partition(".")[0]
            arrays: Arrays = {name: _NpyArray(stream, file, name)}
        elif file_format == "hdf5":
            arrays = _hdf5_arrays(file, stream, files, reader_version)
        elif file_format == "mat":
            from decsp_mpi.data.formats.matlab import as_npz

            arrays = _npz_arrays(file, files.enter_context(as_npz(file, stream)), files)
        else:
            arrays = _npz_arrays(file, stream, files)
        for name in [name for name in arrays if name.endswith(UNREADABLE)]:
            kind, *shape = read_whole(file, arrays.pop(name)).tolist()
            arrays[name.removesuffix(UNREADABLE)] = Unreadable(kind, tuple(map(int, shape)))
        if reader_version == 1:
            arrays = {name: array for name, array in arrays.items() if not isinstance(array, Unreadable)}
        yield _with_sparse(file, arrays)


def check_size(file: DataFile, array: Any, whole: bool = False) -> None:
    """A few bytes may declare an array of any size."""
    if isinstance(array, SparseParts):
        for part in (array.indptr, array.indices, array.values):
            check_size(file, part)
    elif whole or not (getattr(array, "is_virtual", False) or getattr(array, "external", None)):
        file.check_unpacked(
            math.prod(max(size, 1) for size in array.shape) * max(array.dtype.itemsize, 1), whole
        )


def read_whole(file: DataFile, array: Any) -> np.ndarray:
    check_size(file, array, whole=True)
    return np.asarray(array[()])


def _with_sparse(file: DataFile, arrays: Arrays) -> Arrays:
    """`arrays`, with the parts of each sparse matrix joined under one name."""
    ends = ("indptr", "format")
    prefixes = {name.removesuffix(end) for name in arrays for end in ends if name.endswith(end)}
    for prefix in sorted(prefixes):
        if prefix + "indptr" not in arrays and prefix + "shape" not in arrays:
            continue
        stated = arrays.pop(prefix + "format", None)
        kind = "csr" if stated is None else label_name(read_whole(file, stated).item())
        needed = (*_SPARSE_PARTS.get(kind, ()), "shape")
        if len(needed) == 1 or not all(prefix + part in arrays for part in needed):
            raise InputError(
                f"{file}: a sparse matrix needs {quoted([*_SPARSE_PARTS['csr'], 'shape'])}; "
                "save all four, after .tocsr()"
            )
        *parts, shape = (arrays.pop(prefix + part) for part in needed)
        arrays.pop(prefix + "_is_array", None)
        rows, width = (int(size) for size in np.ravel(read_whole(file, shape)))
        if kind != "csr":
            parts = _as_csr(file, kind, [read_whole(file, part) for part in parts], (rows, width))
        values, indices, indptr = parts
        if indptr.shape != (rows + 1,) or len(values.shape) != 1:
            raise InputError(f"{file}: the sparse matrix is not CSR; save it after .tocsr()")
        arrays[prefix.rstrip("/_") or "X"] = SparseParts(indptr, indices, values, (rows, width))
    return arrays


def _as_csr(file: DataFile, kind: str, parts: list[np.ndarray], shape: tuple[int, int]) -> list[np.ndarray]:
    from scipy import sparse

    file.check_unpacked(8 * shape[0], whole=True)
    given = (parts[0], tuple(parts[1:])) if kind == "coo" else tuple(parts)
    matrix = getattr(sparse, f"{kind}_matrix")(given, shape=shape)
    if hasattr(matrix, "indptr"):  # SciPy's conversions trust the indices.
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("indptr decreases")
    matrix = matrix.tocsr()
    return [matrix.data, matrix.indices, matrix.indptr]


def _hdf5_arrays(file: DataFile, stream: IO[bytes], files: ExitStack, reader_version: int) -> Arrays:
    import h5py

    arrays: Arrays = {}

    def note(name: str, item: Any) -> None:
        if name.startswith("#"):  # MATLAB's own records.
            return
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            arrays[name] = _hdf5_array(item, file, stream, reader_version)
        elif "MATLAB_sparse" in item.attrs:
            shape = np.array([item.attrs["MATLAB_sparse"], len(item["jc"]) - 1], np.int64)
            arrays.update({f"{name}/format": np.array("csc"), f"{name}/shape": shape})
            arrays.update({f"{name}/indices": item["ir"], f"{name}/indptr": item["jc"]})
        elif "shape" in item.attrs and item.attrs.get_id("shape").dtype.kind in "iuf":
            arrays[f"{name}/shape"] = np.asarray(item.attrs["shape"])

    on_disk = getattr(stream, "name", None)  # Only by its name does a file find those that it refers to.
    files.enter_context(h5py.File(on_disk or stream, "r", locking=False)).visititems(note)
    return {name: array for name, array in arrays.items() if not name.endswith(("/ir", "/jc"))}


def _hdf5_array(item: Any, file: DataFile, stream: IO[bytes], reader_version: int) -> Any:
    import h5py

    matlab_class = label_name(item.attrs.get("MATLAB_class", ""))
    try:
        kind = item.dtype
    except TypeError:
        return Unreadable("of an HDF5 type that NumPy lacks", item.shape)
    if h5py.check_ref_dtype(kind) is h5py.Reference:
        return _Texts(item, file, stream, are_cells=True)
    if kind.hasobject:
        is_texts = kind.names or h5py.check_string_dtype(kind)
        return _Texts(item, file, stream) if is_texts else Unreadable("an array of lists", item.shape)
    if reader_version > 1 and not _PLAIN_CLASSES.fullmatch(matlab_class):
        return Unreadable(f"a MATLAB {matlab_class}")
    if reader_version > 1 and matlab_class == "char" and len(item.shape) == 2:
        return _Characters(item)
    return _Transposed(item) if matlab_class else item


def _npz_arrays(file: DataFile, stream: IO[bytes], files: ExitStack) -> Arrays:
    archive = files.enter_context(zipfile.ZipFile(stream))
    names = [name for name in archive.namelist() if name.endswith(".npy") and "__MACOSX" not in name]
    return {name[:-4]: _NpyArray(files.enter_context(archive.open(name)), file, name[:-4]) for name in names}


class _Texts:
    """HDF5 texts of any length. If their heap is damaged, the library reads it for ever."""

    def __init__(self, stored: Any, file: DataFile, stream: IO[bytes], are_cells: bool = False) -> None:
        """MATLAB's cells are references, and are stored by columns."""
        self.shape = stored.shape[::-1] if are_cells else stored.shape
        self.dtype = np.dtype("U1") if are_cells else stored.dtype
        self._name, self._file, self._stream, self._are_cells = stored.name, file, stream, are_cells

    @cached_property
    def _whole(self) -> np.ndarray:
        from decsp_mpi.data.formats.apart import converted

        check_size(self._file, self, whole=True)
        save, each = (_save_cells, _BYTES_A_REFERENCE) if self._are_cells else (_save_texts, _BYTES_A_TEXT)
        size = each * math.prod(self.shape) * len(self.dtype.names or [0])
        with converted(save, self._stream, size, self._name) as saved:
            return np.load(saved, allow_pickle=False)

    def __getitem__(self, rows: slice | tuple[()]) -> np.ndarray:
        return self._whole[rows]


def _save_texts(stream: IO[bytes], output: IO[bytes], name: str) -> None:
    import h5py

    with h5py.File(stream, "r") as file:
        array = np.asarray(file[name][()])
    fields: Any = array.dtype.names
    parts = [np.array(part.tolist()) for part in ([array[field] for field in fields] if fields else [array])]
    if any(part.dtype.hasobject or part.shape != array.shape for part in parts):
        raise NotImplementedError(f"{name} has fields that hold lists")
    np.save(output, np.rec.fromarrays(parts, names=fields) if fields else parts[0], allow_pickle=False)


def _save_cells(stream: IO[bytes], output: IO[bytes], name: str) -> None:
    import h5py

    def spelled(cell: Any) -> str:
        if cell.attrs.get("MATLAB_empty"):
            return ""
        matlab_class = label_name(cell.attrs.get("MATLAB_class", ""))
        if matlab_class == "char" and cell.shape[1:] == (1,):
            return cell[()].astype("<u2").tobytes().decode("utf-16-le", "replace")
        if (
            _PLAIN_CLASSES.fullmatch(matlab_class)
            and getattr(cell, "size", 0) == 1
            and cell.dtype.kind in "iuf"
        ):
            return str(cell[()].item())
        raise NotImplementedError(f"{name} has cells that hold more than a number or a text")

    with h5py.File(stream, "r") as file:
        references = np.asarray(file[name][()]).T
        cells = np.array([spelled(file[reference]) for reference in references.flat], str)
    np.save(output, cells.reshape(references.shape), allow_pickle=False)


class _Characters:
    """MATLAB's matrix of them has a text in each row. If it is one row, each character counts as a text."""

    dtype = np.dtype("U1")

    def __init__(self, stored: Any) -> None:
        self._stored, self._is_one_row = stored, stored.shape[1] == 1
        self.shape = (stored.shape[0 if self._is_one_row else 1],)

    def __getitem__(self, rows: slice | tuple[()]) -> np.ndarray:
        codes = self._stored[rows] if self._is_one_row else _Transposed(self._stored)[rows]
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in codes], str)


class _Transposed:
    """MATLAB stores a matrix by columns."""

    def __init__(self, stored: Any) -> None:
        self._stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype

    def __getitem__(self, rows: slice | tuple[()]) -> np.ndarray:
        return self._stored[(..., rows) if isinstance(rows, slice) else ()].T


class _NpyArray:
    """`numpy.load` would read all of an array in a .npz file to give a slice."""

    def __init__(self, stream: IO[bytes], file: DataFile, name: str) -> None:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        )
        self.shape, self._by_columns, self.dtype = read_header(stream)
        if min(self.shape, default=0) < 0:
            raise ValueError("a negative size")
        self._stream, self._file, self._name, self._start = stream, file, name, stream.tell()
        self._whole: np.ndarray | None = None
        self._last_row = (-1, b"")

    def __getitem__(self, rows: slice | tuple[()]) -> np.ndarray:
        if self.dtype.hasobject:
            raise InputError(
                f"{self._file}: {self._name!r} is pickled, which is unsafe to load; "
                "save it as numbers or as str"
            )
        if self._by_columns or not isinstance(rows, slice):
            if self._whole is None:
                check_size(self._file, self, whole=True)
                self._stream.seek(self._start)
                raw = self._stream.read(self.dtype.itemsize * math.prod(self.shape))
                flat = np.frombuffer(raw, self.dtype)
                self._whole = flat.reshape(self.shape, order="F" if self._by_columns else "C")
            return self._whole[rows]

        start, stop, _ = rows.indices(self.shape[0])
        count = max(0, stop - start)
        row_bytes = self.dtype.itemsize * math.prod(self.shape[1:])
        # Slices of indptr overlap by one, and seeking back would decompress from the beginning.
        overlap = self._last_row[1] if count and self._last_row[0] == start else b""
        self._stream.seek(self._start + start * row_bytes + len(overlap))
        raw = overlap + self._stream.read(count * row_bytes - len(overlap))
        self._last_row = (stop - 1, raw[-row_bytes:])
        return np.frombuffer(raw, self.dtype).reshape(count, *self.shape[1:])

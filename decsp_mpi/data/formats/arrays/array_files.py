"""The named arrays of a .npy, .npz, HDF5 or MATLAB file, read a slice at a time. None is unpickled."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from decsp_mpi.data.formats.arrays.array_source import UNREADABLE, Arrays, SparseParts, Unreadable, check_size
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.labels import label_name, quoted
from decsp_mpi.errors import InputError

_SPARSE_PARTS = {
    "csr": ("data", "indices", "indptr"),
    "csc": ("data", "indices", "indptr"),
    "bsr": ("data", "indices", "indptr"),
    "coo": ("data", "row", "col"),
    "dia": ("data", "offsets"),
}


@contextmanager
def stored_arrays(file: DataFile, file_format: str, reader_version: int) -> Iterator[Arrays]:
    with ExitStack() as files:
        stream = files.enter_context(file.open() if file_format == "npy" else file.open_anywhere())
        if file_format == "npy":
            name = PurePosixPath(file.member or file.path.name).name.partition(".")[0]
            arrays: Arrays = {name: _NpyArray(stream, file, name)}
        elif file_format == "hdf5":
            from decsp_mpi.data.formats.arrays.hdf5 import hdf5_arrays

            arrays = hdf5_arrays(file, stream, files, reader_version)
        elif file_format == "mat":
            from decsp_mpi.data.formats.arrays.matlab import as_npz

            arrays = _npz_arrays(file, files.enter_context(as_npz(file, stream)), files)
        else:
            arrays = _npz_arrays(file, stream, files)
        for name in [name for name in arrays if name.endswith(UNREADABLE)]:
            kind, *shape = read_whole(file, arrays.pop(name)).tolist()
            arrays[name.removesuffix(UNREADABLE)] = Unreadable(kind, tuple(map(int, shape)))
        if reader_version == 1:
            arrays = {name: array for name, array in arrays.items() if not isinstance(array, Unreadable)}
        yield _with_sparse(file, arrays)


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


def _npz_arrays(file: DataFile, stream: IO[bytes], files: ExitStack) -> Arrays:
    archive = files.enter_context(zipfile.ZipFile(stream))
    names = [name for name in archive.namelist() if name.endswith(".npy") and "__MACOSX" not in name]
    return {name[:-4]: _NpyArray(files.enter_context(archive.open(name)), file, name[:-4]) for name in names}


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

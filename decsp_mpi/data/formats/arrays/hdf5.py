"""The arrays of an HDF5 file, which is also what MATLAB writes from version 7.3 on."""

from __future__ import annotations

import math
import re
from contextlib import ExitStack
from functools import cached_property
from typing import IO, Any

import h5py
import numpy as np

from decsp_mpi.data.formats.arrays.array_source import Arrays, Unreadable, check_size
from decsp_mpi.data.formats.arrays.subprocess_reader import converted
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.labels import label_name

_PLAIN_CLASSES = re.compile(r"|double|single|logical|u?int\d+|char|cell")  # of MATLAB
_BYTES_A_TEXT, _BYTES_A_REFERENCE = 64, 1024  # Estimates, for the time and memory that reading them may take.


def hdf5_arrays(file: DataFile, stream: IO[bytes], files: ExitStack, reader_version: int) -> Arrays:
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


class _Texts:
    """HDF5 texts of any length. If their heap is damaged, the library reads it for ever."""

    def __init__(self, stored: Any, file: DataFile, stream: IO[bytes], are_cells: bool = False) -> None:
        """MATLAB's cells are references, and are stored by columns."""
        self.shape = stored.shape[::-1] if are_cells else stored.shape
        self.dtype = np.dtype("U1") if are_cells else stored.dtype
        self._name, self._file, self._stream, self._are_cells = stored.name, file, stream, are_cells

    @cached_property
    def _whole(self) -> np.ndarray:
        check_size(self._file, self, whole=True)
        save, each = (_save_cells, _BYTES_A_REFERENCE) if self._are_cells else (_save_texts, _BYTES_A_TEXT)
        size = each * math.prod(self.shape) * len(self.dtype.names or [0])
        with converted(save, self._stream, size, self._name) as saved:
            return np.load(saved, allow_pickle=False)

    def __getitem__(self, rows: slice | tuple[()]) -> np.ndarray:
        return self._whole[rows]


def _save_texts(stream: IO[bytes], output: IO[bytes], name: str) -> None:
    with h5py.File(stream, "r") as file:
        array = np.asarray(file[name][()])
    fields: Any = array.dtype.names
    parts = [np.array(part.tolist()) for part in ([array[field] for field in fields] if fields else [array])]
    if any(part.dtype.hasobject or part.shape != array.shape for part in parts):
        raise NotImplementedError(f"{name} has fields that hold lists")
    np.save(output, np.rec.fromarrays(parts, names=fields) if fields else parts[0], allow_pickle=False)


def _save_cells(stream: IO[bytes], output: IO[bytes], name: str) -> None:
    def spelled(cell: Any) -> str:
        if cell.attrs.get("MATLAB_empty"):
            return ""
        matlab_class = label_name(cell.attrs.get("MATLAB_class", ""))
        if matlab_class == "char" and cell.shape[1:] == (1,):
            return _decoded(cell[()])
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
        return np.array(list(map(_decoded, codes)), str)


class _Transposed:
    """MATLAB stores a matrix by columns."""

    def __init__(self, stored: Any) -> None:
        self._stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype

    def __getitem__(self, rows: slice | tuple[()]) -> np.ndarray:
        return self._stored[(..., rows) if isinstance(rows, slice) else ()].T


def _decoded(characters: np.ndarray) -> str:
    return characters.astype("<u2").tobytes().decode("utf-16-le", "replace")

"""Files of named arrays, .npz and HDF5, read a slice at a time. Pickled arrays are never loaded."""

from __future__ import annotations

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from decsp_mpi.data.arrays import ArraySource, SparseParts
from decsp_mpi.data.labels import LabelBook, label_name, quoted
from decsp_mpi.data.matrix import Matrix
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Layout
from decsp_mpi.data.survey import Survey
from decsp_mpi.errors import InputError

_FEATURE_NAMES = ("x", "features", "data")
_LABEL_NAMES = ("y", "labels", "label", "target", "targets")
_SPARSE_PARTS = ("indptr", "indices", "data", "shape")


class ArchiveFile:
    def __init__(self, path: Path, file_format: str, options: DataOptions) -> None:
        self._path, self._options = path, options
        self._list_arrays = _npz_arrays if file_format == "npz" else _hdf5_arrays

    def survey(self, labels: LabelBook, trained: Layout | None = None) -> Survey:
        with self._opened(needs_labels=trained is None) as source:
            return source.survey(labels)

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        with self._opened(needs_labels=False) as source:
            yield from source.blocks(layout)

    @contextmanager
    def _opened(self, needs_labels: bool) -> Iterator[ArraySource]:
        try:
            with ExitStack() as files:
                arrays = self._with_sparse(self._list_arrays(self._path, files))
                yield ArraySource(str(self._path), *self._choose(arrays, needs_labels))
        except InputError:
            raise
        except (OSError, EOFError, ValueError, NotImplementedError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{self._path} cannot be read ({error}); copy or save it again") from error

    def _with_sparse(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """`arrays`, with the parts of each sparse matrix joined under one name."""
        for prefix in [name.removesuffix("indptr") for name in arrays if name.endswith("indptr")]:
            if not all(prefix + part in arrays for part in _SPARSE_PARTS):
                raise InputError(
                    f"{self._path}: a sparse matrix needs {quoted(_SPARSE_PARTS)}; save all four"
                )
            indptr, indices, values, shape = (arrays.pop(prefix + part) for part in _SPARSE_PARTS)
            stated = arrays.pop(prefix + "format", None)
            sizes = tuple(int(size) for size in np.ravel(shape[()]))
            is_csr = stated is None or label_name(np.asarray(stated[()]).item()) == "csr"
            if not is_csr or len(sizes) != 2 or indptr.shape != (sizes[0] + 1,) or len(values.shape) != 1:
                raise InputError(f"{self._path}: the sparse matrix is not CSR; save it after .tocsr()")
            arrays[prefix.rstrip("/_") or "X"] = SparseParts(indptr, indices, values, sizes)
        return arrays

    def _choose(self, arrays: dict[str, Any], needs_labels: bool) -> tuple[Any, Any]:
        options = self._options
        matrices = [name for name, array in arrays.items() if len(array.shape) == 2]
        wide = [name for name in matrices if arrays[name].shape[1] > 1] or matrices
        chosen = self._pick(arrays, options.feature_array, _FEATURE_NAMES, wide, "--feature-array")
        features = arrays[chosen]

        shapes = [features.shape[:1], (*features.shape[:1], 1)]
        others = {name: array for name, array in arrays.items() if name != chosen}
        vectors = [name for name, array in others.items() if array.shape in shapes]
        named = options.label_column is not None or any(name.lower() in _LABEL_NAMES for name in others)
        if not (needs_labels or named or vectors):
            return features, None
        return features, others[
            self._pick(others, options.label_column, _LABEL_NAMES, vectors, "--label-column")
        ]

    def _pick(
        self, arrays: dict[str, Any], given: object, usual: tuple[str, ...], fitting: list[str], flag: str
    ) -> str:
        if given is not None:
            candidates = [name for name in arrays if name == str(given).strip("/")]
        else:
            candidates = [name for name in arrays if name.lower() in usual] or fitting
        if len(candidates) == 1:
            return candidates[0]
        what = "features" if flag == "--feature-array" else "labels"
        problem = (
            f"has no array {given!r}" if given is not None else f"does not show which array holds the {what}"
        )
        raise InputError(
            f"{self._path} {problem} (to choose from: {quoted(arrays, most=20) or 'none'}); "
            f"save the features as X and the labels as y, or give {flag}"
        )


def _hdf5_arrays(path: Path, files: ExitStack) -> dict[str, Any]:
    import h5py

    arrays: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            arrays[name] = item
        elif "shape" in item.attrs:
            arrays[f"{name}/shape"] = np.asarray(item.attrs["shape"])

    files.enter_context(h5py.File(path, "r", locking=False)).visititems(note)
    return arrays


def _npz_arrays(path: Path, files: ExitStack) -> dict[str, Any]:
    archive = files.enter_context(zipfile.ZipFile(path))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError(f"{path} is a zip file or a workbook, not .npz; unpack it, or save the sheet as CSV")
    return {
        name.removesuffix(".npy"): _NpyMember(files.enter_context(archive.open(name)), f"{path}: {name}")
        for name in members
    }


class _NpyMember:
    """An array inside a .npz file. `numpy.load` would read all of it to give a slice."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        )
        self.shape, self._by_columns, self.dtype = read_header(stream)
        self._stream, self._name, self._start = stream, name, stream.tell()
        self._whole: np.ndarray | None = None
        self._last_row = (-1, b"")

    def __getitem__(self, rows: slice | tuple[()]) -> np.ndarray:
        if self.dtype.hasobject:
            raise InputError(
                f"{self._name} is pickled, which is unsafe to load; save it as numbers or as str"
            )
        if self._by_columns or not isinstance(rows, slice):
            if self._whole is None:
                self._stream.seek(0)
                self._whole = npy.read_array(self._stream, allow_pickle=False)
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

"""MATLAB files up to version 7, through SciPy. A damaged one can crash its reader, so that runs apart."""

from __future__ import annotations

import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import IO, Any

import numpy as np

from decsp_mpi.data.formats.arrays.array_source import UNREADABLE
from decsp_mpi.data.formats.arrays.subprocess_reader import converted
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.labels import label_name

_HEADER_BYTES = 128
_COMPRESSED = 15  # The type of an element that zlib packed.
_PIECE = 1 << 14


def as_npz(file: DataFile, stream: IO[bytes]) -> AbstractContextManager[IO[bytes]]:
    """The file's arrays as a temporary .npz. A field of a struct is named `struct/field`."""
    size = 0
    for piece in _unpacked_sizes(stream):
        file.check_unpacked(size := size + piece, whole=True)
    return converted(_convert, stream, size)


def _unpacked_sizes(stream: IO[bytes]) -> Iterator[int]:
    """In pieces, so that a limit can stop it early."""
    order = {b"IM": "<", b"MI": ">"}.get(stream.read(_HEADER_BYTES)[-2:])
    while order and len(tag := stream.read(8)) == 8:
        kind, left = struct.unpack(order + "II", tag)
        inflate = zlib.decompressobj().decompress if kind == _COMPRESSED else bytes
        while piece := stream.read(min(left, _PIECE)):
            left -= len(piece)
            yield len(inflate(piece))
    if not order:  # Version 4 has no compression.
        yield stream.seek(0, os.SEEK_END)


def _plain_arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if hasattr(value, "tocsc"):
        matrix = value.tocsc()
        parts = {part: getattr(matrix, part) for part in ("data", "indices", "indptr", "shape", "format")}
        yield from ((f"{name}/{part}", array) for part, array in parts.items())
    elif type(value).__name__ == "MatlabOpaque":  # Such as a categorical, a string or a table.
        texts = [label_name(field) for field in value.item() if isinstance(field, bytes | str)]
        name = texts[0] if name == "None" else name  # SciPy leaves the name in the first field.
        yield name + UNREADABLE, [f"a MATLAB {texts[-1]}"]
    elif type(value) is not np.ndarray:
        return
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _plain_arrays(f"{name}/{field}", value[field].item())
    elif not value.dtype.hasobject:
        yield name, value
    elif all(
        type(cell) is np.ndarray and cell.size <= 1 and cell.dtype.kind in "Uiuf" for cell in value.flat
    ):
        cells = [str(cell.item()) if cell.size else "" for cell in value.flat]
        yield name, np.array(cells, str).reshape(value.shape)
    else:
        yield name + UNREADABLE, ["a MATLAB array of nested cells or structs", *map(str, value.shape)]


def _convert(stream: IO[bytes], output: IO[bytes]) -> None:
    from scipy.io import loadmat

    variables = loadmat(stream).items()
    found = (array for name, value in variables if name[:2] != "__" for array in _plain_arrays(name, value))
    with zipfile.ZipFile(output, "w") as archive:
        for name, array in found:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)

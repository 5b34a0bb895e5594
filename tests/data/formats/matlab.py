"""MATLAB files with what SciPy cannot write: objects, and version 7.3."""

import struct

import h5py
import numpy as np
import scipy.io

_INT8, _UINT32, _INT32, _MATRIX = 1, 6, 5, 14
_OPAQUE_CLASS, _UINT32_CLASS = 17, 13
_OBJECT = np.array([0xDD000000, 2, 1, 1, 1, 1], np.uint32)  # It refers to a table at the file's end.


def save_with_object(path, arrays, name, matlab_class):
    """Version 7, with one more variable, such as a categorical."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(array_class, *parts):
        return element(_MATRIX, element(_UINT32, struct.pack("<II", array_class, 0)) + b"".join(parts))

    shape = element(_INT32, struct.pack("<ii", _OBJECT.size, 1))
    reference = matrix(_UINT32_CLASS, shape, element(_INT8, b""), element(_UINT32, _OBJECT.tobytes()))
    texts = (element(_INT8, text.encode()) for text in (name, "MCOS", matlab_class))
    scipy.io.savemat(path, arrays)
    path.write_bytes(path.read_bytes() + matrix(_OPAQUE_CLASS, *texts, reference))
    return path


def save_73(path, arrays):
    """A list becomes a column of cells, a vector of texts a matrix of characters, and a text an object."""

    def store(group, name, value):
        if isinstance(value, str):
            data, matlab_class = _OBJECT[None], value
        elif isinstance(value, list):
            cells = file.require_group("#refs#")
            refs = [store(cells, f"{name}{i}", np.array([cell])).ref for i, cell in enumerate(value)]
            data, matlab_class = np.array([refs], h5py.ref_dtype), "cell"
        elif value.dtype.kind == "U":
            padded = [text.ljust(max(map(len, value))) for text in value.tolist()]
            data, matlab_class = np.array([list(map(ord, text)) for text in padded], np.uint16).T, "char"
        else:
            data, matlab_class = value.reshape(len(value), -1).T.astype(float), "double"
        stored = group.create_dataset(name, data=data)
        stored.attrs["MATLAB_class"] = np.bytes_(matlab_class)
        return stored

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            store(file, name, value)
    return path

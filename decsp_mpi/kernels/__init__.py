"""The hot loops, twice behind one interface: `compiled` (Cython) and `fallback` (NumPy)."""

from __future__ import annotations

import functools
import importlib
import os
from typing import Any

from decsp_mpi.errors import InputError

_PACKAGES = {"compiled": "compiled", "numpy": "fallback"}


def backend() -> str:
    """`compiled` where it is built, unless DECSP_KERNELS says `numpy`."""
    wanted = os.environ.get("DECSP_KERNELS", "")
    if not wanted:
        return "compiled" if _is_built() else "numpy"
    if wanted not in _PACKAGES:
        raise InputError(f"DECSP_KERNELS is {wanted!r}; set it to 'compiled' or 'numpy', or unset it")
    if wanted == "compiled" and not _is_built():
        raise InputError("the compiled kernels are not built; install a C compiler, then reinstall decsp_mpi")
    return wanted


def load(topic: str, from_backend: str | None = None) -> Any:
    """The module of kernels for `topic`. Both back ends have modules of the same names."""
    return importlib.import_module(f"{__name__}.{_PACKAGES[from_backend or backend()]}.{topic}")


@functools.cache
def _is_built() -> bool:
    try:
        load("codec", "compiled")
    except ImportError:
        return False
    return True

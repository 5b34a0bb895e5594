"""The hot loops, twice behind one interface: `compiled` (Cython) and `fallback` (NumPy)."""

from __future__ import annotations

import functools
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import Kernels

_BUILD_NOTE = "build-failure.txt"  # setup.py leaves it: a line for the reason, and one for what to do
# Without these options pip keeps what is installed, or takes the wheel that it built before.
_REINSTALL = "run `pip install --force-reinstall --no-deps --no-cache-dir .` in the checkout"


class Fallback(NamedTuple):
    reason: str  # It can follow "because".
    remedy: str  # Whole sentences, without the last full stop.


def backend() -> str:
    """`compiled` where it is built, unless DECSP_KERNELS says `numpy`."""
    wanted = os.environ.get("DECSP_KERNELS", "")
    if not wanted:
        return "numpy" if _build_fault() else "compiled"
    if wanted not in ("compiled", "numpy"):
        raise InputError(f"DECSP_KERNELS is {wanted!r}; set it to 'compiled' or 'numpy', or unset it")
    if wanted == "compiled" and (fault := _build_fault()):
        raise InputError(f"DECSP_KERNELS asks for the compiled kernels, but {fault.reason}. {fault.remedy}")
    return wanted


def load(from_backend: str | None = None) -> Kernels:
    return _module_of(from_backend or backend())


@functools.cache
def _module_of(name: str) -> Kernels:
    if name == "compiled":
        from decsp_mpi.kernels import compiled

        return compiled
    from decsp_mpi.kernels import fallback

    return fallback


def why_fallback() -> Fallback | None:
    """Why the NumPy kernels are in use, and how to get the compiled ones. None if those are in use."""
    if backend() == "compiled":
        return None
    return _build_fault() or Fallback("DECSP_KERNELS asks for them", "Unset DECSP_KERNELS")


@functools.cache
def _build_fault() -> Fallback | None:
    """One module that does not load puts all of them out of use."""
    try:
        load("compiled")
    except Exception as error:  # A binary for another NumPy raises ValueError, for one.
        # The second places are for a checkout that shadows the installed package.
        for folder in (Path(__file__).parent, *(Path(entry, *__name__.split(".")) for entry in sys.path)):
            with suppress(OSError, ValueError):
                reason, action = (folder / _BUILD_NOTE).read_text().splitlines()
                return Fallback(reason, f"{action}. Then {_REINSTALL}")
        if isinstance(error, ModuleNotFoundError):
            return Fallback(f"{error.name} is not built for this Python", f"With a C compiler, {_REINSTALL}")
        cause = str(error).partition("\n")[0]
        return Fallback(f"the compiled ones do not load ({cause})", f"To build them anew, {_REINSTALL}")
    return None

"""Finding a user's own problem, method or compressor."""

from __future__ import annotations

import importlib
import os
import sys
from typing import Any

from decsp_mpi.errors import InputError


def load_object(option: str, specification: str) -> Any:
    """The object that `module:name` or `path/to/file.py:name` stands for."""
    place, _, name = specification.rpartition(":")
    if not (place and name):
        raise InputError(
            f"{option} {specification} is not built in. Name your own as module:name or file.py:name"
        )
    folder, module_name = os.path.split(place.removesuffix(".py"))
    if (folder := os.path.abspath(folder)) not in sys.path:
        sys.path.insert(0, folder)
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(f"{option} {specification}: {error}. Looked in {folder} and on PYTHONPATH") from None
    if not hasattr(module, name):
        raise InputError(f"{option} {specification}: {module.__file__} has no {name!r}")
    return getattr(module, name)

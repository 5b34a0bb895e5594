"""Finding a user's own problem, method, compressor or recorded figure."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
from typing import Any

from decsp_mpi.errors import InputError, described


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
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{option} {specification}: importing it raised {described(error)}") from None
    if not hasattr(module, name):
        raise InputError(f"{option} {specification}: {module.__file__} has no {name!r}")
    return getattr(module, name)


def add_record_flag(parser: argparse.ArgumentParser) -> None:
    help = "record this function of x and y in the trace, under its name; may be repeated"
    parser.add_argument("--record", action="append", default=[], metavar="MODULE:FUNCTION", help=help)


def load_recorded(specifications: list[str]) -> dict[str, Any]:
    from decsp_mpi.engine.recorder import require_functions

    record = {one.rpartition(":")[2]: load_object("--record", one) for one in specifications}
    if len(record) < len(set(specifications)):
        raise InputError("two functions of --record have the same name; rename one")
    require_functions(record)
    return record

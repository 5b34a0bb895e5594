"""Pickling what passes between `launch` and its ranks. No pickle outlives that call."""

from __future__ import annotations

import importlib
import io
import marshal
import pickle
import sys
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from decsp_mpi.errors import InputError

_FUNCTION_PARTS = ("__defaults__", "__kwdefaults__", "__dict__", "__qualname__", "__module__", "__doc__")


def pack(value: object, what: str) -> bytes:
    """Bytes for `pickle.loads` in a process that has never run the caller's script or cells."""
    buffer = io.BytesIO()
    try:
        pickler, remedy = _cloudpickler(buffer), ""
    except ImportError:
        pickler = _FunctionPickler(buffer)
        remedy = ". More can be sent with the extra `notebook`: run `pip install cloudpickle`"
    try:
        pickler.dump(value)
    except Exception as error:
        raise InputError(
            f"{what} cannot be sent to another process ({error}). Open files, locks and communicators "
            f"must be made on the rank that uses them{remedy}"
        ) from error
    return buffer.getvalue()


def _cloudpickler(file: io.BytesIO) -> pickle.Pickler:
    from cloudpickle import Pickler

    class KeepingFileNames(Pickler):  # Some releases drop them from code, and a traceback then has no lines.
        def reducer_override(self, value: Any) -> Any:
            return _reduce_code(value) if isinstance(value, CodeType) else super().reducer_override(value)

    return KeepingFileNames(file, pickle.HIGHEST_PROTOCOL)


class _FunctionPickler(pickle.Pickler):
    """Sends a script's functions as code, with the globals that they name, so a script needs no extra.

    Running the script again on each rank would repeat its side effects, and miss what it has changed since.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._scopes: dict[int, dict[str, Any]] = {}  # Functions that share their globals go on doing so.

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return importlib.import_module, (value.__name__,)
        if isinstance(value, CodeType):
            return _reduce_code(value)
        if isinstance(value, CellType):
            return _new_cell, (), (None, {"cell_contents": value.cell_contents})
        if isinstance(value, FunctionType) and not _is_importable(value):
            return self._reduce_function(value)
        if callable(value) and getattr(value, "__module__", "") == "__main__":
            raise pickle.PicklingError(f"{value!r} is defined in a script or a cell, and is no function")
        return NotImplemented

    def _reduce_function(self, function: FunctionType) -> tuple[Any, ...]:
        home, names = function.__globals__, set(_names_in(function.__code__))
        about: dict[str, Any] = {name: home[name] for name in ("__name__", "__package__") if name in home}
        scope = self._scopes.setdefault(id(home), about)
        used = {name: home[name] for name in names & home.keys()}
        # After `import a.b`, the code names only `a`.
        reached = [*used.values(), *(cell.cell_contents for cell in function.__closure__ or ())]
        packages = tuple(f"{value.__name__}." for value in reached if isinstance(value, ModuleType))
        submodules = [
            module
            for name, module in list(sys.modules.items())
            if name.startswith(packages) and name.rpartition(".")[2] in names
        ]
        parts = {name: getattr(function, name) for name in _FUNCTION_PARTS}
        # The globals follow the function, because they may refer back to it.
        arguments = function.__code__, scope, function.__closure__
        return _new_function, arguments, (used, parts, submodules), None, None, _fill_function


def _reduce_code(code: CodeType) -> tuple[Any, ...]:
    return marshal.loads, (marshal.dumps(code),)


def _is_importable(function: FunctionType) -> bool:
    found: Any = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is function and function.__module__ != "__main__"


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _new_cell() -> CellType:
    return CellType()


def _new_function(code: CodeType, scope: dict[str, Any], closure: Any) -> FunctionType:
    scope.setdefault("__builtins__", __builtins__)
    return FunctionType(code, scope, closure=closure)


def _fill_function(function: FunctionType, state: tuple[dict[str, Any], dict[str, Any], object]) -> None:
    used, parts, _ = state
    function.__globals__.update(used)
    for name, value in parts.items():
        setattr(function, name, value)

"""The program that each rank of a `launch` runs, and the files in which it talks with the caller."""

from __future__ import annotations

import linecache
import os
import pickle
import sys
import threading
import traceback
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from decsp_mpi.errors import InputError
from decsp_mpi.network.faults import abort, ulfm
from decsp_mpi.network.launching import supervisor
from decsp_mpi.network.launching.mpi_init import launched, start_mpi
from decsp_mpi.network.launching.pickling import pack

IMPORT_PATH, SURROUNDINGS, CALL, VALUE, FAILURE = "path", "surroundings", "call", "value", "failure"
STREAMS = ("stdout", "stderr")  # Named pipes, which keep the ranks' output apart from the launcher's.
MARK = "DECSP_LAUNCHED"  # in the environment of a rank

# The package itself may be importable only through the caller's `sys.path`.
PROGRAM = (
    "import os, sys; "
    f"sys.path[:] = os.fsdecode(open(sys.argv[1] + '/{IMPORT_PATH}', 'rb').read()).split(chr(0)); "
    f"from {__name__} import serve; serve(sys.argv[1])"
)


def serve(folder_name: str) -> None:
    folder, own = Path(folder_name), launched()[1]
    supervisor.report_for_work(folder, own)
    for name in STREAMS:
        stream, pipe = getattr(sys, name), os.open(folder / name, os.O_WRONLY)
        os.dup2(pipe, stream.fileno())
        os.close(pipe)
        # Whole lines, so that those of two ranks do not mix.
        stream.reconfigure(encoding="utf-8", line_buffering=True, write_through=False)
    abort.report_failures_to(partial(_fail, folder))
    try:
        sys.argv, cells = pickle.loads((folder / SURROUNDINGS).read_bytes())
        linecache.cache.update(cells)
        start_mpi()
        function, arguments = _read_call(folder)
        value = function(*arguments)
        if supervisor.is_lowest_alive(folder, own):
            _publish(folder / VALUE, pack(value, "the function's value"))
        ulfm.flush_output()
        supervisor.sign_off(folder, own)
    except BaseException as error:
        _fail(folder, error)


def _read_call(folder: Path) -> Any:
    try:
        with (folder / CALL).open("rb") as file:
            return pickle.load(file)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"a rank cannot load the function or its arguments ({error}). What comes from a module must be "
            "in that module's file, and on `sys.path`"
        ) from error


def _fail(folder: Path, error: BaseException) -> NoReturn:
    """Leave the error for the caller, who then ends the job."""
    try:
        # MPICH 4.1 refuses to free a communicator with a message under way, which would hide the real error.
        while type(error).__module__ == "mpi4py.MPI" and error.__context__ is not None:
            error = error.__context__
        rank = launched()[1]
        report = f"on rank {rank}\n{''.join(traceback.format_exception(error)).rstrip()}"
        summary = f"rank {rank} raised {''.join(traceback.format_exception_only(error)).strip()}"
        packed = b""
        if isinstance(error, SystemExit):  # As it is, it would end the caller without a word.
            summary = f"rank {rank} called sys.exit({error.code!r}). Return from the function instead"
        elif isinstance(error, Exception):
            with suppress(InputError):
                packed = pack(error, "the exception")
        ulfm.flush_output()
        _publish(folder / FAILURE, pickle.dumps((packed, summary, report)))
        threading.Event().wait()
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)


def _publish(path: Path, content: bytes) -> None:
    """The file appears whole, and the first rank to write it keeps it."""
    own = path.with_suffix(f".{os.getpid()}")
    own.write_bytes(content)
    if not path.exists():
        own.replace(path)

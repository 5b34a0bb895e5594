"""How a rank that fails ends its job, so that the other ranks do not wait for it for ever."""

from __future__ import annotations

import atexit
import builtins
import faulthandler
import functools
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from decsp_mpi.network.launcher import launched
from decsp_mpi.network.tolerance import interrupt_job

_SECONDS_FOR_THE_OTHERS = 5.0


@dataclass
class _Process:
    report: Callable[[BaseException], NoReturn] | None = None
    status: object = None  # what `sys.exit` has ended the program with
    leaves_with_all: bool = False


_this = _Process()


def prepare_abort(error: BaseException) -> None:
    """Save what an abort would lose. Under `launch` it does not return: the caller ends the job."""
    flush_output()
    if _this.report is not None:
        _this.report(error)


def report_failures_to(report: Callable[[BaseException], NoReturn]) -> None:
    """`report` takes the place of an abort."""
    _this.report = report


def promise_common_status() -> None:
    """All ranks will exit together, so a status other than 0 leaves none waiting."""
    _this.leaves_with_all = True


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()


def guard_exit() -> None:
    """Make a script's failure on this rank end the job. It neither starts MPI nor sets `sys.excepthook`."""
    atexit.register(_leave)
    if launched()[0] > 1:
        for home, name in ((sys, "exit"), (builtins, "exit"), (builtins, "quit")):
            if hasattr(home, name):
                setattr(home, name, _noting_status(getattr(home, name)))


def _leave() -> None:
    """Finalizing MPI waits for all ranks. If they do not come, leave without it: the launcher then acts."""
    mpi = sys.modules.get("mpi4py.MPI")
    raised = hasattr(sys, "last_value") and not hasattr(sys, "ps1")  # Python sets it before any hook runs.
    if not (raised or (_this.status not in (None, 0) and not _this.leaves_with_all)):
        return
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        flush_output()
        interrupt_job(mpi)
        with open(os.devnull, "w") as nowhere:
            if mpi.get_vendor()[0] != "Open MPI" and not _all_are_leaving(mpi):
                # After a plain exit, MPICH's launcher now and then reports 0 (MPICH issue 7057).
                mpi.COMM_WORLD.Abort(_this.status if isinstance(_this.status, int) and _this.status else 1)
            # The one timer that needs neither a new Python thread nor the interpreter's lock.
            faulthandler.dump_traceback_later(_SECONDS_FOR_THE_OTHERS, exit=True, file=nowhere)
            mpi.Finalize()
            faulthandler.cancel_dump_traceback_later()


def _all_are_leaving(mpi: Any) -> bool:
    """MPICH 4.1 finalizes without waiting, and its launcher then lets the other ranks wait for ever."""
    barrier, deadline = mpi.COMM_WORLD.Ibarrier(), time.monotonic() + _SECONDS_FOR_THE_OTHERS
    while not (is_done := barrier.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return is_done


class _Exit(SystemExit):
    """Python shows an exit's status to no hook. But it reads `code`, from no frame, if nobody catches it."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "code" and sys._getframe().f_back is None:
            _this.status = value
        return value


def _noting_status(leave: Callable[..., NoReturn]) -> Callable[..., NoReturn]:
    @functools.wraps(leave)
    def noting(*args: Any, **kwargs: Any) -> NoReturn:
        try:
            leave(*args, **kwargs)
        except SystemExit as request:
            if threading.current_thread() is not threading.main_thread():
                raise
            raise _Exit(request.code) from request.__context__

    return noting

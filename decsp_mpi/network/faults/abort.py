"""How a rank that fails ends its job, so that the other ranks do not wait for it for ever."""

from __future__ import annotations

import atexit
import builtins
import faulthandler
import functools
import math
import os
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from decsp_mpi.network.faults import absent_ranks, ulfm
from decsp_mpi.network.faults.group import Group
from decsp_mpi.network.launching.mpi_init import launched

_SECONDS_FOR_THE_OTHERS = 5.0


@dataclass
class _Process:
    report: Callable[[BaseException], NoReturn] | None = None
    status: object = None  # what `sys.exit` has ended the program with
    status_is_deliberate: bool = False
    finalize_hook: int | None = None  # the key of an attribute of `COMM_SELF`

    @property
    def failing_status(self) -> int:
        return self.status if isinstance(self.status, int) and self.status else 1


_this = _Process()


def abort_job(group: Group, error: BaseException) -> None:
    """End the job with this rank's traceback. A lone rank returns, so that its caller can raise."""
    if group.size > 1:
        ulfm.flush_output()
        if _this.report is not None:
            _this.report(error)  # Under `launch`, the caller ends the job.
        who, report = group.members[group.rank], "".join(traceback.format_exception(error))
        print(f"Rank {who} failed, which ends the job.\n{report}", file=sys.stderr, flush=True)
        if group.is_tolerant:
            group.fail()
        group.comm.Abort(1)


def report_failures_to(report: Callable[[BaseException], NoReturn]) -> None:
    """`report` takes the place of an abort."""
    _this.report = report


def take_status_as_deliberate() -> None:
    """From now on, an exit with a number ends the job only if a rank waits for this one in a call of ours."""
    _this.status_is_deliberate = True


def listen_before_finalizing(mpi: Any) -> None:
    """MPI deletes the attributes of `COMM_SELF` first of all, so this works if the user finalizes, too."""
    if _this.finalize_hook is None:
        _this.finalize_hook = mpi.Comm.Create_keyval(delete_fn=lambda *_: _end_job_if_awaited(mpi))
        mpi.COMM_SELF.Set_attr(_this.finalize_hook, True)


def guard_exit() -> None:
    """Make a script's failure on this rank end the job. It neither starts MPI nor sets `sys.excepthook`."""
    atexit.register(_leave)
    if launched()[0] > 1:
        for home, name in ((sys, "exit"), (builtins, "exit"), (builtins, "quit")):
            if hasattr(home, name):
                setattr(home, name, _noting_status(getattr(home, name)))


def _leave() -> None:
    mpi = sys.modules.get("mpi4py.MPI")
    if not (mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1):
        return
    raised = hasattr(sys, "last_value") and not hasattr(sys, "ps1")  # Python sets it before any hook runs.
    is_deliberate = _this.status_is_deliberate and isinstance(_this.status, int)
    if raised or not (_this.status in (None, 0) or is_deliberate):
        _leave_after_failure(mpi)
    elif _this.finalize_hook is not None:  # mpi4py finalizes only when Python can run no more.
        mpi.COMM_SELF.Delete_attr(_this.finalize_hook)


def _leave_after_failure(mpi: Any) -> None:
    """Finalizing MPI waits for all ranks. If they do not come, leave without it: the launcher then acts."""
    ulfm.flush_output()
    _interrupt_job(mpi)
    with open(os.devnull, "w") as nowhere:
        # MPICH 4.1 finalizes without waiting, and its launcher then lets the other ranks wait for ever.
        is_open_mpi = mpi.get_vendor()[0] == "Open MPI"
        if not (is_open_mpi or absent_ranks.all_are_leaving(mpi, _SECONDS_FOR_THE_OTHERS)):
            # After a plain exit, MPICH's launcher now and then reports 0 (MPICH issue 7057).
            ulfm.abort_with_status(mpi, _this.failing_status)
        # The one timer that needs neither a new Python thread nor the interpreter's lock.
        faulthandler.dump_traceback_later(_SECONDS_FOR_THE_OTHERS, exit=True, file=nowhere)
        mpi.Finalize()
        faulthandler.cancel_dump_traceback_later()


def _end_job_if_awaited(mpi: Any) -> None:
    ulfm.flush_output()
    # `python -m mpi4py` may be about to abort the job, and must get its turn.
    seconds = _SECONDS_FOR_THE_OTHERS if "mpi4py.run" in sys.modules else math.inf
    if (waiting := absent_ranks.find_waiting_rank(mpi, seconds)) is None:
        return
    status = f" with status {_this.status}" if isinstance(_this.status, int) else ""
    print(
        f"Rank {mpi.COMM_WORLD.rank} has ended{status} while rank {waiting} waits for it, which ends the "
        "job. Every rank has to call solve, load_data and local_data alike.",
        file=sys.stderr,
        flush=True,
    )
    if ulfm.is_on(mpi):
        _interrupt_job(mpi)
        ulfm.leave_job(mpi)
    ulfm.abort_with_status(mpi, _this.failing_status)


def _interrupt_job(mpi: Any) -> None:
    if ulfm.is_on(mpi):
        absent_ranks.revoke_channels()
        ulfm.interrupt_job(mpi)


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

"""Which ranks of a `launch` have died. Its mpirun has fault tolerance, and so leaves that to the caller.

Each rank locks a file in the job's folder, and removes it when its function has returned. The system lifts
the lock of a process that dies. Only a parent learns why, so each rank runs in a fork of mpirun's child.
"""

from __future__ import annotations

import fcntl
import os
import resource
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

_AT_WORK, _CAUSE, _ALLOWED = "at-work-", "cause-", "deaths-allowed"
_SECONDS_FOR_A_CAUSE = 2.0  # The parent writes it just after the lock is lifted, unless it has died too.
_folders: list[Path] = []  # that of this process, if it is such a rank


def report_for_work(folder: Path, rank: int) -> None:
    if child := os.fork():
        _record_cause(child, folder / f"{_CAUSE}{rank}")
    unlocked = folder / f"new-{rank}"
    fcntl.lockf(os.open(unlocked, os.O_CREAT | os.O_WRONLY, 0o600), fcntl.LOCK_EX)
    unlocked.replace(folder / f"{_AT_WORK}{rank}")
    _folders.append(folder)


def sign_off(folder: Path, rank: int) -> None:
    (folder / f"{_AT_WORK}{rank}").unlink()


def allow_deaths() -> None:
    """From now on, a rank's death does not end the job."""
    for folder in _folders:
        (folder / _ALLOWED).touch()


def is_lowest_alive(folder: Path, rank: int) -> bool:
    return all(_has_died(folder / f"{_AT_WORK}{lower}") for lower in range(rank))


def has_fatal_death(folder: Path) -> bool:
    return not (folder / _ALLOWED).exists() and any(map(_has_died, folder.glob(f"{_AT_WORK}*")))


def describe_first_death(folder: Path) -> str:
    """Such as `rank 1 exited with status 3`, or nothing. The launcher may have ended others since."""
    dead = [path.name.removeprefix(_AT_WORK) for path in folder.glob(f"{_AT_WORK}*") if _has_died(path)]
    deadline = time.monotonic() + _SECONDS_FOR_A_CAUSE
    while dead and time.monotonic() < deadline:
        if causes := [path for rank in dead if (path := folder / f"{_CAUSE}{rank}").exists()]:
            first = min(causes, key=lambda path: path.stat().st_mtime_ns)
            return f"rank {first.name.removeprefix(_CAUSE)} {first.read_text()}"
        time.sleep(0.01)
    return f"rank {dead[0]} was killed" if dead else ""


def _record_cause(child: int, path: Path) -> NoReturn:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)  # The launcher sends them to the child as well.
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    with suppress(OSError):
        path.with_suffix(".partial").write_text(_cause(status))
        path.with_suffix(".partial").replace(path)
    if status < 0:  # mpirun tells the other ranks of a death only if it came by a signal.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # The child's core is the one that matters.
        with suppress(OSError):
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(abs(status))


def _cause(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    name = {known.value: known.name for known in signal.Signals}.get(-status, f"signal {-status}")
    hint = "; the system does that when memory runs out" if name == "SIGKILL" else ""
    return f"crashed or was killed, with {name} ({signal.strsignal(-status)}{hint})"


def _has_died(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return path.exists()  # It may have signed off and left since the file was opened.
    return False

"""Supervising the processes of a `launch`: which ranks have died and why, and that none outlives the call.

As `python supervisor.py FOLDER SEGMENTS LOG STATUS COMMAND...` it runs the command, and keeps its output and
its exit status in those two files. When the caller closes our input or dies, it ends all that the command has
started and removes the two folders. It imports nothing of the package, so that it starts at once.

A fault-tolerant mpirun reports no death. So each rank locks a file, which the system unlocks if it dies, and
removes it when its function has returned. Only a parent learns the cause, so each rank runs in a fork.
"""

from __future__ import annotations

import ctypes
import fcntl
import os
import resource
import select
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

_SECONDS_TO_END = 0.2 if sys.platform == "linux" else 10.0  # Elsewhere only the launcher can find the ranks.
_SET_CHILD_SUBREAPER = 36
_AT_WORK, _CAUSE, _ALLOWED = "at-work-", "cause-", "deaths-allowed"
_SECONDS_FOR_A_CAUSE = 2.0  # The parent writes it just after the lock is lifted, unless it has died too.
_folders: list[Path] = []  # that of this process, if it is such a rank


def supervise(folder: str, segments: str, log: str, status: str, *command: str) -> None:
    caller, dismissed = os.getppid(), []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: dismissed.append(True))

    def is_needed() -> bool:
        # A fork of the caller may hold the pipe open after the caller's death.
        return not (select.select([0], [], [], 0.01)[0] or dismissed or os.getppid() != caller)

    if sys.platform == "linux":  # Orphaned ranks, and whatever they have started, become our children.
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    try:
        with open(log, "wb") as file:
            job = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
        while job.poll() is None and is_needed():
            pass
        job.terminate()
        with suppress(subprocess.TimeoutExpired):
            job.wait(_SECONDS_TO_END)
        job.kill()
        Path(f"{status}.partial").write_text(str(job.wait()))
        os.replace(f"{status}.partial", status)
        while is_needed():
            pass
    finally:
        while children := _children():
            for child in children:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
        for path in (segments, folder):
            shutil.rmtree(path, ignore_errors=True)


def _children() -> list[int]:
    found = []
    for file in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            if int((file / "stat").read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(file.name))
    return found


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


if __name__ == "__main__":
    supervise(*sys.argv[1:])

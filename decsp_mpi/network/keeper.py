"""The process between `launch` and mpirun: `python keeper.py FOLDER SEGMENTS LOG STATUS COMMAND...`.

It runs the command, with its output in the file LOG, and writes its exit status to the file STATUS. When the
caller closes our input, or dies in any way, it ends all that the command has started and removes the two
folders. It imports nothing of the package, so that it starts at once.
"""

from __future__ import annotations

import ctypes
import os
import select
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

_SECONDS_TO_END = 0.2 if sys.platform == "linux" else 10.0  # Elsewhere only the launcher can find the ranks.
_SET_CHILD_SUBREAPER = 36


def keep(folder: str, segments: str, log: str, status: str, *command: str) -> None:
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


if __name__ == "__main__":
    keep(*sys.argv[1:])

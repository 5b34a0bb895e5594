"""Which ranks of a `launch` have died. Its mpirun has fault tolerance, and so leaves that to the caller.

Each rank locks a file in the job's folder, and removes it when its function has returned. The system lifts
the lock of a process that dies.
"""

from __future__ import annotations

import fcntl
import os
from contextlib import suppress
from pathlib import Path

_AT_WORK, _ALLOWED = "at-work-", "deaths-allowed"
_folders: list[Path] = []  # that of this process, if it is such a rank


def report_for_work(folder: Path, rank: int) -> None:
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


def _has_died(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return path.exists()  # It may have signed off and left since the file was opened.
    return False

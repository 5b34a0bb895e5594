"""The result file on disk: claimed early, and only ever replaced whole."""

from __future__ import annotations

import errno
import fcntl
import glob
import io
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from decsp_mpi.errors import InputError

_SECONDS_FOR_A_DYING_JOB = 5.0  # The ranks of a killed launcher hold their lock a moment longer.


class Output:
    """One rank's exclusive hold on a path.

    A lock beside the file turns a second job away. Where the file system has no locks, or keeps them per
    host, a job that finds another's file at its path moves to a name of its own.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._target = Path(os.path.realpath(path))
        self._lock_path = self._target.with_name(f".{self._target.name}.lock")
        self._lock: int | None = None
        self._expected: tuple[int, int] | None = None

    def claim(self, may_exist: bool) -> bool:
        """Returns whether the file exists."""
        try:
            if self._target.exists() and not self._target.is_file():
                raise InputError(f"--out {self.path} is not a regular file; give a file name")
            self._acquire()
            self._expected = self._identity()
            probe = self._temporary()
            probe.touch(exist_ok=False)
            probe.unlink()
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}. Choose another --out") from None
        if self._expected and not may_exist:
            raise InputError(
                f"{self.path} exists. Use --resume to continue it, --overwrite to replace it, "
                "or another --out"
            )
        return self._expected is not None

    def require_space(self, needed: int) -> None:
        if (free := shutil.disk_usage(self._target.parent).free) < needed:
            raise InputError(
                f"the disk of {self.path} has {free / 1e6:.3g} MB free, and the result needs about "
                f"{needed / 1e6:.3g} MB. Free some space, or choose another --out"
            )

    def write(self, parts: Iterable[Callable[[Any], None]]) -> None:
        """Replace the file by an HDF5 file that each part adds to. On an OSError the old one is untouched."""
        import h5py

        temporary = self._temporary()
        try:
            with _PatientFile(temporary) as raw:
                with h5py.File(raw, "w") as file:
                    for add_part in parts:
                        add_part(file)
                        if raw.error:
                            break
                raw.finish()
            if self._identity() not in (self._expected, None):
                self.move_to(self._target.parent)
            with suppress(OSError):
                shutil.copymode(self._target, temporary)
            os.replace(temporary, self._target)
        finally:
            temporary.unlink(missing_ok=True)
        self._expected = self._identity()
        with suppress(OSError), _descriptor(self._target.parent) as folder:
            os.fsync(folder)

    def move_to(self, folder: Path) -> None:
        """Write under a new name in `folder` from now on."""
        self.path = self._target = folder / f"{self.path.stem}-{os.urandom(4).hex()}{self.path.suffix}"
        self._expected = None

    def release(self) -> None:
        if self._lock is not None:
            with suppress(OSError):
                self._lock_path.unlink()
            os.close(self._lock)
            self._lock = None

    def _acquire(self) -> None:
        deadline = time.monotonic() + _SECONDS_FOR_A_DYING_JOB
        while self._lock is None:
            lock = os.open(self._lock_path, os.O_CREAT | os.O_RDWR, 0o666)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if not os.path.samestat(os.fstat(lock), os.stat(self._lock_path)):
                    raise FileNotFoundError
            except (BlockingIOError, FileNotFoundError):  # Held, or just released and removed.
                os.close(lock)
                if time.monotonic() > deadline:
                    raise InputError(
                        f"another job is writing {self.path}. Wait for it, or choose another --out"
                    ) from None
                time.sleep(0.1)
            except OSError:
                self._lock = lock  # This file system has no locks.
            else:
                self._lock = lock
                for leftover in self._target.parent.glob(
                    f".{glob.escape(self._target.name)}.{'?' * 8}.partial"
                ):
                    leftover.unlink(missing_ok=True)

    def _temporary(self) -> Path:
        return self._target.with_name(f".{self._target.name}.{os.urandom(4).hex()}.partial")

    def _identity(self) -> tuple[int, int] | None:
        try:
            status = self._target.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_size


def spare_folders() -> list[Path]:
    """Where a finished run goes if its own path fails."""
    folders = []
    for find in (os.getcwd, tempfile.gettempdir):
        with suppress(OSError):
            folders.append(Path(find()))
    return folders


class _PatientFile(io.FileIO):
    """Keeps a write error until `finish`, because HDF5 does not survive one in the middle of its work.

    From the error on, what is written stays in memory, since HDF5 reads some of it back.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "x+")
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self._unwritten:
            first, last = max(offset, start), min(offset + len(data), start + len(view))
            if first < last:
                view[first - start : last - start] = data[first - offset : last - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return size or 0

    def finish(self) -> None:
        if self.error is not None:
            raise self.error
        try:
            os.fsync(self.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise


@contextmanager
def _descriptor(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)

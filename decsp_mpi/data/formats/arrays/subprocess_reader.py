"""Running a library's reader in a process of its own, where a damaged file can crash it or make it spin."""

from __future__ import annotations

import importlib
import io
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

_LEAST_SECONDS, _BYTES_A_SECOND = 5, 1 << 20  # of processor time
_LEAST_MEMORY, _MEMORY_A_BYTE = 2 << 30, 16


@contextmanager
def converted(convert: Callable[..., None], stream: IO[bytes], size: int, *words: str) -> Iterator[IO[bytes]]:
    """What `convert(stream, output, *words)` writes, within the time and memory that `size` bytes deserve."""
    with ExitStack() as files:
        if not isinstance(stream, io.BufferedReader):
            stream.seek(0)
            shutil.copyfileobj(stream, stream := files.enter_context(tempfile.TemporaryFile()))
            stream.flush()
        output = files.enter_context(tempfile.TemporaryFile())
        arguments = [convert.__module__, convert.__name__, str(size), *words]
        done = subprocess.run(
            [sys.executable, "-W", "ignore", __file__, *arguments],
            stdin=stream,
            stdout=output,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        )
        if done.returncode:
            last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            kind, _, cause = last_line.partition(": ")
            if kind == NotImplementedError.__name__:
                raise NotImplementedError(cause)
            raise ValueError(last_line or "it is damaged")
        output.seek(0)
        yield output


def _serve(module: str, name: str, size: str, *words: str) -> None:
    caps = {resource.RLIMIT_CORE: 0, resource.RLIMIT_CPU: _LEAST_SECONDS + int(size) // _BYTES_A_SECOND}
    if sys.platform == "linux":
        caps[resource.RLIMIT_AS] = _LEAST_MEMORY + _MEMORY_A_BYTE * int(size)
    for limit, most in caps.items():
        if not 0 <= resource.getrlimit(limit)[0] <= most:
            resource.setrlimit(limit, (most, most))
    sys.stdin.buffer.seek(0)
    getattr(importlib.import_module(module), name)(sys.stdin.buffer, sys.stdout.buffer, *words)


if __name__ == "__main__":
    _serve(*sys.argv[1:])

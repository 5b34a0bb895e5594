"""A cache of parsed rows, which spares reading a file twice: in memory, and then in a temporary file."""

from __future__ import annotations

import shutil
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

_HELD_BYTES = 16 << 20
_SPILLED_BYTES = 1 << 30  # On many clusters the temporary folder is in memory too.


class _Spilled(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class BlockCache:
    """Past its limits, or if the file cannot be written, it keeps nothing and the source is read again."""

    def __init__(self) -> None:
        self._blocks: deque[tuple[Callable[..., Any], list[Any]]] | None = deque()
        self._in_arrays = self._in_others = self._room = 0
        self._file: IO[bytes] | None = None

    def add(self, make: Callable[..., Any], *arrays: np.ndarray, held: int = 0) -> None:
        """`make(*arrays)` is the block, and `make` itself holds `held` bytes."""
        if self._blocks is None:
            return
        self._in_arrays += sum(array.nbytes for array in arrays)
        self._in_others += held
        try:
            if self._in_others > _HELD_BYTES:
                raise OSError("too many texts")
            self._blocks.append(
                (make, [a if self._in_arrays <= _HELD_BYTES else self._spill(a) for a in arrays])
            )
        except OSError:
            self._blocks = None
            self._close()

    def release(self) -> Iterator[Any] | None:
        """All the blocks, each forgotten as it is taken, or None if they were not kept."""
        blocks, self._blocks = self._blocks, None
        return self._replay(blocks) if blocks else None

    def _spill(self, array: np.ndarray) -> _Spilled:
        if self._file is None:
            self._room = min(_SPILLED_BYTES, shutil.disk_usage(tempfile.gettempdir()).free // 4)
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._room -= array.nbytes
        if self._room < 0 or self._file.write(np.ravel(array).view(np.uint8).data) != array.nbytes:
            raise OSError("no room")
        return _Spilled(array.shape, array.dtype)

    def _replay(self, blocks: deque[tuple[Callable[..., Any], list[Any]]]) -> Iterator[Any]:
        if self._file:
            self._file.seek(0)
        while blocks:
            make, arrays = blocks.popleft()
            yield make(*(self._read(array) if isinstance(array, _Spilled) else array for array in arrays))
        self._close()

    def _read(self, spilled: _Spilled) -> np.ndarray:
        assert self._file
        return np.fromfile(self._file, spilled.dtype, int(np.prod(spilled.shape))).reshape(spilled.shape)

    def _close(self) -> None:
        if self._file:
            self._file.close()

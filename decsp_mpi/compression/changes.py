"""From the options of a run to the kernel that packs a sum's changes, in as many bits as an error allows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.compression.options import make_codec
from decsp_mpi.kernels.interface import ChangeKernel, Codec

# With the sign: the fewest, those while no error is asked for, and the most. More would be spent on a step
# that has gone far wrong.
BITS = (3, 10, 16)
BLOCK = 128  # coordinates with one scale, which then costs a quarter of a bit each
_FAR_SHORT = 1e8  # times the squared error that is asked for. A second message would make up for less.
_AS_GIVEN = (1, 1, 1)
_KEPT_CODECS = 4  # for each part. One holds four vectors, and the need changes slowly.


class ChangeCoding:
    """For a sum along a tree: each message leaves about that squared `error`, in units of `scale`.

    Its first byte is 1 if the value follows in float64, because the most bits would fall far short. Entries
    beyond the scale's are fixed, and do not travel.
    """

    def __init__(self, changes: tuple[ChangeKernel, int], scale: np.ndarray, error: float) -> None:
        self._changes, self.capacity, self._scale, self._error = changes[0], changes[1] + 1, scale, error

    def pack(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        value, held = value[: self._scale.size], held[: self._scale.size]
        message, left = self._changes.pack(value, held, self._scale, self._error)
        if is_exact := left > _FAR_SHORT * self._error:
            message, held[:] = value.tobytes(), value
        return np.frombuffer(bytes([is_exact]) + message, np.uint8)

    def unpack(self, message: np.ndarray, held: np.ndarray) -> None:
        if message[0]:
            held[: self._scale.size] = np.frombuffer(message[1:].tobytes())
        else:
            self._changes.unpack(message[1:], held[: self._scale.size], self._scale)


def make_changes(
    sizes: Sequence[int], rng: np.random.Generator, bits: float | str, coding: str, block: int | None
) -> tuple[ChangeKernel, int]:
    """For parts of those sizes, and the most bytes of a message. `bits` is "auto", or as in `make_codec`."""
    module, length = kernels.load(), block or BLOCK

    @lru_cache(_KEPT_CODECS * len(sizes))
    def codec(size: int, chosen: int) -> Codec:
        if bits != "auto":
            blocks = None if isinstance(bits, str) else length
            return make_codec((size, 0), rng, bits=bits, coding=coding, block=blocks)
        kind = module.EntropyCodec if coding == "entropy" else module.FixedCodec
        return kind([(size, min(length, size), 2 ** (chosen - 1) - 1)], rng)

    # No codec takes more than eight bytes for a coordinate, and four for a block.
    longest = [8 * size + 4 * (size // length + 1) + 1 for size in sizes]
    length_bytes = (max(longest, default=0).bit_length() + 7) // 8
    changes = module.Changes(sizes, BITS if bits == "auto" else _AS_GIVEN, codec, length_bytes)
    return changes, sum(longest) + len(sizes) * (1 + length_bytes)

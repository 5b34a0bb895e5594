"""A vector as its quantized change since the last message on an edge, in as many bits as an error allows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from decsp_mpi.kernels.fallback.quasi_newton import inner
from decsp_mpi.kernels.interface import Codec

FROM_ZERO = 0x80  # in a part's first byte, which otherwise holds its bits, or 0 for no change
CHECKSUM_PRIME = 65521
NOISE_RATIO = 2.0  # the squared error over |change|^2 / S^2. Normal entries give 1.3 in blocks of 128.


class Changes:
    """Both ends of an edge hold an H. For a value v, the sender packs  q = Q((v - H) / scale),  and both add
    scale q to H. So the error shrinks as v settles. If v is the smaller, as after a far overshoot, H restarts
    from 0. A change within the error is not sent.

    Each part, of one of the `sizes`, takes the fewest bits that leave its share of the error. `bits` has the
    fewest, those for an unknown error, and the most. `codec(size, bits)` has S = 2^(bits - 1) - 1 levels.
    A part is its first byte, its length in `length_bytes` unless it is the last, and the codec's message.
    """

    def __init__(
        self, sizes: Sequence[int], bits: Sequence[int], codec: Callable[[int, int], Codec], length_bytes: int
    ) -> None:
        self._spans = [slice(sum(sizes[:k]), sum(sizes[: k + 1])) for k in range(len(sizes))]
        self._bits, self._codec, self._length_bytes = bits, codec, length_bytes

    def pack(
        self, value: np.ndarray, held: np.ndarray, scale: np.ndarray, error: float
    ) -> tuple[bytes, float]:
        """The message for about that squared `error`, and the one it leaves: infinite if the value is."""
        message, errors, allowed = b"", 0.0, error / (len(self._spans) or 1)
        for span in self._spans:
            whole, change, first = value[span] / scale[span], (value[span] - held[span]) / scale[span], 0
            size, left = inner(whole, whole), inner(change, change)
            if not size < math.inf:
                left = math.inf
            elif not left <= size:
                change, left, first, held[span] = whole, size, FROM_ZERO, 0.0
            if left in (0, math.inf) or left <= allowed < math.inf:
                message += bytes([first])
            else:
                codec = self._codec(change.size, bits := self._bits_for(left, allowed))
                length = codec.encode(change)
                counted = b"" if span is self._spans[-1] else length.to_bytes(self._length_bytes, "little")
                message += bytes([first | bits]) + counted + codec.outbox[:length].tobytes()
                held[span] += scale[span] * codec.sent
                left = inner(change - codec.sent, change - codec.sent)
            errors += left
        return message, errors

    def unpack(self, message: np.ndarray, held: np.ndarray, scale: np.ndarray) -> None:
        for span in self._spans:
            first, message = int(message[0]), message[1:]
            if first & FROM_ZERO:
                held[span] = 0.0
            if bits := first & ~FROM_ZERO:
                start = 0 if span is self._spans[-1] else self._length_bytes
                end = start + int.from_bytes(message[:start].tobytes(), "little") if start else message.size
                change = np.empty(span.stop - span.start)
                self._codec(change.size, bits).decode(message[start:end], change)
                held[span] += scale[span] * change
                message = message[end:]

    def _bits_for(self, squared_change: float, error: float) -> int:
        fewest, usual, most = self._bits
        if error == math.inf:
            return usual
        enough = (
            bits for bits in range(fewest, most) if NOISE_RATIO * squared_change <= error * _levels(bits) ** 2
        )
        return next(enough, most)


def checksum(a: np.ndarray, b: np.ndarray) -> int:
    """Of two vectors' bits, below 2^16. Their squares as integers overflow, which mixes them."""
    bits = np.append(a, b).view(np.uint64)
    return int(bits @ bits) % CHECKSUM_PRIME


def _levels(bits: int) -> int:
    return 2 ** (bits - 1) - 1

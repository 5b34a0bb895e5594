"""The quantizer's arithmetic. A coordinate becomes a field, 2 * level + sign, and a block shares one step."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from decsp_mpi.errors import MessageError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Octets = NDArray[np.uint8]

# A step word stands for mantissa * 2^(exponent - 1074). So it spans all of float64, subnormals
# included, and its product with a level of 32 bits is exact.
MANTISSA_BITS = 20
MANTISSA_MASK = 2**MANTISSA_BITS - 1
EXPONENT_BITS = 12
EXPONENT_BIAS = 1074
NOT_FINITE = 2**32 - 1


class Part:
    """x or y: `size` coordinates in blocks of `block`, each with S = `intervals` steps up to its peak."""

    def __init__(self, size: int, block: int, intervals: float) -> None:
        self.size = size
        self.intervals = intervals
        self.top = math.ceil(intervals)
        self.width = self.top.bit_length() + 1
        self.starts = np.arange(0, size, block)
        self.block_sizes = np.diff(self.starts, append=size)
        self.blocks = len(self.starts)

    def quantize(self, vector: Floats, draws: NDArray[np.int32], sent: Floats) -> tuple[Integers, Integers]:
        """The step words and the fields. Their values go to `sent`."""
        magnitudes = np.abs(vector)
        with np.errstate(all="ignore"):
            words = self._step_words(np.maximum.reduceat(magnitudes, self.starts))
            steps = self._spread(_steps_of(words))
            dithered = magnitudes / steps + (draws + 0.5) * 2.0**-32
            levels = np.where(steps > 0, np.rint(np.minimum(dithered, self.top)), 0).astype(np.int64)
        fields = 2 * levels + ((vector < 0) & (levels > 0))
        _scale(fields, steps, sent)
        return words, fields

    def dequantize(self, words: Integers, fields: Integers, out: Floats) -> None:
        with np.errstate(over="ignore"):
            steps = _steps_of(words)
            overflows = np.isinf(steps * self.top)
        normalized = (words <= MANTISSA_MASK) | (words >> (MANTISSA_BITS - 1) & 1 == 1)
        too_high = np.maximum.reduceat(fields, self.starts) > np.where(steps > 0, 2 * self.top + 1, 0)
        if (overflows | ~normalized | too_high).any() or (fields == 1).any():
            raise MessageError("a message holds an impossible step or level")
        _scale(fields, self._spread(steps), out)

    def _step_words(self, peaks: Floats) -> Integers:
        """peak / S, rounded up. The exponents are kept apart because the quotient may underflow."""
        fractions, outer = np.frexp(peaks)
        fractions, inner = np.frexp(fractions / self.intervals)
        powers = outer + inner + EXPONENT_BIAS
        exponents = np.maximum(powers - MANTISSA_BITS, 0)
        mantissas = np.ceil(np.ldexp(fractions, powers - exponents)).astype(np.int64)
        carries = mantissas >> MANTISSA_BITS
        words = np.where(peaks > 0, (exponents + carries) << MANTISSA_BITS | mantissas >> carries, 0)
        return np.where(np.isfinite(peaks) & np.isfinite(_steps_of(words) * self.top), words, NOT_FINITE)

    def _spread(self, steps: Floats) -> Floats:
        return steps if self.blocks == 1 else np.repeat(steps, self.block_sizes)


def _steps_of(words: Integers) -> Floats:
    exponents = (words >> MANTISSA_BITS).astype(np.int32) - EXPONENT_BIAS
    return np.where(words == NOT_FINITE, np.nan, np.ldexp(words & MANTISSA_MASK, exponents))


def _scale(fields: Integers, steps: Floats, out: Floats) -> None:
    np.multiply((fields >> 1) * (1 - 2 * (fields & 1)), steps, out=out)

"""Entropy coding of a part: its steps, a rough histogram of its levels, then its fields under that model."""

from __future__ import annotations

import bisect
import itertools
import math
from typing import NamedTuple

import numpy as np

from decsp_mpi.kernels.fallback.quantizer import EXPONENT_BITS, MANTISSA_BITS, MANTISSA_MASK, Integers, Part
from decsp_mpi.kernels.fallback.range_coder import Reader, Writer, corrupt

# A low level is a bin of its own. Above, there are two bins an octave. A symbol is 2 * bin + sign.
_LOWEST_LEVELS = [*range(8), *(lead << shift for shift in range(2, 31) for lead in (2, 3))]
_SLOT_BITS = 20
_EVEN_SIGNS = 8  # the share of negative signs is (8 + skew) / 16


class _Histogram(NamedTuple):
    """A count's square root has the same noise at every size, so rounding that wastes least."""

    roots: list[int]  # from bin 1 up
    skew: int


def write_entropy(part: Part, writer: Writer, words: Integers, fields: Integers) -> None:
    inner_bits = _inner_bits(part)
    bins = np.searchsorted(_LOWEST_LEVELS, fields >> 1, side="right") - 1
    symbols, inner_levels = 2 * bins + (fields & 1), (fields >> 1) - np.take(_LOWEST_LEVELS, bins)
    histogram = _summarize(symbols, len(inner_bits))
    firsts, slots = _share_slots(histogram, part.size)
    _put_steps(writer, words)
    _put_histogram(writer, histogram)
    for symbol, inner_level in zip(symbols.tolist(), inner_levels.tolist(), strict=True):
        writer.put_slots(firsts[symbol], slots[symbol], _SLOT_BITS)
        if bits := inner_bits[symbol >> 1]:
            writer.put_bits(inner_level, bits)


def read_entropy(part: Part, reader: Reader) -> tuple[Integers, Integers]:
    inner_bits = _inner_bits(part)
    words = _take_steps(reader, part)
    histogram = _take_histogram(reader, part.size, len(inner_bits))
    firsts, slots = _share_slots(histogram, part.size)
    found, inner_levels = [], []
    for _ in range(part.size):
        symbol = bisect.bisect_right(firsts, reader.peek_slot(_SLOT_BITS)) - 1
        reader.take_slots(firsts[symbol], slots[symbol], _SLOT_BITS)
        found.append(symbol)
        inner_levels.append(reader.take_bits(bits) if (bits := inner_bits[symbol >> 1]) else 0)
    symbols = np.array(found, np.int64)
    if _summarize(symbols, len(inner_bits)) != histogram:
        raise corrupt()
    return words, 2 * (np.take(_LOWEST_LEVELS, symbols >> 1) + inner_levels) + (symbols & 1)


def _inner_bits(part: Part) -> list[int]:
    """For each bin, the bits that tell its levels apart."""
    edges = [*_LOWEST_LEVELS[: bisect.bisect_right(_LOWEST_LEVELS, part.top)], part.top + 1]
    return [(stop - start - 1).bit_length() for start, stop in itertools.pairwise(edges)]


def _rounded_root(count: int) -> int:
    return int(math.sqrt(count) + 0.5)


def _summarize(symbols: Integers, bins: int) -> _Histogram:
    counts = np.bincount(symbols, minlength=2 * bins).reshape(bins, 2)[1:]
    positive, negative = counts.sum(axis=0).tolist()
    skew = _EVEN_SIGNS * abs(negative - positive) // max(positive + negative, 1)
    roots = [_rounded_root(count) for count in counts.sum(axis=1).tolist()]
    return _Histogram(roots, skew if negative > positive else -skew)


def _share_slots(histogram: _Histogram, size: int) -> tuple[list[int], list[int]]:
    """Each symbol's first slot, and its number of slots. Level 0 gets all that the others leave."""
    roots, skew = histogram
    total = 2 * _EVEN_SIGNS * max(size, sum(root**2 for root in roots) + 1)
    weights = [root**2 * (_EVEN_SIGNS + lean) for root in roots for lean in (-skew, skew)]
    spare = 2**_SLOT_BITS - len(weights) - 2
    others = [1 + weight * spare // total if weight else 0 for weight in weights]
    slots = [2**_SLOT_BITS - sum(others), 0, *others]
    return list(itertools.accumulate(slots, initial=0)), slots


def _put_steps(writer: Writer, words: Integers) -> None:
    previous = None
    for word in words.tolist():
        writer.put_bits(word != 0, 1)
        if not word:
            continue
        exponent = word >> MANTISSA_BITS
        if previous is None:
            writer.put_bits(exponent, EXPONENT_BITS)
        else:
            writer.put_number(exponent - previous)
        writer.put_bits(word & MANTISSA_MASK, MANTISSA_BITS)
        previous = exponent


def _take_steps(reader: Reader, part: Part) -> Integers:
    words = np.zeros(part.blocks, np.int64)
    exponent = None
    for block in range(part.blocks):
        if not reader.take_bits(1):
            continue
        exponent = reader.take_bits(EXPONENT_BITS) if exponent is None else exponent + reader.take_number()
        if not 0 <= exponent < 2**EXPONENT_BITS:
            raise corrupt()
        words[block] = exponent << MANTISSA_BITS | reader.take_bits(MANTISSA_BITS)
    return words


def _put_histogram(writer: Writer, histogram: _Histogram) -> None:
    """From the top bin down, where the roots are small and rise slowly."""
    for previous, root in itertools.pairwise([1, *reversed(histogram.roots)]):
        writer.put_number(root - previous)
    writer.put_number(histogram.skew)


def _take_histogram(reader: Reader, size: int, bins: int) -> _Histogram:
    _, *roots = itertools.accumulate((reader.take_number() for _ in range(bins - 1)), initial=1)
    skew = reader.take_number()
    if min(roots) < 0 or max(roots) > _rounded_root(size) or abs(skew) > _EVEN_SIGNS:
        raise corrupt()
    return _Histogram(roots[::-1], skew)

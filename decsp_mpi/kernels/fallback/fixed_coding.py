"""Fixed coding of a part: its step words, then its fields at one width, lowest bit first."""

from __future__ import annotations

import numpy as np

from decsp_mpi.errors import MessageError
from decsp_mpi.kernels.fallback.quantizer import Integers, Octets, Part


def fixed_bytes(part: Part) -> int:
    return 4 * part.blocks + (part.size * part.width + 7) // 8


def write_fixed(part: Part, words: Integers, fields: Integers) -> bytes:
    narrow = fields.astype(_field_type(part))
    bits = np.empty((part.size, part.width), np.uint8)
    for position in range(part.width):
        bits[:, position] = narrow >> position & 1
    return words.astype("<u4").tobytes() + np.packbits(bits, bitorder="little").tobytes()


def read_fixed(part: Part, source: Octets) -> tuple[Integers, Integers]:
    header, used = 4 * part.blocks, part.size * part.width
    bits = np.unpackbits(source[header:], bitorder="little")
    if bits[used:].any():
        raise MessageError("a message has a padding bit set")
    fields = np.zeros(part.size, _field_type(part))
    for position in range(part.width):
        fields |= bits[position : used : part.width].astype(fields.dtype) << position
    return source[:header].view("<u4").astype(np.int64), fields.astype(np.int64)


def _field_type(part: Part) -> np.dtype:
    return np.min_scalar_type(2**part.width - 1)

"""Vectors to messages and back, in NumPy. The bytes are those of the compiled twin."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from decsp_mpi.errors import MessageError
from decsp_mpi.kernels.fallback.entropy_coding import read_entropy, write_entropy
from decsp_mpi.kernels.fallback.fixed_coding import fixed_bytes, read_fixed, write_fixed
from decsp_mpi.kernels.fallback.quantizer import Floats, Integers, Octets, Part
from decsp_mpi.kernels.fallback.random_k import choose_coordinates, gather_values, scatter_values
from decsp_mpi.kernels.fallback.range_coder import RESERVED_BYTE, Reader, Writer
from decsp_mpi.kernels.fallback.top_k import read_largest, write_largest


class BaseCodec:
    """The buffers and the mixing. A subclass gives `_write`, which also fills `sent`, and `decode`."""

    def __init__(self, size: int, capacity: int) -> None:
        self.capacity = capacity
        self.outbox = np.zeros(capacity, np.uint8)
        self.sent = np.zeros(size)
        self._received = np.zeros(size)

    def _write(self, vector: Floats) -> bytes:
        raise NotImplementedError

    def decode(self, message: Octets, out: Floats) -> None:
        raise NotImplementedError

    def encode(self, vector: Floats) -> int:
        if vector.size != self.sent.size:
            raise ValueError(f"a kernel needs {self.sent.size} entries, not {vector.size}")
        message = self._write(vector)
        self.outbox[: len(message)] = np.frombuffer(message, np.uint8)
        return len(message)

    def disagreement(self, inbox: Octets, lengths: list[int], weights: Floats, out: Floats) -> None:
        out[:] = 0
        for row, length, weight in zip(inbox, lengths, weights, strict=True):
            if not 0 <= length <= self.capacity:
                raise MessageError(f"a message has {length} bytes where at most {self.capacity} fit")
            self.decode(row[:length], self._received)
            with np.errstate(over="ignore", invalid="ignore"):
                out += weight * (self.sent - self._received)


class FloatCodec(BaseCodec):
    def __init__(self, size: int, itemsize: int) -> None:
        super().__init__(size, size * itemsize)
        self._type = np.dtype(f"<f{itemsize}")
        self._largest = float(np.finfo(self._type).max)

    def _write(self, vector: Floats) -> bytes:
        clipped = np.where(np.isfinite(vector), vector.clip(-self._largest, self._largest), np.nan)
        values = clipped.astype(self._type, copy=False)
        self.sent[:] = values
        return values.tobytes()

    def decode(self, message: Octets, out: Floats) -> None:
        _expect_length(message, self.capacity)
        with np.errstate(invalid="ignore"):
            out[:] = message.view(self._type)


class FixedCodec(BaseCodec):
    """The quantizer. `grids` holds the size, the block length and S of each part."""

    def __init__(self, grids: Sequence[tuple[int, int, float]], rng: np.random.Generator) -> None:
        self._rng = rng
        self._parts = [Part(*grid) for grid in grids]
        self._spans = spans(part.size for part in self._parts)
        self._byte_spans = spans(fixed_bytes(part) for part in self._parts)
        self._fixed_length = self._byte_spans[-1].stop
        super().__init__(self._spans[-1].stop, self._longest())

    def _longest(self) -> int:
        return self._fixed_length

    def _write(self, vector: Floats) -> bytes:
        draws = _draw_words(self._rng, (vector.size + 1) // 2).view("<i4")
        parts = zip(self._parts, self._spans, strict=True)
        return self._pack([part.quantize(vector[span], draws[span], self.sent[span]) for part, span in parts])

    def decode(self, message: Octets, out: Floats) -> None:
        for part, span, content in zip(self._parts, self._spans, self._unpack(message), strict=True):
            part.dequantize(*content, out[span])

    def _pack(self, contents: list[tuple[Integers, Integers]]) -> bytes:
        parts = zip(self._parts, contents, strict=True)
        return b"".join(write_fixed(part, *content) for part, content in parts)

    def _unpack(self, message: Octets) -> list[tuple[Integers, Integers]]:
        _expect_length(message, self._fixed_length)
        parts = zip(self._parts, self._byte_spans, strict=True)
        return [read_fixed(part, message[span]) for part, span in parts]


class EntropyCodec(FixedCodec):
    """Where coding would lengthen a message, it sends the reserved byte and the fixed form."""

    def _longest(self) -> int:
        return self._fixed_length + 1

    def _pack(self, contents: list[tuple[Integers, Integers]]) -> bytes:
        writer = Writer()
        for part, content in zip(self._parts, contents, strict=True):
            write_entropy(part, writer, *content)
        message = writer.close()
        return (
            message
            if len(message) <= self._fixed_length
            else bytes([RESERVED_BYTE]) + super()._pack(contents)
        )

    def _unpack(self, message: Octets) -> list[tuple[Integers, Integers]]:
        if message.size and message[0] == RESERVED_BYTE:
            _expect_length(message, self.capacity)
            return super()._unpack(message[1:])
        reader = Reader(message.tobytes())
        contents = [read_entropy(part, reader) for part in self._parts]
        reader.close()
        return contents


class RandomKCodec(BaseCodec):
    """`parts` holds the size of each part, and how many of its coordinates are kept."""

    def __init__(self, parts: Sequence[tuple[int, int]], rng: np.random.Generator) -> None:
        self._rng = rng
        self._parts = parts
        self._spans = spans(size for size, _ in parts)
        self._value_spans = spans(kept for _, kept in parts)
        super().__init__(self._spans[-1].stop, 8 + 8 * self._value_spans[-1].stop)

    def _write(self, vector: Floats) -> bytes:
        seed = _draw_words(self._rng, 1)
        pieces = [seed.tobytes()]
        for span, chosen in zip(self._spans, choose_coordinates(seed, self._parts), strict=True):
            values = gather_values(vector[span], chosen)
            scatter_values(values, chosen, self.sent[span])
            pieces.append(values.astype("<f8").tobytes())
        return b"".join(pieces)

    def decode(self, message: Octets, out: Floats) -> None:
        _expect_length(message, self.capacity)
        choices, values = choose_coordinates(message[:8].view("<u8"), self._parts), message[8:].view("<f8")
        for span, value_span, chosen in zip(self._spans, self._value_spans, choices, strict=True):
            scatter_values(values[value_span], chosen, out[span])


class TopKCodec(BaseCodec):
    """`parts` holds the size of each part, how many of its coordinates are kept, and an index's bytes."""

    def __init__(self, parts: Sequence[tuple[int, int, int]]) -> None:
        self._parts = parts
        self._spans = spans(size for size, _, _ in parts)
        self._byte_spans = spans(kept * (width + 8) for _, kept, width in parts)
        super().__init__(self._spans[-1].stop, self._byte_spans[-1].stop)

    def _write(self, vector: Floats) -> bytes:
        parts = zip(self._spans, self._parts, strict=True)
        message = np.concatenate(
            [write_largest(vector[span], kept, width) for span, (_, kept, width) in parts]
        )
        self.decode(message, self.sent)
        return message.tobytes()

    def decode(self, message: Octets, out: Floats) -> None:
        _expect_length(message, self.capacity)
        for span, byte_span, (_, _, width) in zip(self._spans, self._byte_spans, self._parts, strict=True):
            read_largest(message[byte_span], width, out[span])


def spans(sizes: Iterable[int]) -> list[slice]:
    """The slices of consecutive runs with these sizes."""
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0))))


def _draw_words(rng: np.random.Generator, count: int) -> NDArray[np.uint64]:
    # Over the full range, each is one call of the bit generator's next_uint64.
    return rng.integers(2**64, size=count, dtype=np.uint64).astype("<u8", copy=False)


def _expect_length(message: Octets, expected: int) -> None:
    if message.size != expected:
        raise MessageError(f"a message has {message.size} bytes where {expected} are expected")

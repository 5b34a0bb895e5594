"""A user's own compressor, framed so that a run can use it as a codec."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decsp_mpi.compression.interface import CodecFacts, Compressor, Floats, Octets
from decsp_mpi.compression.schemes import Scheme
from decsp_mpi.compression.variance import probe_vectors, relative_error
from decsp_mpi.errors import InputError, MessageError
from decsp_mpi.kernels.fallback.codec import BaseCodec, spans
from decsp_mpi.kernels.interface import Codec

# A part's header is its length plus one. This one marks a part that held NaN or infinity, and has no bytes.
_NOT_FINITE = 0
_VARIANCE_TRIALS = 8


class Custom(Scheme):
    """Calls a user's compressor, and checks what comes back."""

    def __init__(self, compressor: Compressor) -> None:
        if isinstance(compressor, type):
            name = compressor.__name__
            raise InputError(f"the compressor {name} is a class; pass an instance of it, as in {name}()")
        self._compressor: Any = compressor
        self._limits: dict[int, int] = {}
        self.name = type(compressor).__name__
        for method, arguments in (("encode", "vector, rng"), ("decode", "message, size")):
            if not callable(getattr(compressor, method, None)):
                raise self.fault(f"has no method {method}({arguments}); add one")
        for method in ("delta", "max_bytes"):
            if hasattr(compressor, method) and not callable(getattr(compressor, method)):
                raise self.fault(f"has a {method} that cannot be called; make it a method, {method}(size)")

    def fault(self, text: str) -> InputError:
        return InputError(f"the compressor {self.name} {text}")

    def codec(self, sizes: Sequence[int], rng: np.random.Generator) -> Codec:
        return _FramedCodec(self, sizes, rng)

    def facts(self, sizes: Sequence[int]) -> CodecFacts:
        declared = hasattr(self._compressor, "delta")
        delta = max(map(self.declared_delta if declared else self._measured_delta, sizes))
        return CodecFacts(f"custom compressor {self.name}", delta, math.nan, delta_is_bound=declared)

    def encode(self, vector: Floats, rng: np.random.Generator) -> bytes:
        message = self._compressor.encode(vector.copy(), rng)
        if not isinstance(message, bytes | bytearray):
            raise self.fault(f"encodes to {type(message).__name__}; return bytes, as array.tobytes() does")
        if len(message) > (limit := self.max_bytes(vector.size)):
            raise self.fault(
                f"encodes {vector.size} coordinates in {len(message)} bytes, above the limit of {limit}; "
                "return a higher one from max_bytes(size)"
            )
        return bytes(message)

    def decode(self, message: bytes, size: int) -> Floats:
        values = np.asarray(self._compressor.decode(message, size))
        if values.shape != (size,):
            raise self.fault(f"decodes to the wrong shape, {values.shape}; return shape ({size},)")
        if values.dtype.kind not in "fiu":
            raise self.fault(f"decodes to {values.dtype}; return real numbers")
        return values.astype(np.float64)

    def max_bytes(self, size: int) -> int:
        if not hasattr(self._compressor, "max_bytes"):
            return 16 * size + 64
        if size not in self._limits:  # The buffers are sized once.
            self._limits[size] = math.ceil(self._declared("max_bytes", size))
        return self._limits[size]

    def declared_delta(self, size: int) -> float:
        """Infinite if the compressor declares none."""
        return self._declared("delta", size) if hasattr(self._compressor, "delta") else math.inf

    def _declared(self, method: str, size: int) -> float:
        value = getattr(self._compressor, method)(size)
        if not (isinstance(value, int | float | np.integer | np.floating) and 0 <= value < math.inf):
            raise self.fault(f"gives {method}({size}) = {value!r}; return a finite number, 0 or more")
        return float(value)

    def _measured_delta(self, size: int) -> float:
        rng = np.random.default_rng(0)  # so that all ranks find the same value

        def mean_error(probe: Floats) -> float:
            results = (self.decode(self.encode(probe, rng), size) for _ in range(_VARIANCE_TRIALS))
            return sum(relative_error(result, probe) for result in results) / _VARIANCE_TRIALS

        return max(map(mean_error, probe_vectors(size, rng).values()))


class _FramedCodec(BaseCodec):
    def __init__(self, custom: Custom, sizes: Sequence[int], rng: np.random.Generator) -> None:
        limits = map(custom.max_bytes, sizes)
        super().__init__(sum(sizes), sum(len(_varint(limit + 1)) + limit for limit in limits))
        self._custom = custom
        self._spans = spans(sizes)
        self._rng = rng

    def _write(self, vector: Floats) -> bytes:
        frames = []
        for span in self._spans:
            if np.isfinite(vector[span]).all():
                payload = self._custom.encode(vector[span], self._rng)
                self.sent[span] = self._custom.decode(payload, span.stop - span.start)
                frames += [_varint(len(payload) + 1), payload]
            else:
                self.sent[span] = np.nan
                frames.append(_varint(_NOT_FINITE))
        return b"".join(frames)

    def decode(self, message: Octets, out: Floats) -> None:
        for span, payload in zip(self._spans, _payloads(message.tobytes(), len(self._spans)), strict=True):
            try:
                out[span] = (
                    np.nan if payload is None else self._custom.decode(payload, span.stop - span.start)
                )
            except Exception as error:
                # The sender decoded these bytes itself, so they have changed since.
                raise MessageError(f"{self._custom.name} cannot decode a message: {error}") from error


def _payloads(message: bytes, count: int) -> list[bytes | None]:
    payloads: list[bytes | None] = []
    position = 0
    for _ in range(count):
        header, position = _read_varint(message, position)
        length = max(header - 1, 0)
        payloads.append(None if header == _NOT_FINITE else message[position : position + length])
        position += length
    if position != len(message):
        raise MessageError(f"a message has {len(message)} bytes where {position} are expected")
    return payloads


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([128 | number % 128]) + _varint(number // 128)


def _read_varint(message: bytes, start: int) -> tuple[int, int]:
    """The number, and the position after it."""
    number = 0
    for index, byte in enumerate(message[start : start + 9]):
        number |= byte % 128 << 7 * index
        if byte < 128:
            return number, start + index + 1
    raise MessageError("a message lacks the length of a part")

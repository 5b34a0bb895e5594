"""The built-in compressors. Each is a `Compressor`, and makes a fast `Codec` for a run."""

from __future__ import annotations

import functools
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.compression.interface import Codec, CodecFacts, Floats
from decsp_mpi.errors import InputError


class Scheme(ABC):
    """A way to compress parts of given sizes, none of them empty, into one message."""

    @abstractmethod
    def codec(self, sizes: Sequence[int], rng: np.random.Generator) -> Codec: ...

    @abstractmethod
    def facts(self, sizes: Sequence[int]) -> CodecFacts: ...


class BuiltIn(Scheme):
    """The `Compressor` methods, for one vector at a time."""

    def encode(self, vector: Floats, rng: np.random.Generator) -> bytes:
        vector = np.ascontiguousarray(vector, np.float64)
        codec = self.codec([vector.size], rng)
        return codec.outbox[: codec.encode(vector.ravel())].tobytes()

    def decode(self, message: bytes, size: int) -> Floats:
        out = np.empty(size)
        self.codec([size], _idle_rng()).decode(np.frombuffer(message, np.uint8), out)
        return out

    def delta(self, size: int) -> float:
        return self.facts([size]).delta

    def max_bytes(self, size: int) -> int:
        return self.codec([size], _idle_rng()).capacity


@dataclass(frozen=True)
class Quantizer(BuiltIn):
    """Q(v) = (|v|_inf / S) sign(v) floor(S |v| / |v|_inf + u), with S = 2^(bits - 1) and u uniform on [0, 1).

    It is unbiased, with delta = d / 4^bits. `bits` is any number from 1 to 32, or "auto" for
    1 + log2(sqrt d). With `block`, every `block` coordinates have their own |v|_inf, and d is that length.
    `coding` is "fixed", or "entropy" for the same values in fewer bytes.
    """

    bits: float | str = 4
    coding: str = "fixed"
    block: int | None = None

    def __post_init__(self) -> None:
        if self.bits != "auto" and not (_is_number(self.bits) and 1 <= float(self.bits) <= 32):
            raise InputError(f"--bits is {self.bits!r}; give a number from 1 to 32, auto, none or float32")
        if self.coding not in ("fixed", "entropy"):
            raise InputError(f"--coding is {self.coding!r}; give fixed or entropy")
        if self.block is not None and not _is_count(self.block):
            raise InputError(f"--block is {self.block!r}; give a whole number of coordinates, 1 or more")

    def codec(self, sizes: Sequence[int], rng: np.random.Generator) -> Codec:
        module = kernels.load("codec")
        kind = module.EntropyCodec if self.coding == "entropy" else module.FixedCodec
        codec: Codec = kind([self._grid(size) for size in sizes], rng)
        return codec

    def facts(self, sizes: Sequence[int]) -> CodecFacts:
        grids = [self._grid(size) for size in sizes]
        delta = max(block / (2 * intervals) ** 2 for _, block, intervals in grids)
        if self.bits == "auto":
            bits = sum(size * (1 + math.log2(intervals)) for size, _, intervals in grids) / sum(sizes)
        else:
            bits = float(self.bits)
        blocks = f", blocks of {self.block}" if self.block else ""
        return CodecFacts(f"{bits:.3g}-bit quantizer, {self.coding} coding{blocks}", delta, bits + 1)

    def _grid(self, size: int) -> tuple[int, int, float]:
        """The size, the block length and S."""
        block = min(int(self.block or size), size)
        return size, block, math.sqrt(block) if self.bits == "auto" else 2.0 ** (float(self.bits) - 1)


@dataclass(frozen=True)
class RandomK(BuiltIn):
    """Q(v) = (d / k) v on k coordinates drawn without replacement, and 0 elsewhere.

    It is unbiased, with delta = d / k - 1. `k` is a count, cut to d, or a fraction of d below 1.
    """

    k: float

    def __post_init__(self) -> None:
        if not (_is_count(self.k) or (_is_number(self.k) and 0 < self.k < 1)):
            raise InputError(
                f"--compressor random-k:K has K = {self.k!r}; "
                "give a whole number of coordinates, or a fraction between 0 and 1"
            )

    def codec(self, sizes: Sequence[int], rng: np.random.Generator) -> Codec:
        codec: Codec = kernels.load("codec").RandomKCodec([(size, self._kept(size)) for size in sizes], rng)
        return codec

    def facts(self, sizes: Sequence[int]) -> CodecFacts:
        label = f"random-k, {sum(map(self._kept, sizes))} of {sum(sizes)} coordinates"
        return CodecFacts(label, max(size / self._kept(size) - 1 for size in sizes), math.nan)

    def _kept(self, size: int) -> int:
        return max(1, round(self.k * size)) if self.k < 1 else min(int(self.k), size)


@dataclass(frozen=True)
class Uncompressed(Scheme):
    itemsize: int

    def codec(self, sizes: Sequence[int], rng: np.random.Generator) -> Codec:
        codec: Codec = kernels.load("codec").FloatCodec(sum(sizes), self.itemsize)
        return codec

    def facts(self, sizes: Sequence[int]) -> CodecFacts:
        return CodecFacts(f"uncompressed float{8 * self.itemsize}", 0.0, 32.0)


@functools.cache
def _idle_rng() -> np.random.Generator:
    """For codecs that never encode, and so never draw."""
    return np.random.default_rng(0)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_count(value: float) -> bool:
    return _is_number(value) and 1 <= value < math.inf and value == int(value)

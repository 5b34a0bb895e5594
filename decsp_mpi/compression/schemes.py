"""The built-in compressors. Each is a `Compressor`, and makes a fast `Codec` for a run."""

from __future__ import annotations

import functools
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.compression.interface import CodecFacts, Floats
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import Codec


class Scheme(ABC):
    """A way to compress parts of given sizes, none of them empty, into one message."""

    @abstractmethod
    def codec(self, sizes: Sequence[int], rng: np.random.Generator) -> Codec: ...

    @abstractmethod
    def facts(self, sizes: Sequence[int]) -> CodecFacts: ...


class BuiltInScheme(Scheme):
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
class Quantizer(BuiltInScheme):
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
        module = kernels.load()
        kind = module.EntropyCodec if self.coding == "entropy" else module.FixedCodec
        return kind([self._grid(size) for size in sizes], rng)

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
class Sparsifier(BuiltInScheme):
    """Sends k of a part's d coordinates. `k` is a count, cut to d, or a fraction of d below 1."""

    k: float
    name: ClassVar[str]

    def __post_init__(self) -> None:
        if not (_is_count(self.k) or (_is_number(self.k) and 0 < self.k < 1)):
            raise InputError(
                f"--compressor {self.name}:K has K = {self.k!r}; "
                "give a whole number of coordinates, or a fraction between 0 and 1"
            )

    def facts(self, sizes: Sequence[int]) -> CodecFacts:
        label = f"{self.name}, {sum(map(self._kept, sizes))} of {sum(sizes)} coordinates"
        return CodecFacts(label, max(size / self._kept(size) - 1 for size in sizes), math.nan)

    def _kept(self, size: int) -> int:
        return max(1, round(self.k * size)) if self.k < 1 else min(int(self.k), size)


class RandomK(Sparsifier):
    """Q(v) = (d / k) v on k coordinates drawn without replacement, and 0 elsewhere.

    It is unbiased, with delta = d / k - 1. `k` is a count, cut to d, or a fraction of d below 1.
    """

    name = "random-k"

    def codec(self, sizes: Sequence[int], rng: np.random.Generator) -> Codec:
        return kernels.load().RandomKCodec([(size, self._kept(size)) for size in sizes], rng)


class TopK(Sparsifier):
    """Q(v) = c t, where t keeps the k largest magnitudes of v, and c = |v|^2 / |t|^2.

    It is biased, so no guarantee covers it. Without c, H + q lags behind nu, and the lag makes the
    multipliers swing ever wider unless gamma shrinks with the problem's moduli. With it the error is
    orthogonal to v and has the size (c - 1) |v|^2, so the steps for a measured variance apply.
    """

    name = "top-k"

    def codec(self, sizes: Sequence[int], rng: np.random.Generator) -> Codec:
        return kernels.load().TopKCodec([(size, self._kept(size), _index_bytes(size)) for size in sizes])

    def facts(self, sizes: Sequence[int]) -> CodecFacts:
        facts = super().facts(sizes)
        return replace(facts, label=f"{facts.label}; biased, so with no guarantee", delta_is_bound=False)


@dataclass(frozen=True)
class Uncompressed(Scheme):
    itemsize: int

    def codec(self, sizes: Sequence[int], rng: np.random.Generator) -> Codec:
        return kernels.load().FloatCodec(sum(sizes), self.itemsize)

    def facts(self, sizes: Sequence[int]) -> CodecFacts:
        return CodecFacts(f"uncompressed float{8 * self.itemsize}", 0.0, 32.0)


@functools.cache
def _idle_rng() -> np.random.Generator:
    """For codecs that never encode, and so never draw."""
    return np.random.default_rng(0)


def _index_bytes(size: int) -> int:
    return -(-(size - 1).bit_length() // 8)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_count(value: float) -> bool:
    return _is_number(value) and 1 <= value < math.inf and value == int(value)

"""From the options of a run to its codec."""

from __future__ import annotations

import numpy as np

from decsp_mpi.compression.custom import Custom
from decsp_mpi.compression.interface import CodecFacts, Compressor
from decsp_mpi.compression.schemes import Quantizer, RandomK, Scheme, TopK, Uncompressed
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import Codec

_DEFAULT_BITS = 4
_ITEMSIZES: dict[float | str, int] = {"none": 8, "float32": 4}
_NAMED = {kind.name: kind for kind in (RandomK, TopK)}


def make_codec(
    parts: tuple[int, int],
    rng: np.random.Generator,
    *,
    bits: float | str = _DEFAULT_BITS,
    coding: str = "fixed",
    block: int | None = None,
    compressor: Compressor | str | None = None,
) -> Codec:
    """A codec for vectors of `parts` = (len x, len y), which are compressed apart and travel together.

    `bits` is a number from 1 to 32, "auto", "none" or "float32". `compressor` replaces the quantizer with
    "random-k:K", "top-k:K" or a `Compressor`. The codec has no state but that of `rng`.
    """
    return _scheme(bits, coding, block, compressor).codec(_sizes(parts), rng)


def describe_codec(
    parts: tuple[int, int],
    *,
    bits: float | str = _DEFAULT_BITS,
    coding: str = "fixed",
    block: int | None = None,
    compressor: Compressor | str | None = None,
) -> CodecFacts:
    """The facts about the codec that `make_codec` gives for these arguments."""
    return _scheme(bits, coding, block, compressor).facts(_sizes(parts))


def names_built_in(compressor: str) -> bool:
    """Whether the text is for `make_codec` to read, and so is no module:object."""
    return compressor.partition(":")[0] in _NAMED


def _sizes(parts: tuple[int, int]) -> list[int]:
    if len(parts) != 2 or parts[0] < 1 or parts[1] < 0:
        raise InputError(f"x and y have the lengths {parts}; x needs 1 coordinate or more, and y 0 or more")
    return [int(size) for size in parts if size]


def _scheme(bits: float | str, coding: str, block: int | None, compressor: Compressor | str | None) -> Scheme:
    bits = _parsed(bits)
    given = {"--coding": coding != "fixed", "--block": block is not None}
    if compressor is not None:
        _refuse({"--bits": bits != _DEFAULT_BITS, **given}, "--compressor")
        return _replacement(compressor)
    if isinstance(bits, str) and bits in _ITEMSIZES:
        _refuse(given, f"--bits {bits}")
        return Uncompressed(_ITEMSIZES[bits])
    return Quantizer(bits, coding, block)


def _replacement(compressor: Compressor | str) -> Scheme:
    if isinstance(compressor, str):
        name, _, argument = compressor.partition(":")
        k = _parsed(argument)
        if name not in _NAMED or isinstance(k, str):
            raise InputError(
                f"--compressor is {compressor!r}; give random-k:K or top-k:K, "
                "with K a count or a fraction below 1"
            )
        return _NAMED[name](k)
    # Not isinstance: a user's subclass may have its own encode, which the fast path would skip.
    if type(compressor) is Quantizer or type(compressor) is RandomK:
        return compressor
    return Custom(compressor)


def _refuse(given: dict[str, bool], rival: str) -> None:
    for flag, is_given in given.items():
        if is_given:
            raise InputError(f"{flag} sets up the quantizer, which {rival} replaces; drop one of the two")


def _parsed(value: float | str) -> float | str:
    """A number where a string holds one."""
    if isinstance(value, str):
        for kind in (int, float):
            try:
                return kind(value)
            except ValueError:
                continue
    return value

"""What a user supplies to change the compression, and what a run knows about it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Octets = NDArray[np.uint8]


class Compressor(Protocol):
    """An unbiased Q: the mean of decode(encode(v)) is v. Try yours with `check_compressor`.

    It is given x and y one at a time, always finite. It keeps no state and draws from `rng` alone, so
    that a resumed run repeats. Two more methods are optional:

    - `delta(size) -> float` bounds E|Q(v) - v|^2 / |v|^2. Without it the ratio is measured.
    - `max_bytes(size) -> int` bounds the length of a message. Without it the limit is 16 * size + 64.
    """

    def encode(self, vector: Floats, rng: np.random.Generator) -> bytes:
        """The message for a flat vector."""

    def decode(self, message: bytes, size: int) -> Floats:
        """Q(vector), of that `size`."""


@dataclass(frozen=True)
class CodecFacts:
    label: str
    delta: float  # E|Q(v) - v|^2 <= delta |v|^2, in x and in y
    assumed_bits: float  # a coordinate, as the paper counts them; NaN where it does not
    delta_is_bound: bool = True  # False where no guarantee may rest on it: it is measured, or Q is biased

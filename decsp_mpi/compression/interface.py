"""What a run needs from compression (`Codec`), and what a user supplies to change it (`Compressor`)."""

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

    def encode(self, vector: Floats, rng: np.random.Generator) -> bytes: ...

    def decode(self, message: bytes, size: int) -> Floats: ...


class Codec(Protocol):
    """One node's compression of z = (x, y), with its buffers. All arrays are contiguous."""

    @property
    def capacity(self) -> int:
        """The length of the longest message."""

    @property
    def outbox(self) -> Octets:
        """Starts with the last message. Always the same array, of `capacity` bytes."""

    @property
    def sent(self) -> Floats:
        """Q(vector) of the last `encode`, bit for bit what a receiver decodes. Always the same array."""

    def encode(self, vector: Floats) -> int:
        """Fills `outbox` and `sent`, and returns the message's length."""

    def decode(self, message: Octets, out: Floats) -> None:
        """Raises MessageError, and leaves `out` undefined, if the message is short, long or malformed."""

    def disagreement(self, inbox: Octets, lengths: list[int], weights: Floats, out: Floats) -> None:
        """out = sum_j weights[j] * (sent - decode(inbox[j, :lengths[j]])), added in the order of j."""


@dataclass(frozen=True)
class CodecFacts:
    label: str
    delta: float  # E|Q(v) - v|^2 <= delta |v|^2, in x and in y
    assumed_bits: float  # a coordinate, as the paper counts them; NaN where it does not
    delta_is_bound: bool = True  # False when a user's compressor declares none, and it is measured

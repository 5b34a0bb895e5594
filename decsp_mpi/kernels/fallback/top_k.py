"""Top-k: the largest magnitudes travel, each behind its index. Of equal ones, the first are taken."""

from __future__ import annotations

import math

import numpy as np

from decsp_mpi.errors import MessageError
from decsp_mpi.kernels.fallback.quantizer import Floats, Octets
from decsp_mpi.kernels.fallback.random_k import scatter_values


def write_largest(vector: Floats, kept: int, width: int) -> Octets:
    """`width` is the length of an index in bytes."""
    chosen = np.sort(np.argsort(-np.abs(vector), kind="stable")[:kept])
    peak, gain = float(np.abs(vector).max()), 1.0
    if 0 < peak < math.inf:
        squares = np.square(vector / peak)
        gain = float(squares.cumsum()[-1] / squares[chosen].cumsum()[-1])  # `sum` would add in another order.
    if math.isfinite(gain * peak):
        values = gain * vector[chosen]
    else:
        chosen, values = np.arange(kept), np.full(kept, np.nan)
    indices = chosen.astype("<u8").view(np.uint8).reshape(kept, 8)[:, :width]
    return np.hstack([indices, values.astype("<f8").view(np.uint8).reshape(kept, 8)]).ravel()


def read_largest(message: Octets, width: int, out: Floats) -> None:
    entries = message.reshape(-1, width + 8)
    chosen = entries[:, :width] @ 256 ** np.arange(width)
    if (np.diff(chosen) <= 0).any() or chosen[-1] >= out.size:
        raise MessageError("a message holds an index that is out of order or out of range")
    scatter_values(entries[:, width:].copy().view("<f8").ravel(), chosen.tolist(), out)

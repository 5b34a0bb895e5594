"""Random-k: the receiver finds the chosen coordinates again from a seed, so only their values travel."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from decsp_mpi.kernels.fallback.quantizer import Floats


def choose_coordinates(seed: NDArray[np.uint64], parts: Sequence[tuple[int, int]]) -> Iterator[list[int]]:
    """For each part, the first `kept` swaps of a Fisher-Yates shuffle."""
    words = iter(_mixed(seed, sum(kept for _, kept in parts)))
    for size, kept in parts:
        moved: dict[int, int] = {}
        chosen = []
        for position in range(kept):
            other = position + next(words) % (size - position)
            chosen.append(moved.get(other, other))
            moved[other] = moved.get(position, position)
        yield chosen


def gather_values(vector: Floats, chosen: list[int]) -> Floats:
    gain = vector.size / len(chosen)
    finite = math.isfinite(gain * float(np.abs(vector).max()))
    return gain * vector[chosen] if finite else np.full(len(chosen), np.nan)


def scatter_values(values: Floats, chosen: list[int], out: Floats) -> None:
    if np.isfinite(values).all():
        out[:] = 0
        out[chosen] = values
    else:
        out[:] = np.nan


def _mixed(seed: NDArray[np.uint64], count: int) -> list[int]:
    """SplitMix64. It belongs to the wire format, which must not vary with NumPy's version."""
    words = seed + np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (words ^ words >> np.uint64(31)).tolist()

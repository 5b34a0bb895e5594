"""The variance that a compressor really has, which is usually far below its worst case."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from decsp_mpi.compression.interface import Floats
from decsp_mpi.kernels.interface import Codec


def measured_variance(codec: Codec, parts: tuple[int, int], probes: Iterable[Floats]) -> tuple[float, float]:
    """The mean of |Q(v) - v|^2 / |v|^2 over the probes, for x and for y. It draws from the codec's generator.

    A probe counts for a part only where it is finite and not zero. A part with no such probe gives 0.
    """
    x_errors: list[float] = []
    y_errors: list[float] = []
    for probe in probes:
        vector = np.ascontiguousarray(probe, np.float64)
        codec.encode(vector)
        for errors, span in ((x_errors, slice(parts[0])), (y_errors, slice(parts[0], None))):
            if vector[span].any() and np.isfinite(vector[span]).all():
                errors.append(relative_error(codec.sent[span], vector[span]))
    return sum(x_errors) / max(len(x_errors), 1), sum(y_errors) / max(len(y_errors), 1)


def relative_error(result: Floats, vector: Floats) -> float:
    """|result - vector|^2 / |vector|^2, scaled first so that the squares stay in range."""
    peak = np.abs(vector).max()
    return float(np.square((result - vector) / peak).sum() / np.square(vector / peak).sum())


def probe_vectors(size: int, rng: np.random.Generator) -> dict[str, Floats]:
    """Vectors of unlike shapes and scales, by description."""
    spike = 0.05 * rng.standard_normal(size)
    spike[rng.integers(size)] = -1
    return {
        "a Gaussian vector": rng.standard_normal(size),
        "a positive vector": rng.uniform(0.5, 1, size),
        "a vector with one large entry": spike,
        "a vector of scale 1e-12": 1e-12 * rng.standard_normal(size),
        "a vector of scale 1e6": 1e6 * rng.standard_normal(size),
    }

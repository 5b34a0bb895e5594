"""Tests a user's compressor for what the methods assume of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from decsp_mpi.compression.custom import Custom
from decsp_mpi.compression.interface import Compressor, Floats
from decsp_mpi.compression.variance import probe_vectors
from decsp_mpi.errors import InputError

# In standard errors: far enough out that a sound compressor passes with almost every seed.
_SIGNIFICANCE = 5.5


class CompressorReport(NamedTuple):
    variance: float  # the mean of |Q(v) - v|^2 / |v|^2 on the worst probe
    bits_per_coordinate: float


def check_compressor(
    compressor: Compressor, size: int = 64, seed: int = 0, *, trials: int = 1000
) -> CompressorReport:
    """Compresses each of a few vectors `trials` times, and raises InputError at the first fault.

    The tests of bias and variance are statistical. A bias below about a sixth of the noise of one
    message may pass at the default `trials`.
    """
    if size < 1 or trials < 100:
        raise InputError(f"size is {size} and trials {trials}; give a size from 1 and trials from 100")
    custom = Custom(compressor)
    rng = np.random.default_rng(seed)
    try:
        probes = probe_vectors(size, rng)
        _check_repeatable(custom, list(probes.values()), seed)
        if custom.decode(custom.encode(np.zeros(size), rng), size).any():
            raise custom.fault("does not map zero to zero; treat a zero scale as a case of its own")
        reports = [_check_probe(custom, name, probe, rng, trials) for name, probe in probes.items()]
    except InputError:
        raise
    except Exception as error:
        raise custom.fault(f"raises {type(error).__name__}: {error}") from error
    variances, bits = zip(*reports, strict=True)
    return CompressorReport(max(variances), sum(bits) / len(bits))


def _check_repeatable(custom: Custom, probes: list[Floats], seed: int) -> None:
    def run() -> tuple[list[bytes], list[bytes]]:
        rng = np.random.default_rng(seed)
        messages, results = [], []
        for probe in probes * 4:
            messages.append(custom.encode(probe, rng))
            results.append(custom.decode(messages[-1], probe.size).tobytes())
        return messages, results

    messages, results = run()
    if run()[0] != messages:
        raise custom.fault("is not reproducible from rng; keep no state, and draw from no other generator")
    if [custom.decode(message, probes[0].size).tobytes() for message in messages] != results:
        raise custom.fault("decodes one message in two ways; put all that decode needs in the message")


def _check_probe(
    custom: Custom, name: str, probe: Floats, rng: np.random.Generator, trials: int
) -> CompressorReport:
    norm = float(np.linalg.norm(probe))
    direction = probe / norm
    total, squares, along, length = np.zeros(probe.size), np.empty(trials), np.empty(trials), 0
    for trial in range(trials):
        message = custom.encode(probe, rng)
        error = custom.decode(message, probe.size) / norm - direction
        if not np.isfinite(error).all():
            raise custom.fault(f"turns {name} into NaN or infinity; look for an overflow or a division by 0")
        total += error
        squares[trial], along[trial] = error @ error, error @ direction
        length += len(message)

    # An outcome too rare to have come up can still balance the mean, so allow for one of this size.
    unseen = float(np.abs(direction).max())
    biased = np.linalg.norm(total) > _SIGNIFICANCE * math.sqrt(squares.sum() + unseen**2)
    if np.abs(direction).min() >= unseen / 2:  # Then no rare coordinate weighs much on the error along v.
        biased |= abs(along.sum()) > _SIGNIFICANCE * math.sqrt(along @ along + unseen**2)
    if biased:
        raise custom.fault(
            f"is biased: on {name}, the mean of Q(v) is {np.linalg.norm(total) / trials:.2g} |v| from v; "
            "round at random, and rescale what is kept, so that the mean is v"
        )

    variance, delta = float(squares.mean()), custom.declared_delta(probe.size)
    # The last term is the rounding of float64, for compressors whose variance is exactly delta.
    if variance > delta + _SIGNIFICANCE * squares.std() / math.sqrt(trials) + 1e-12 * (delta + 1e-12):
        raise custom.fault(
            f"has the variance {variance:.3g} on {name}, above its declared delta of {delta:.3g}; "
            "return a true bound from delta(size)"
        )
    return CompressorReport(variance, 8 * length / (trials * probe.size))

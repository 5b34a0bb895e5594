"""The 4-bit quantizer on a long vector: compiled, in NumPy, and against a plain copy."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from decsp_mpi.bench.harness import Figure, Options, kernels_from, medians, ratio, seconds_of
from decsp_mpi.compression import make_codec


def measure(options: Options) -> list[Figure]:
    size = 10_000 if options.quick else 1_000_000
    vector, out = np.random.default_rng(0).normal(size=size), np.zeros(size)
    actions: dict[str, Callable[[], object]] = {"copy": partial(np.copyto, out, vector)}
    for backend in ("compiled", "numpy"):
        with kernels_from(backend):
            codec = make_codec((size // 2, size // 2), np.random.default_rng(1))
        message = codec.outbox[: codec.encode(vector)]
        actions[f"{backend} encode"] = partial(codec.encode, vector)
        actions[f"{backend} decode"] = partial(codec.decode, message, out)
    seconds = medians(
        {name: partial(seconds_of, action, 10) for name, action in actions.items()}, options.repeats
    )
    figures = []
    for task in ("encode", "decode"):
        figures.append(
            ratio(f"NumPy {task} / compiled", seconds[f"numpy {task}"], seconds[f"compiled {task}"])
        )
        figures.append(ratio(f"compiled {task} / copy", seconds[f"compiled {task}"], seconds["copy"]))
    return figures

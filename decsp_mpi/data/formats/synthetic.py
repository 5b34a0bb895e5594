"""Data generated from the seed: labels follow a hidden linear score plus noise."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.block_cache import BlockCache
from decsp_mpi.data.labels import Words
from decsp_mpi.data.matrix import BLOCK_ENTRIES, Matrix, nonzeros, to_csr
from decsp_mpi.data.partition import SYNTHETIC_STREAM, data_generator
from decsp_mpi.data.preprocessing import Layout
from decsp_mpi.data.row_labels import RowLabels
from decsp_mpi.data.source import FixedWidth, Survey
from decsp_mpi.errors import InputError

_DEFAULT_SHAPES = {"synthetic": (4000, 100), "synthetic-sido": (2536, 4932)}
_SIDO_DENSITY = 0.1
_NOISE = 0.5  # Relative to the score's spread. The best classifier is then right on 85% of rows.
_WEIGHTS, _FEATURES, _FLIPS = range(3)


def is_synthetic(source: str) -> bool:
    return source.partition(":")[0] in _DEFAULT_SHAPES


class Synthetic:
    """`synthetic` has standard normal features; `synthetic-sido` has features of 0 and 1."""

    def __init__(self, name: str, seed: int) -> None:
        self._name, self._seed = name, seed
        self._binary = name.startswith("synthetic-sido")
        self._rows, self._width = _shape(name)
        self._cache = BlockCache()

    def survey(self, labels: RowLabels, trained: Layout | None = None) -> Survey:
        weights = self._generator(_WEIGHTS).standard_normal(self._width)
        weights /= np.sqrt(np.square(weights).sum())
        mean, variance = (_SIDO_DENSITY, _SIDO_DENSITY * (1 - _SIDO_DENSITY)) if self._binary else (0, 1)
        flips = self._generator(_FLIPS)
        stored = 0
        for block in self._generate():
            scores = (block @ weights - mean * weights.sum()) / np.sqrt(variance)
            positive = scores + _NOISE * flips.standard_normal(scores.size) > 0
            labels.add(scores.size, Words(["-1", "1"], positive.astype(np.int32)), lambda _: self._name)
            stored += nonzeros(block)
            self._cache.add(np.asarray, block)
        return Survey(self._name, self._rows, stored, FixedWidth(self._name, self._width))

    def blocks(self, layout: Layout) -> Iterator[Matrix]:
        for block in self._cache.release() or self._generate():
            yield to_csr(block) if self._binary else block

    def _generate(self) -> Iterator[np.ndarray]:
        generator = self._generator(_FEATURES)
        step = max(1, 2 * BLOCK_ENTRIES // self._width)
        for start in range(0, self._rows, step):
            shape = (min(step, self._rows - start), self._width)
            if self._binary:
                yield (generator.random(shape, np.float32) < _SIDO_DENSITY).astype(np.float64)
            else:
                yield generator.standard_normal(shape)

    def _generator(self, purpose: int) -> np.random.Generator:
        return data_generator(self._seed, SYNTHETIC_STREAM, purpose)


def _shape(name: str) -> tuple[int, int]:
    if name in _DEFAULT_SHAPES:
        return _DEFAULT_SHAPES[name]
    sizes = re.fullmatch(r"([0-9]{1,18})[xX]([0-9]{1,18})", name.partition(":")[2])
    rows, width = map(int, sizes.groups()) if sizes else (0, 0)
    if rows < 2 or width < 1:
        raise InputError(f"--data is {name!r}; give ROWSxFEATURES from 2x1 up, as in synthetic:4000x100")
    if rows * width > limits.SYNTHETIC_ENTRIES or width > limits.FEATURES:
        raise InputError(
            f"--data {name} is too large; ask for at most {limits.SYNTHETIC_ENTRIES:,} entries "
            f"and {limits.FEATURES:,} features"
        )
    return rows, width

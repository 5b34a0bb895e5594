"""Everything that a method may use: its own problem, its random streams, and its neighbours."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from decsp_mpi.compression import CodecFacts, make_codec
from decsp_mpi.network.exchange import Exchange, Link
from decsp_mpi.network.graph import Graph
from decsp_mpi.problems.base import Problem
from decsp_mpi.problems.constants import Constants, Curvature
from decsp_mpi.problems.estimate import batch_value, mean_value
from decsp_mpi.settings import Pair, Settings, as_pair


@dataclass
class Node:
    """One rank, as its method sees it. Operators are F = (grad_x, -grad_y), on z = (x, y)."""

    problem: Problem
    settings: Settings
    parameters: dict[str, Any]  # the method's `default_parameters`, with `--set` applied
    start: np.ndarray
    curvature: Curvature
    constants: Constants | None  # under the rules `theory` and `paper`
    probabilities: np.ndarray
    least_probability: float  # of any batch on any node, times its node's number of batches
    most_batches: int  # on any node
    codec: CodecFacts
    variance: Pair  # the codec's measured variance factor
    rng: np.random.Generator  # this node's own
    shared_rng: np.random.Generator  # the same on every node, as long as all draw alike
    codec_rng: np.random.Generator
    operator: Any
    proxes: tuple[Any, Any]
    exchange: Exchange = field(repr=False)
    probe_samples: int = 0  # the sample gradients spent on diagnosis

    @property
    def graph(self) -> Graph:
        return self.exchange.graph

    @property
    def rank(self) -> int:
        return self.exchange.world.rank

    def draw_batch(self) -> int:
        """A uniformly drawn batch."""
        return int(self.rng.integers(self.problem.batches))

    def gradient(self, z: np.ndarray, batch: int | None = None) -> np.ndarray:
        """F_il(z) for that batch, or else the node's whole F_i(z). Its samples are counted."""
        z = np.ascontiguousarray(z, dtype=np.float64)
        return mean_value(self.operator, z) if batch is None else batch_value(self.operator, batch, z)

    def prox(self, z: np.ndarray, step: float | Pair = 1.0) -> np.ndarray:
        """The prox of `step` times the non-smooth terms, constraints included, as a new vector."""
        result = np.array(z, dtype=np.float64)
        for prox, part, s in zip(self.proxes, self.problem.split(result), as_pair(step), strict=True):
            prox.apply(part, s)
        return result

    def link(self, vectors: int = 1, *, exact: bool = False) -> Link:
        """A metered channel for that many z-sized vectors, joined into one. Open it once, in `__init__`.

        It compresses as the run's settings say, or sends float64 if `exact`.
        """
        dim_x, size = self.problem.dim_x, self.problem.size
        parts = (dim_x, size - dim_x) if vectors == 1 else (size, size * (vectors - 1))
        options = {"bits": "none"} if exact else codec_options(self.settings)
        return Link(self.exchange, make_codec(parts, self.codec_rng, **options))


def codec_options(settings: Settings) -> dict[str, Any]:
    options = {name: getattr(settings, name) for name in ("bits", "coding", "block", "compressor")}
    return {name: value for name, value in options.items() if value is not None}

"""Everything that a method may use: its own problem, its random streams, and its neighbours."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from decsp_mpi.compression import CodecFacts, make_codec
from decsp_mpi.kernels.interface import Operator, ProxKernel
from decsp_mpi.network.exchange import EdgeLink, Exchange, Link
from decsp_mpi.network.graph import Graph
from decsp_mpi.network.world import World
from decsp_mpi.options import Pair, as_pair
from decsp_mpi.problems.base import STREAM_SAMPLES, Problem
from decsp_mpi.problems.constants import Constants, Curvature
from decsp_mpi.problems.estimate import batch_value, mean_value
from decsp_mpi.prox import Prox
from decsp_mpi.settings import Settings

State = dict[str, Any]  # Numeric arrays and JSON values.

_COUNTERS = ("rounds", "bytes_per_edge", "coordinates_per_edge")
_STREAMS = ("rng", "shared_rng", "codec_rng")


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
    operator: Operator
    proxes: tuple[ProxKernel, ProxKernel]
    exchange: Exchange = field(repr=False)
    user_proxes: tuple[Prox | None, Prox | None]  # from which the kernels `proxes` were made
    adaptive: bool  # whether the steps follow the run. `curvature` is then the latest, in the present metric
    moving: tuple[int, int]  # the lengths of x and y, but 0 for a y that an adaptive run need not touch
    precision: float  # of the gradients
    moduli: Pair  # the mean of those that the nodes know, or 0
    probe_samples: int = 0  # the sample gradients spent on diagnosis

    @property
    def graph(self) -> Graph:
        return self.exchange.graph

    @property
    def world(self) -> World:
        return self.exchange.world

    @property
    def rank(self) -> int:
        return self.world.rank

    @property
    def moving_spans(self) -> tuple[slice, slice]:
        return slice(0, self.moving[0]), slice(self.moving[0], sum(self.moving))

    @cached_property
    def patterns(self) -> list[np.ndarray]:
        """For x and y, a fixed unit vector without structure, from which estimates start."""
        rng = random_stream(self.settings, "patterns", self.rank)
        return [vector / np.linalg.norm(vector) for vector in (rng.normal(size=size) for size in self.moving)]

    def fixed_operator(self, purpose: str) -> Operator:
        """One that no round uses. For a stream it keeps a few samples, which depend on the round."""
        stream = self.problem.sampler is not None
        rng = (
            random_stream(self.settings, f"{purpose} {self.exchange.rounds}", self.rank)
            if stream
            else self.rng
        )
        return self.problem.make_operator(rng, STREAM_SAMPLES)

    def project(self, z: np.ndarray) -> np.ndarray:
        """Into the constraints. No penalty acts at this step."""
        return self.prox(z, 1e-300)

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
        size = self.problem.size
        parts = self.moving if vectors == 1 else (size, size * (vectors - 1))
        options = {"bits": "none"} if exact else codec_options(self.settings)
        return Link(self.exchange, make_codec(parts, self.codec_rng, **options))

    def edge_link(self) -> EdgeLink:
        return EdgeLink(
            self.exchange, make_codec(self.moving, self.codec_rng, **codec_options(self.settings))
        )

    def state(self) -> State:
        """What the set-up measured, which another CPU might round differently, and what the rounds change."""
        measured = {"curvature": asdict(self.curvature), "probabilities": self.probabilities}
        return {
            "measured": measured | {"variance": self.variance, "moduli": self.moduli},
            "counters": {name: getattr(self.exchange.meter, name) for name in _COUNTERS},
            "streams": {name: getattr(self, name).bit_generator.state for name in _STREAMS},
            "gradients": [self.operator.samples, self.probe_samples, self.operator.failed_at],
            "control_bytes": dict(self.world.bytes_sent),
        }

    def restore(self, state: State) -> None:
        for name in _COUNTERS:
            setattr(self.exchange.meter, name, state["counters"][name])
        for name in _STREAMS:
            getattr(self, name).bit_generator.state = state["streams"][name]
        self.operator.samples, self.probe_samples, self.operator.failed_at = state["gradients"]
        self.world.bytes_sent = Counter(state["control_bytes"])


def random_stream(settings: Settings, purpose: str, rank: int = -1) -> np.random.Generator:
    """Independent streams, so that the choice of bits, say, does not change which batches are drawn."""
    return np.random.default_rng([settings.seed, rank + 1, *purpose.encode()])


def codec_options(settings: Settings) -> dict[str, Any]:
    options = {name: getattr(settings, name) for name in ("bits", "coding", "block", "compressor")}
    return {name: value for name, value in options.items() if value is not None}

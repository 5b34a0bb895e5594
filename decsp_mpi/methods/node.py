"""Everything that a method may use: its own problem, its random streams, and its neighbours."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from decsp_mpi.compression import CodecFacts, make_codec
from decsp_mpi.curvature.batches import BatchSample
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.metric import Metrics, no_metrics
from decsp_mpi.kernels.interface import BatchOperator, Codec, evaluate
from decsp_mpi.methods.sharing import Sharing
from decsp_mpi.network.graphs.named import Graph
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.network.messages.exchange import AnyLink, EdgeLink, Exchange, Link, PartialLink
from decsp_mpi.options import Pair, as_pair
from decsp_mpi.problems.base import STREAM_SAMPLES, Problem
from decsp_mpi.problems.constants import Constants, Curvature
from decsp_mpi.settings import Settings
from decsp_mpi.variables import Block, Blocks

State = dict[str, Any]  # Numeric arrays and JSON values.

_COUNTERS = ("rounds", "bytes_per_edge", "coordinates_per_edge")
_STREAMS = ("rng", "shared_rng", "codec_rng")
_ROWS_A_COORDINATE = 20  # A Hessian from that many is right to within a factor of about 1.5.
_LEAST_SAVING = 4  # A smaller one is not worth a sample's error.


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
    most_batches: int  # on any node
    codec: CodecFacts
    rng: np.random.Generator  # this node's own
    codec_rng: np.random.Generator
    operator: BatchOperator
    exchange: Exchange = field(repr=False)
    blocks: Blocks  # An adaptive run has an empty one for a y that is fixed at 0.
    adaptive: bool  # whether the steps follow the run. `curvature` is then the latest, in the present metric
    precision: float  # of the gradients
    least_probability: float = 1.0  # of any batch on any node, times its node's number of batches
    variance: Pair = (0.0, 0.0)  # the codec's measured variance factor
    moduli: Pair = (0.0, 0.0)  # the mean of those that the nodes know, or 0
    sums_along_tree: bool = False  # as its method declares
    is_nonconvex: bool = False  # whether it runs under that rule. `curvature` is then a typical batch's
    is_resumed: bool = False  # whether a checkpoint is about to restore its method
    probe_samples: int = 0  # the sample gradients spent on measuring the curvature and the error
    is_named: bool = True  # whether the caller chose the method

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
    def sharing(self) -> Sharing:
        return Sharing(self.world, self.blocks.ownership)

    @property
    def has_one_batch(self) -> bool:
        """Whether all nodes have, so that every method's gradients are exact."""
        return self.most_batches == 1 and self.problem.sampler is None

    @cached_property
    def sample_size(self) -> int:
        """The batches that stand for this node's where the control can do with a sample, or 0 for all."""
        problem = self.problem
        rows = _ROWS_A_COORDINATE * self.blocks.size
        size = max(STREAM_SAMPLES, math.ceil(rows / problem.batch_sizes.mean().clip(1)))
        return size if self.adaptive and problem.batches >= _LEAST_SAVING * size else 0

    @cached_property
    def shared_rng(self) -> np.random.Generator:
        """The same on every node, as long as all draw alike."""
        return random_stream(self.settings, "shared")

    @cached_property
    def patterns(self) -> dict[Block, np.ndarray]:
        rng = random_stream(self.settings, "patterns", self.rank)
        drawn = {block: rng.normal(size=block.size) for block in self.blocks}
        return {block: vector / np.linalg.norm(vector) for block, vector in drawn.items()}

    def probe(
        self,
        point: np.ndarray,
        value: np.ndarray | None = None,
        metrics: Metrics | None = None,
        whole: bool = False,
        batches: int = 0,
        purpose: str = "probe",
    ) -> Probe:
        """Of this node's curvature, with an operator of its own. `value` is F_i at the point.

        Of many batches it takes a sample, unless it must be of the `whole` node. `batches` limits the sample.
        """
        problem, metrics = self.problem, metrics or no_metrics(self.blocks)
        hessians_at = problem.hessians_at if problem.knows_hessians else None
        operator, value = self.fixed_operator(purpose), None if problem.sampler else value
        if not whole and 0 < (size := batches or self.sample_size) < operator.batches:
            rng = random_stream(self.settings, f"sample {self.exchange.rounds}", self.rank)
            operator, value = BatchSample(operator, rng.choice(operator.batches, size, False)), None
        return Probe(operator, self.precision, hessians_at, lambda: self.patterns, metrics, point, value)

    def fixed_operator(self, purpose: str) -> BatchOperator:
        """One that no round uses. For a stream it keeps a few samples, which depend on the round."""
        rng = self.rng
        if self.problem.sampler is not None:
            rng = random_stream(self.settings, f"{purpose} {self.exchange.rounds}", self.rank)
        return self.problem.make_operator(rng, STREAM_SAMPLES)

    def draw_batch(self) -> int:
        """A uniformly drawn batch."""
        return int(self.rng.integers(self.problem.batches))

    def gradient(self, z: np.ndarray, batch: int | None = None) -> np.ndarray:
        """F_il(z) for that batch, or else the node's whole F_i(z). Its samples are counted."""
        return evaluate(self.operator, np.ascontiguousarray(z, dtype=np.float64), batch)

    def prox(self, z: np.ndarray, step: float | Pair | np.ndarray = 1.0) -> np.ndarray:
        """The prox of `step` times the non-smooth terms, constraints included, as a new vector.

        `step` is a number, a pair for x and y, or what `step_sizes` gives.
        """
        return self.blocks.prox(
            z, as_pair((step.flat[0], step.flat[-1]) if isinstance(step, np.ndarray) else step)
        )

    def step_sizes(self, default: float | Pair) -> np.ndarray:
        """For each entry of z: that of `--step`, which may differ in x and in y, or else the `default`."""
        return self.problem.by_coordinate(as_pair(self.settings.step or default))

    def link(self, vectors: int = 1, *, exact: bool = False) -> AnyLink:
        """A channel that counts its bytes, for arrays of any length. Open it once, in `__init__`.

        It compresses as the run's settings say, or sends float64 if `exact`. The x and y of a z are
        compressed separately. Of several `vectors` like z in one message, the first is kept apart.
        """
        size = self.problem.size
        joined = (
            Link(self.exchange, self._codec((size, size * (vectors - 1)), exact)) if vectors > 1 else None
        )
        first = joined or self.link_for_z(exact=exact)
        return AnyLink(self.exchange, first, lambda length: self._codec((length, 0), exact))

    def link_for_z(self, *, exact: bool = False) -> Link:
        """For that length alone, which saves a round's time. Private entries do not travel."""
        codec, ownership = self._codec(self.blocks.message_parts, exact), self.blocks.ownership
        if ownership.mask is None:
            return Link(self.exchange, codec)
        return PartialLink(self.exchange, codec, ownership.shared, self.problem.size)

    def _codec(self, parts: tuple[int, int], exact: bool = False) -> Codec:
        options = {"bits": "none"} if exact else codec_options(self.settings)
        return make_codec(parts, self.codec_rng, **options)

    def edge_link(self) -> EdgeLink:
        return EdgeLink(self.exchange, self._codec(self.blocks.message_parts))

    def state(self) -> State:
        """What the set-up measured, which another CPU might round differently, and what the rounds change."""
        measured = {"curvature": asdict(self.curvature), "probabilities": self.probabilities}
        measured |= {"variance": self.variance, "moduli": self.moduli, "is_nonconvex": self.is_nonconvex}
        return {
            "measured": measured,
            "counters": {name: getattr(self.exchange.meter, name) for name in _COUNTERS},
            "streams": {name: getattr(self, name).bit_generator.state for name in _STREAMS},
            "gradients": [self.operator.samples, self.probe_samples, self.operator.failed_at],
            "control_bytes": dict(self.world.meter.bytes_sent),
            "hops": [self.exchange.extra_hops, self.world.meter.hops],
            "watched": dict(self.world.meter.watched),
        }

    def restore(self, state: State) -> None:
        for name in _COUNTERS:
            setattr(self.exchange.meter, name, state["counters"][name])
        for name in _STREAMS:
            getattr(self, name).bit_generator.state = state["streams"][name]
        self.operator.samples, self.probe_samples, self.operator.failed_at = state["gradients"]
        self.world.meter.bytes_sent = Counter(state["control_bytes"])
        self.exchange.extra_hops, self.world.meter.hops = state["hops"]
        self.world.meter.watched |= state.get("watched", {})


def random_stream(settings: Settings, purpose: str, rank: int = -1) -> np.random.Generator:
    """Independent streams, so that the choice of bits, say, does not change which batches are drawn."""
    return np.random.default_rng([settings.seed, rank + 1, *purpose.encode()])


def codec_options(settings: Settings) -> dict[str, Any]:
    options = {name: getattr(settings, name) for name in ("bits", "coding", "block", "compressor")}
    return {name: value for name, value in options.items() if value is not None}

"""Measuring the operator at the network average, with few bytes, into one record of plain numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from decsp_mpi.control.parameters import COARSE_RESIDUAL
from decsp_mpi.control.part import ControlPart, Memory
from decsp_mpi.control.termination import Course
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.curvature.metric import Metrics, no_metrics
from decsp_mpi.kernels.interface import evaluate
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import State, random_stream
from decsp_mpi.network.messages import tree_sum
from decsp_mpi.problems.base import STREAM_SAMPLES


class Statistics(NamedTuple):
    """Lengths in the evaluator's units, the same on every rank. The last five compare with the anchor."""

    residual: float  # with two standard errors, where a stream gives only an estimate
    spread: float  # the nodes' root-mean-square distance from the point
    size: float  # of the point
    forces: float  # the root mean square of the nodes' own gradients
    noise: float  # the residual that rounding or sampling alone would leave
    variance: float  # of the compressor, in the last round
    is_held: float  # 1 if a constraint or a penalty acts at the point, and else 0
    moved: float
    slope: float  # the residual's change, over `moved`
    slope_x: float  # the same in x, along the move alone
    slope_y: float
    alignment: float  # the cosine between the move and the operator's change; negative only if not convex

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.residual + self.spread + self.forces + self.size)


@dataclass
class Sample:
    point: np.ndarray
    value: np.ndarray  # this node's F there
    totals: np.ndarray  # see `tree_sum.running_total`
    variance: float = 0.0  # of `value`, in the evaluator's units


class Observation(NamedTuple):
    sample: Sample
    stats: Statistics
    sums: dict[str, float]  # over the nodes, for the trace; only the root has them
    is_blurred: bool = False  # whether the residual may be no more than a compressed sum's error


class Coordinates(Protocol):
    """In which one norm judges all of z."""

    spans: list[slice]

    def of_point(self, z: np.ndarray) -> np.ndarray: ...
    def to_point(self, w: np.ndarray) -> np.ndarray: ...


class Evaluating(Protocol):
    """What the trace and the stopping rule ask of an evaluator. Every rank makes each call."""

    reference: np.ndarray | None

    @property
    def units(self) -> Coordinates: ...
    @property
    def course(self) -> Course | None: ...
    @property
    def samples(self) -> int: ...
    @property
    def failed_at(self) -> np.ndarray | None: ...

    def read(self) -> Observation:
        """Of the method's present state."""

    def observe(self, z: np.ndarray) -> Observation: ...

    def pinned(self, average: np.ndarray, found: Observation | None) -> np.ndarray:
        """The answer, in place of the nodes' `average`. Only the root calls this, with its last reading."""


@dataclass
class _Anchor(Memory):
    sample: State | None = None
    curvatures: tuple[float, float] | None = None
    mean: np.ndarray | float = 0.0  # of the operators, as all nodes last had it
    mean_is_fresh: bool = False


class Evaluator(ControlPart):
    """It keeps one sample as its anchor, and later ones travel as changes since that."""

    name = "gauge"  # as released checkpoints have it
    memory: _Anchor
    course = None

    def __init__(self, method: Method, reference: np.ndarray | None) -> None:
        self._method, self._node, self._world = method, method.node, method.node.world
        self.reference = reference
        self._rng = random_stream(self._node.settings, "monitor", self._node.rank)
        self.operator = self._node.problem.make_operator(self._rng)
        self.memory = _Anchor()
        self.set_units((self._node.curvature.Lx, self._node.curvature.Ly))

    @property
    def anchor(self) -> Sample | None:
        return Sample(**self.memory.sample) if self.memory.sample else None

    @property
    def samples(self) -> int:
        return self.operator.samples

    @property
    def failed_at(self) -> np.ndarray | None:
        """Where this node's gradient was first not finite: in a round, or else in a reading."""
        in_a_round = self._node.operator.failed_at
        return self.operator.failed_at if in_a_round is None else in_a_round

    def set_anchor(self, sample: Sample) -> None:
        self.memory.sample, self.memory.mean_is_fresh = dict(vars(sample)), False

    def shared_mean(self) -> np.ndarray:
        """The mean operator at the anchor, with the same bits on all nodes. It travels on demand."""
        memory, anchor = self.memory, self.anchor
        assert anchor is not None
        if not memory.mean_is_fresh:
            change = tree_sum.spread(self._world, anchor.totals[0] / self._world.size - memory.mean)
            memory.mean, memory.mean_is_fresh = memory.mean + change, True
        return np.asarray(memory.mean)

    def set_units(self, curvatures: tuple[float, float]) -> None:
        """In the metrics that the method has now."""
        adaptable = self._method.as_adaptable()
        metrics = adaptable.coordinates.metrics if adaptable else no_metrics(self._node.blocks)
        self.memory.curvatures, self.units = curvatures, Units(metrics, curvatures, self._node.problem.size)

    def read(self) -> Observation:
        """Under `auto`, a reading does not move the anchor."""
        found = self.observe(self._method.z)
        if found.stats.is_finite and not self._node.adaptive:
            self.set_anchor(found.sample)
        return found

    def pinned(self, average: np.ndarray, found: Observation | None) -> np.ndarray:
        """Momentum averages iterates, which blurs exact zeros and bounds. A proximal step restores them."""
        adaptable = self._method.as_adaptable()
        if adaptable and adaptable.coordinates.has_momentum and found and found.stats.is_finite:
            free, held = self.units.stepped(average, self.mean_gradient(found.sample))
            for span in (block.span for block in self._node.blocks):
                if (free[span] != held[span]).any():
                    average[span] = held[span]
        return average

    def observe(self, z: np.ndarray, sample: Sample | None = None) -> Observation:
        """At the average of the nodes' z. A `sample` that has been taken there is judged again."""
        with np.errstate(all="ignore"):
            found, is_coarse = self._judge(sample or self.sample(z, self.anchor), z)
            return self._judge(self.sample(z, found.sample), z)[0] if is_coarse else found

    def judge_again(self, sample: Sample) -> Observation:
        """In the present units, and against the nodes' present points."""
        return self._judge(sample, self._method.z)[0]

    def sample(self, z: np.ndarray, base: Sample | None) -> Sample:
        node, world = self._node, self._world
        point = base.point if base else node.start
        if node.exchange.rounds or z is not self._method.z:
            mean_move = tree_sum.spread(world, tree_sum.total(world, z - point) / world.size)
            point = node.blocks.project(point + mean_move)
        value, variance = self._operator_value(point)
        earlier = base.totals if base else np.zeros((1 + len(world.children), z.size))
        return Sample(point, value, tree_sum.running_total(world, value, earlier), variance)

    def mean_gradient(self, sample: Sample) -> np.ndarray:
        """In the units. Only the root's is complete."""
        return self.units.of_gradient(sample.totals[0] / self._world.size)

    def state(self) -> State:
        return super().state() | {"rng": self._rng.bit_generator.state, "samples": self.operator.samples}

    def restore(self, state: State) -> None:
        rest = dict(state)
        self._rng.bit_generator.state, self.operator.samples = rest.pop("rng"), rest.pop("samples")
        curvatures = rest.get("curvatures") or self.memory.curvatures
        super().restore(rest)
        self.set_units(curvatures)  # type: ignore[arg-type]

    def _operator_value(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """F_i, and the variance of that value where a stream can only estimate it."""
        total, variance = evaluate(self.operator, point), 0.0
        if self._node.problem.sampler is not None:
            count, first = max(STREAM_SAMPLES, self._node.exchange.rounds // 20), total.copy()
            for _ in range(count - 1):
                total += (value := evaluate(self.operator, point))
                variance += norm(self.units.of_gradient(value - first)) ** 2
            total /= count
            bias = norm(self.units.of_gradient(total - first))
            variance = max(variance / count - bias**2, 0) / (count - 1)
        total[self._node.blocks.size :] = 0
        return total, variance

    def _judge(self, sample: Sample, z: np.ndarray) -> tuple[Observation, bool]:
        node, world, units, method = self._node, self._world, self.units, self._method
        away, adaptable = z - sample.point, method.as_adaptable()
        own = {
            "gradients": node.operator.samples,
            "bytes": node.exchange.bytes_sent,
            "control_bytes": world.meter.steering_bytes,
            "consensus": away @ away,
            "compression_error": method.compression_error(),
            "distance": 0 if self.reference is None else norm(z - self.reference) ** 2,
            "spread": norm(units.of_point(away)) ** 2,
            "forces": norm(units.of_gradient(sample.value)) ** 2,
            "noise": sample.variance,
            "variance": adaptable.compression_variance() if adaptable else 0,
        }
        sums = dict(zip(own, world.reduce(list(own.values())).tolist(), strict=True))
        numbers = self._statistics(sample, sums) if world.is_root else [0.0] * (len(Statistics._fields) + 1)
        *stats, is_coarse = world.broadcast(np.array(numbers)).tolist()
        return Observation(sample, Statistics(*stats), sums), bool(is_coarse)

    def _statistics(self, sample: Sample, sums: dict[str, float]) -> list[float]:
        units, anchor, m = self.units, self.anchor, self._world.size
        gradient = self.mean_gradient(sample)
        step = units.residual(sample.point, gradient)
        spread, forces = math.sqrt(sums["spread"] / m), math.sqrt(sums["forces"] / m)
        size, uncertainty = norm(units.of_point(sample.point)), 2 * math.sqrt(sums["noise"]) / m
        noise = uncertainty + self._node.precision * (size + forces)

        moved, travelled, slopes = 0.0, forces, [math.nan] * 4
        if anchor is not None and anchor.point is not sample.point:
            move, earlier = units.of_point(sample.point - anchor.point), self.mean_gradient(anchor)
            moved, change = norm(move), step - units.residual(anchor.point, earlier)
            travelled = moved + norm(units.of_gradient(sample.value - anchor.value))
            if moved > 100 * noise:
                along = [change[span] @ move[span] / (move[span] @ move[span]) for span in units.spans]
                turn = gradient - earlier
                cosine = turn @ move / (norm(turn) * moved) if norm(turn) > 100 * noise else math.nan
                slopes = [norm(change) / moved, *along, cosine]
        residual = norm(step) + uncertainty
        stats = [residual, spread, size, forces, noise, sums["variance"] / m, step is not gradient, moved]
        return [*stats, *slopes, residual < COARSE_RESIDUAL * travelled]


class Units:
    """w = sqrt(L) T^-1 z, with a metric T and a curvature L for each block, so that one norm judges all."""

    def __init__(self, metrics: Metrics, curvatures: Sequence[float], size: int) -> None:
        self.metrics, self.curvatures, self._size = metrics, curvatures, size
        self.spans = [block.span for block in metrics]
        self._parts = [
            (block.span, metric, math.sqrt(curvatures[block.side]), metric.prox_kernel(block.prox))
            for block, metric in metrics.items()
            if block.size
        ]

    def of_point(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([root * metric.whiten(z[span]) for span, metric, root, _ in self._parts])

    def of_gradient(self, F: np.ndarray) -> np.ndarray:
        return np.concatenate([metric.pull(F[span]) / root for span, metric, root, _ in self._parts])

    def to_point(self, w: np.ndarray) -> np.ndarray:
        z = np.zeros(self._size)
        for span, metric, root, _ in self._parts:
            z[span] = metric.stretch(w[span] / root)
        return z

    def stepped(self, z: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step of length 1 against a `gradient` in these units, before and after the prox."""
        free = z - self.to_point(gradient)
        held = free.copy()
        for span, _, root, prox in self._parts:
            prox.apply(held[span], root**-2)
        return free, held

    def residual(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """z - prox(z - gradient), which is zero exactly at a saddle point."""
        free, held = self.stepped(z, gradient)
        return gradient + self.of_point(free - held) if (free != held).any() else gradient

"""Measuring the operator at the network average, with few bytes. It keeps one point as its anchor."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from decsp_mpi.control.part import Memory, Part
from decsp_mpi.control.units import Units, norm
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.metric import Metric
from decsp_mpi.methods.node import State, random_stream
from decsp_mpi.network import thrift
from decsp_mpi.network.world import World
from decsp_mpi.problems.base import STREAM_SAMPLES
from decsp_mpi.problems.estimate import mean_value

STEERING = ("setup", "monitor", "guard")  # the purposes of the control traffic that a run cannot do without

_COARSE = 1e-5  # A residual below this share of what travelled may be the rounding of single precision.


def steering_bytes(world: World) -> int:
    """This node's share of a run's `control_bytes`, so far."""
    return sum(world.bytes_sent[purpose] for purpose in STEERING)


class Figures(NamedTuple):
    """Lengths in the gauge's units, the same on every rank. The last five compare with the anchor."""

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
    totals: np.ndarray  # see `thrift.running_total`
    variance: float = 0.0  # of `value`, in the gauge's units


class Observation(NamedTuple):
    sample: Sample
    figures: Figures
    sums: dict[str, float]  # over the nodes, for the trace; only the root has them


@dataclass
class _Anchor(Memory):
    """Vectors travel as changes since this sample."""

    sample: State | None = None
    curvatures: tuple[float, float] | None = None
    mean: np.ndarray | float = 0.0  # of the operators, as all nodes last had it
    mean_is_fresh: bool = False


class Gauge(Part):
    name = "gauge"
    memory: _Anchor

    def __init__(self, method: Method, reference: np.ndarray | None) -> None:
        self._method, self._node, self._world, self.reference = (
            method,
            method.node,
            method.node.world,
            reference,
        )
        self._rng = random_stream(self._node.settings, "monitor", self._node.rank)
        self.operator = self._node.problem.make_operator(self._rng)
        self.memory = _Anchor()
        self.set_units((self._node.curvature.Lx, self._node.curvature.Ly))

    @property
    def anchor(self) -> Sample | None:
        return Sample(**self.memory.sample) if self.memory.sample else None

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
            change = thrift.spread(self._world, anchor.totals[0] / self._world.size - memory.mean)
            memory.mean, memory.mean_is_fresh = memory.mean + change, True
        return np.asarray(memory.mean)

    def set_units(self, curvatures: tuple[float, float]) -> None:
        """In the metrics that the method has now."""
        adaptable = self._method.as_adaptable()
        metrics = (
            adaptable.coordinates.metrics if adaptable else [Metric.none(size) for size in self._node.moving]
        )
        self.memory.curvatures, self.units = curvatures, Units(self._node, metrics, curvatures)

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
            point = node.project(point + thrift.spread(world, thrift.total(world, z - point) / world.size))
        value, variance = self._operator_value(point)
        earlier = base.totals if base else np.zeros((1 + len(world.children), z.size))
        return Sample(point, value, thrift.running_total(world, value, earlier), variance)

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
        total, variance = mean_value(self.operator, point), 0.0
        if self._node.problem.sampler is not None:
            count, first = max(STREAM_SAMPLES, self._node.exchange.rounds // 20), total.copy()
            for _ in range(count - 1):
                total += (value := mean_value(self.operator, point))
                variance += norm(self.units.of_gradient(value - first)) ** 2
            total /= count
            variance = max(variance / count - norm(self.units.of_gradient(total - first)) ** 2, 0) / (
                count - 1
            )
        total[sum(self._node.moving) :] = 0
        return total, variance

    def _judge(self, sample: Sample, z: np.ndarray) -> tuple[Observation, bool]:
        node, world, units, method = self._node, self._world, self.units, self._method
        away, adaptable = z - sample.point, method.as_adaptable()
        own = {
            "gradients": node.operator.samples,
            "bytes": node.exchange.bytes_sent,
            "control_bytes": steering_bytes(world),
            "consensus": away @ away,
            "compression_error": method.compression_error(),
            "distance": 0 if self.reference is None else norm(z - self.reference) ** 2,
            "spread": norm(units.of_point(away)) ** 2,
            "forces": norm(units.of_gradient(sample.value)) ** 2,
            "noise": sample.variance,
            "variance": adaptable.compression_variance() if adaptable else 0,
        }
        sums = dict(zip(own, world.reduce(list(own.values())).tolist(), strict=True))
        numbers = np.array(
            self._figures(sample, sums) if world.is_root else [0.0] * (len(Figures._fields) + 1)
        )
        *figures, is_coarse = world.broadcast(numbers).tolist()
        return Observation(sample, Figures(*figures), sums), bool(is_coarse)

    def _figures(self, sample: Sample, sums: dict[str, float]) -> list[float]:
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
        figures = [
            residual,
            spread,
            size,
            forces,
            noise,
            sums["variance"] / m,
            step is not gradient,
            moved,
            *slopes,
        ]
        return [*figures, residual < _COARSE * travelled]

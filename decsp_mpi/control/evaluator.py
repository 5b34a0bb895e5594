"""Measuring the operator at the network average of a gossip run, with few bytes. Every rank takes part."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from decsp_mpi.compression.changes import ChangeCoding, make_changes
from decsp_mpi.control import parameters as limits
from decsp_mpi.control import products
from decsp_mpi.control.part import ControlPart, Memory
from decsp_mpi.control.statistics import Observation, Sample, Statistics
from decsp_mpi.control.units import Units
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.curvature.metric import no_metrics
from decsp_mpi.kernels.interface import ChangeKernel, evaluate
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import State, random_stream
from decsp_mpi.network.messages import tree_sum
from decsp_mpi.network.messages.collectives import LARGEST_MESSAGE
from decsp_mpi.problems.base import STREAM_SAMPLES


@dataclass
class _Anchor(Memory):
    sample: State | None = None
    curvatures: tuple[float, float] | None = None
    mean: np.ndarray | float = 0.0  # of the operators, as all nodes last had it
    mean_is_fresh: bool = False
    level: float = math.inf  # at the last review under `auto`
    level_to_activity: float = 1.0
    spread_to_level: float = 0.5
    gradients_at_pass: int = 0  # the method's own, at the last review that took all batches


class Evaluator(ControlPart):
    """It keeps one sample as its anchor, and later ones travel as changes since that.

    Under `auto` those are quantized. Under the fixed rules they have single precision.
    """

    name = "gauge"  # as released checkpoints have it
    memory: _Anchor
    course = None

    def __init__(self, method: Method, reference: np.ndarray | None) -> None:
        self._method, self._node, self._world = method, method.node, method.node.world
        self.reference, self._adaptable = reference, method.as_adaptable()
        self._rng = random_stream(self._node.settings, "monitor", self._node.rank)
        self.operator = self._node.problem.make_operator(self._rng)
        self.memory, self._ownership = _Anchor(), self._node.blocks.ownership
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
        if not sample.is_sampled:
            self.memory.gradients_at_pass = self._node.operator.samples

    def calibrate(self, found: Observation) -> None:
        """A later reading's level should be to the nodes' last messages as this one's is."""
        memory, level, activity = self.memory, found.stats.level, found.sample.activity
        if found.stats.is_sampled:  # A pass would find less.
            level *= math.sqrt(STREAM_SAMPLES / self._node.most_batches)
        memory.level, memory.mean_is_fresh = level, False
        if activity:
            memory.level_to_activity = min(level / activity, limits.MOST_LEVEL_TO_ACTIVITY)
            memory.spread_to_level = min(max(found.stats.spread / (level or 1), limits.LEAST_SPREAD), 1)

    def shared_mean(self) -> np.ndarray:
        """The mean operator at the anchor, with the same shared bits on all nodes. It travels on demand."""
        memory, anchor, m = self.memory, self.anchor, self._world.size
        assert anchor is not None
        if not memory.mean_is_fresh:
            level = memory.level if memory.level < math.inf else self._first_level(anchor.point, anchor.value)
            coding = self._gradient_coding(level / m)  # A restart multiplies its error.
            change = tree_sum.spread(self._world, anchor.totals[0] / m - memory.mean, coding)
            memory.mean, memory.mean_is_fresh = memory.mean + change, True
        return self._ownership.with_shared(anchor.value, np.asarray(memory.mean))

    def set_units(self, curvatures: tuple[float, float]) -> None:
        """In the metrics that the method has now."""
        metrics = self._adaptable.coordinates.metrics if self._adaptable else no_metrics(self._node.blocks)
        self.memory.curvatures, self.units = curvatures, Units(metrics, curvatures, self._node.problem.size)

    def read(self) -> Observation:
        """Under `auto` it leaves no mark on the anchor or the random stream, and so none on the run."""
        if self._adaptable:
            return self._unnoticed(self._method.z, whole=False)
        if (found := self.review(self._method.z)).stats.is_finite:
            self.set_anchor(found.sample)
        return found

    def observe(self, z: np.ndarray) -> Observation:
        return self._unnoticed(z, whole=True) if self._adaptable else self.review(z)

    def review(self, z: np.ndarray, sample: Sample | None = None, whole: bool = False) -> Observation:
        """At the average of the nodes' z. A `sample` that has been taken there is judged again."""
        with np.errstate(all="ignore"):
            found, is_coarse = self._judge(sample or self._sample(z, self.anchor, whole), z)
            if is_coarse:  # What is missing travels as a change since this attempt.
                at_most = limits.READING_ERROR * found.stats.residual if self.anchor else 0.0
                found, _ = self._judge(self._sample(z, found.sample, whole, at_most), z)
        return found

    def judge_again(self, sample: Sample) -> Observation:
        """In the present units, and against the nodes' present points."""
        return self._judge(sample, self._method.z)[0]

    def pinned(self, average: np.ndarray, found: Observation | None) -> np.ndarray:
        """Momentum averages iterates, which blurs exact zeros and bounds. A proximal step restores them."""
        if self._adaptable and self._adaptable.coordinates.has_momentum and found and found.stats.is_finite:
            free, held = self.units.stepped(average, self.mean_gradient(found.sample))
            for span in (block.span for block in self._node.blocks):
                if (free[span] != held[span]).any():
                    average[span] = held[span]
        return average

    def mean_gradient(self, sample: Sample) -> np.ndarray:
        """In the units. Only the root's shared entries are complete."""
        return self.units.of_gradient(
            self._ownership.with_shared(sample.value, sample.totals[0] / self._world.size)
        )

    def state(self) -> State:
        return super().state() | {"rng": self._rng.bit_generator.state, "samples": self.operator.samples}

    def restore(self, state: State) -> None:
        rest = dict(state)
        self._rng.bit_generator.state, self.operator.samples = rest.pop("rng"), rest.pop("samples")
        curvatures = rest.get("curvatures") or self.memory.curvatures
        super().restore(rest)
        self.set_units(curvatures)  # type: ignore[arg-type]

    def _unnoticed(self, z: np.ndarray, whole: bool) -> Observation:
        stream = self._rng.bit_generator.state
        found = self.review(z, whole=whole)
        self._rng.bit_generator.state = stream
        return found

    @cached_property
    def _changes(self) -> tuple[ChangeKernel, int]:
        sizes = [block.size for block in self._node.blocks.shared.nonempty]
        return make_changes(sizes, self._rng, "auto", self._node.settings.coding, None)

    def _coding(self, scale: np.ndarray, level: float) -> tree_sum.Coding | None:
        """For messages that resolve that level, or None for single precision."""
        if not self._adaptable or self._changes[1] >= LARGEST_MESSAGE:
            return None
        error = limits.READING_ERROR * level
        return ChangeCoding(self._changes, scale, error * error)

    def _gradient_coding(self, level: float) -> tree_sum.Coding | None:
        """Sums of gradients outlast a metric, so they travel as they are."""
        if (
            max(metric.elongation for metric in self.units.metrics.values())
            > limits.MOST_QUANTIZED_ELONGATION
        ):
            return None
        return self._coding(self.units.unit_gradients()[self._ownership.shared], level)

    def _activity(self) -> float:
        """The root mean square of the nodes' last messages. It rises and falls with the level."""
        if not (self._adaptable and self._node.exchange.rounds):
            return 0.0
        own = norm(self.units.of_metric(self._adaptable.last_change())) ** 2
        return math.sqrt(self._world.mean(own))

    def _sample(self, z: np.ndarray, base: Sample | None, whole: bool, most: float = math.inf) -> Sample:
        """`most` bounds the level that it is to resolve."""
        node, world, memory = self._node, self._world, self.memory
        activity = self._activity()
        level = min(activity * memory.level_to_activity if 0 < activity < math.inf else memory.level, most)
        point = base.point if base else node.start
        if node.exchange.rounds or z is not self._method.z:
            point = point + self._mean_move(z - point, level * memory.spread_to_level)
            point = node.blocks.project(self._ownership.with_shared(z, point[self._ownership.shared]))
        is_sampled = not (whole or self._needs_pass())
        if is_sampled or node.problem.sampler:
            value, variance = self._estimate(point)
        else:
            value, variance = evaluate(self.operator, point), 0.0
        value[node.blocks.size :] = 0
        level = level if level < math.inf else self._first_level(point, value)
        shared = value[self._ownership.shared]
        earlier = base.totals if base else np.zeros((1 + len(world.children), shared.size))
        totals = tree_sum.running_total(
            world, shared, earlier, self._gradient_coding(level * math.sqrt(world.size))
        )
        return Sample(point, value, totals, variance, is_sampled, activity)

    def _mean_move(self, move: np.ndarray, level: float) -> np.ndarray:
        """Under `auto` it travels in the units, where no direction needs more bits than another."""
        world, units, shared, joined = self._world, self.units, self._ownership.shared, self._ownership.joined
        if not self._adaptable:
            return joined(tree_sum.spread(world, tree_sum.total(world, move[shared]) / world.size), 0.0)
        ones = np.ones(self._node.blocks.shared.size)
        up, down = (self._coding(ones, level * factor) for factor in (math.sqrt(world.size), 1))
        total = tree_sum.total(world, units.of_point(move)[shared], up)
        return units.to_point(joined(tree_sum.spread(world, total / world.size, down), 0.0))

    def _first_level(self, point: np.ndarray, value: np.ndarray) -> float:
        return limits.FIRST_LEVEL * self._force(point, value)

    def _force(self, point: np.ndarray, value: np.ndarray) -> float:
        return norm(
            self.units.of_gradient(self._node.blocks.unpinned(point, value) if self._adaptable else value)
        )

    def _needs_pass(self) -> bool:
        """A method with noisy gradients pays for a pass over many batches only once it has drawn as many."""
        node = self._node
        if not (node.sample_size and self._adaptable and self._adaptable.is_noisy):
            return True
        return node.operator.samples - self.memory.gradients_at_pass >= node.problem.batch_sizes.sum()

    def _estimate(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """F_i from some draws of a stream or of the batches, and the variance of that value."""
        node, variance = self._node, 0.0
        if count := node.sample_size:
            batches = self._rng.integers(node.problem.batches, size=count).tolist()
        else:
            count = max(STREAM_SAMPLES, node.exchange.rounds // limits.ROUNDS_A_SAMPLE)
            batches = [None] * count
        total = (first := evaluate(self.operator, point, batches[0])).copy()
        for batch in batches[1:]:
            total += (value := evaluate(self.operator, point, batch))
            variance += self._deviation(value - first) ** 2
        total /= count
        bias = self._deviation(total - first)
        return total, max(variance / count - bias**2, 0) / (count - 1)

    def _deviation(self, change: np.ndarray) -> float:
        """The mean over the nodes reduces the noise of the shared entries alone."""
        change = self.units.of_gradient(change)
        change[self._ownership.private] *= math.sqrt(self._world.size)
        return norm(change)

    def _unsent(self, sample: Sample) -> np.ndarray:
        return self._ownership.joined(sample.value[self._ownership.shared] - sample.share, 0.0)

    def _judge(self, sample: Sample, z: np.ndarray) -> tuple[Observation, bool]:
        node, world, units, method = self._node, self._world, self.units, self._method
        away = z - sample.point
        own = {
            "gradients": node.operator.samples,
            "bytes": node.exchange.bytes_sent,
            **world.meter.byte_counts(),
            "consensus": away @ away,
            "compression_error": method.compression_error(),
            "distance": 0 if self.reference is None else norm(z - self.reference) ** 2,
            "spread": norm(units.of_point(away)) ** 2,
            "forces": self._force(sample.point, sample.value) ** 2,
            "noise": sample.variance,
        }
        if self._adaptable:
            own["sampled"] = sample.is_sampled
            own["blur"] = norm(units.of_gradient(self._unsent(sample))) ** 2
            own |= self._unsent_along_move(sample)
        sums = dict(zip(own, world.reduce(list(own.values())).tolist(), strict=True))
        numbers = np.zeros(len(Statistics._fields) + 1)
        if found := self._products(sample):
            means, anchor = {name: total / world.size for name, total in sums.items()}, self.anchor
            numbers[:-1], numbers[-1] = products.statistics(
                found, means, world.size, node.precision, anchor.variance if anchor else 0.0
            )
        *stats, is_coarse = world.broadcast(numbers).tolist()
        return Observation(sample, Statistics(*stats), sums), bool(is_coarse)

    def _unsent_along_move(self, sample: Sample) -> dict[str, float]:
        """For each block, the move since the anchor times the part of this node's change that did not travel.

        Along a slow direction the gradient changes by less than a quantized sum resolves.
        """
        if (anchor := self.anchor) is None or anchor.point is sample.point:
            return {}
        move, unsent = sample.point - anchor.point, self._unsent(sample) - self._unsent(anchor)
        return {f"unsent_{one.name}": unsent[one.span] @ move[one.span] for one in self._node.blocks.existing}

    def _products(self, sample: Sample) -> products.Products | None:
        """The root gets them."""
        blocks, anchor, ownership = self._node.blocks, self.anchor, self._ownership
        if not (self._world.is_root or ownership.has_private):
            return None
        then = (anchor, self.mean_gradient(anchor)) if anchor and anchor.point is not sample.point else None
        pairs = products.factors(self.units, (sample, self.mean_gradient(sample)), then)
        total = products.multiplied(pairs, ownership.shared, blocks.shared)
        if ownership.has_private:
            total += self._node.sharing.private_mean(
                products.multiplied(pairs, ownership.private, blocks.private)
            )
        return products.Products(*total) if self._world.is_root else None

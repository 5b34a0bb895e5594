"""Keeping the measured curvature, and the metric, true to where the run is. Every rank takes part."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial

import numpy as np

from decsp_mpi.control.adaptive import preconditioner, primal_weight
from decsp_mpi.control.adaptive.batches import largest_batch_curvatures
from decsp_mpi.control.adaptive.primal_weight import Lengths, bounded_weight, in_range, moved_weight
from decsp_mpi.control.adaptive.step_rule import StepInputs, expected_rounds, rotates
from decsp_mpi.control.part import ControlPart, Memory
from decsp_mpi.control.statistics import Sample, Statistics
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.curvature.metric import no_metrics
from decsp_mpi.methods.gossip.frame import Frame
from decsp_mpi.methods.node import Node
from decsp_mpi.problems.constants import Curvature

SharedMean = Callable[[], np.ndarray]  # the mean operator, which costs bytes

_CHANGED, _TRANSFORMED = 1.5, 4.0  # factors by which the curvature may differ from the measured one
_WIDTH, _NARROWING = 3.0, 0.7  # of a wide measurement: times the last move, and times the last width
_MARGIN = 1.05  # Ritz values lie a little low.
_MILD = 4.0  # a condition number, up to which a method's own batches do well
_EVEN = 10.0  # one up to which no metric can help much
_LEAST_MODULUS = 1e-12


@dataclass
class _Measured(Memory):
    curvature: dict[str, float] = field(default_factory=dict)
    signature: list[float] = field(default_factory=list)  # when that was measured
    ritz_least: list[float] = field(default_factory=list)  # of x and of y, over the nodes
    metric_signature: list[float] = field(default_factory=list)  # when the metric was made
    metric_round: int = 0
    considered_round: int = 0  # when a new metric was last weighed against its cost
    metric_weight: float = 1.0
    provisional: bool = True  # whether a step's length, and not the point, set the curvature
    travel: np.ndarray = field(default_factory=lambda: np.zeros(0))  # if it was measured that wide
    whole_passes: bool = False
    rotating: bool = False
    weight: float = 1.0
    pace: float = primal_weight.FASTEST_PACE
    variance: float = 0.0
    damping: float = 1.0
    doubts: int = 0


class Curvatures(ControlPart):
    """Never due by itself: `Steering` calls it at its reviews."""

    name = "curvatures"
    memory: _Measured

    def __init__(self, node: Node, frame: Frame) -> None:
        self._node, self._frame, self._world = node, frame, node.world
        self._momentum = node.settings.momentum != "none"
        self.memory = _Measured(curvature=asdict(node.curvature), variance=max(node.variance))

    @property
    def plan(self) -> StepInputs:
        m = self.memory
        return StepInputs(Curvature(**m.curvature), m.rotating, m.weight, m.variance, m.damping, m.doubts)

    def begin(self, sample: Sample, mean: SharedMean) -> None:
        """From nothing but this sample. A `restart` must follow."""
        node = self._node
        memory = self.memory = _Measured(curvature=asdict(node.curvature), variance=max(node.variance))
        self._frame.set_metrics(no_metrics(node.blocks))
        probe = node.probe(sample.point, sample.value, self._frame.metrics)
        sizes, pulls = ((norm(x), norm(y)) for x, y in map(node.problem.split, (sample.point, mean())))
        memory.weight = float(self._world.max(primal_weight.first_weight(sizes, pulls)))
        self._measure(probe, mean, keep_moduli=False)
        c = self.plan.curvature
        if c.Lx * c.Ly > 1e-6 * c.Lxy**2:
            memory.weight = math.sqrt(c.Lx / c.Ly)
        mild = not memory.rotating and min(c.moduli) * _MILD >= 1 and node.settings.metric in ("auto", "none")
        memory.whole_passes = node.problem.sampler is None and not (mild and node.most_batches > 1)
        if memory.whole_passes:
            self._renew_metrics(probe, mean, slope=0.1, stale=True)
        else:
            self._allow_for_batches(sample.point)
        node.operator.samples += probe.operator.samples

    def follow(
        self, sample: Sample, stats: Statistics, mean: SharedMean, travel: np.ndarray
    ) -> tuple[float, bool]:
        """Returns the factor by which the curvature has changed, and whether the metric is new."""
        node, memory = self._node, self.memory
        memory.variance = max(max(node.variance), (memory.variance + stats.variance) / 2)
        self._follow_moduli(stats)
        probe = node.probe(sample.point, sample.value, self._frame.metrics)
        change = drift = 1.0
        if memory.provisional or memory.travel.size or stats.moved > 1e-3 * stats.size:
            signature = self._signature(probe, travel)
            change = self._ratio(signature, memory.signature)
            drift = self._ratio(signature, memory.metric_signature, 0.01)
        if min(self.plan.curvature.moduli) * 3 * _MILD < 1:
            self.take_whole_passes()

        renewed = memory.whole_passes and self._follow_metrics(probe, mean, stats.slope, drift)
        if not renewed and (change >= _CHANGED or memory.provisional):
            before = self.plan.units
            self._measure(probe, mean, keep_moduli=change < _TRANSFORMED)
            if not memory.whole_passes:
                self._allow_for_batches(sample.point)
            growth = [now / then for now, then in zip(self.plan.units, before, strict=True)]
            memory.damping = max(memory.damping / max(*growth, 1), 1)
            change = max(change, *growth, 1 / min(growth))
        memory.rotating |= rotates(self.plan.curvature, memory.doubts)
        node.operator.samples += probe.operator.samples
        return change, renewed

    def _signature(self, probe: Probe, travel: np.ndarray) -> list[float]:
        """Seen from afar, a loss such as Huber's is flat but for kinks, and the curvature at one point says
        nothing. It is then taken over the distance that the run has just travelled."""
        memory, local = self.memory, self._world.mean(probe.signature()).tolist()
        rough = memory.travel.size > 0
        if not (rough or memory.provisional or self._ratio(local, memory.signature) >= _TRANSFORMED):
            return local
        travel = _WIDTH * travel
        if rough and self._world.any(norm(travel) < _NARROWING * norm(memory.travel)):
            travel = _NARROWING * memory.travel
        probe.widen(travel)
        wide = self._world.mean(probe.signature()).tolist()
        enough = 1.1 if rough else 20 if self._node.problem.knows_hessians else 2
        if math.isfinite(sum(wide)) and self._ratio(wide, local) >= enough:
            memory.travel = travel
            return wide
        probe.widen(None)
        memory.travel = np.zeros(0)
        return local

    def take_whole_passes(self) -> None:
        """For good, where the problem is a finite sum."""
        if not self.memory.whole_passes and self._node.problem.sampler is None:
            self.memory.whole_passes = self.memory.provisional = True

    def move_weight(self, lengths: Lengths, drifting: bool) -> None:
        memory, plan = self.memory, self.plan
        weight, memory.pace = moved_weight(memory.weight, memory.pace, lengths, plan.units, drifting)
        memory.weight = bounded_weight(weight, plan.curvature)

    def noise(self, sample: Sample, mean: np.ndarray) -> float:
        probe = self._node.probe(sample.point, sample.value, self._frame.metrics)
        return math.sqrt(self._world.mean(np.nan_to_num(probe.noise(mean, self.plan.units)) ** 2))

    def _measure(self, probe: Probe, mean: SharedMean, keep_moduli: bool) -> None:
        node, memory, was = self._node, self.memory, self.plan.curvature
        coupling, own, means = probe.coupling(), np.zeros(4), np.zeros(2)
        own[2] = coupling
        for block in node.blocks.nonempty:
            ritz, extra, side = probe.spectrum(block), coupling * memory.weight**block.sign, block.side
            local = _MARGIN * float(np.abs(ritz).max())
            own[side], means[side] = probe.along_step(block, mean(), local, extra), max(ritz[0], 0)
            own[3] = max(own[3], own[side] + extra > _CHANGED * (local + extra))
        *largest, Lxy, provisional = self._world.max(own).tolist()
        least = self._world.mean([*means, *probe.signature()]).tolist()
        memory.ritz_least, memory.signature, memory.provisional = least[:2], least[2:], bool(provisional)

        values = {"Lxy": _MARGIN * Lxy}
        for block, metric in probe.metrics.items():
            name, side = block.name, block.side
            L = max(largest[side], 1e-9 * (Lxy * memory.weight**block.sign))
            L = L or (getattr(was, f"L{name}") if block.size else largest[0]) or 1.0
            known = node.moduli[side] * metric.least_scale**2 if block.size else L
            mu = known if known and metric.kind == "none" else max(least[side], known)
            if keep_moduli:
                # Along the constraints that are active, the modulus may be far above the least eigenvalue.
                ceiling = mu if block.prox.is_identity else L
                mu = max(min(ceiling, getattr(was, f"mu_{name}")), known)
            values |= {f"L{name}": L, f"mu_{name}": min(max(mu, _LEAST_MODULUS * L), L)}
        memory.curvature = values
        memory.weight = bounded_weight(memory.weight, self.plan.curvature)
        memory.rotating = (memory.rotating and keep_moduli) or rotates(self.plan.curvature, memory.doubts)

    def _allow_for_batches(self, point: np.ndarray) -> None:
        curvature, found = self.memory.curvature, largest_batch_curvatures(self._node, point)
        for name in found if all(self._node.blocks.sizes) else ("Lx",):
            curvature[name] = max(curvature[name], found[name])

    def _follow_moduli(self, stats: Statistics) -> None:
        """The run's moves come to lie along its slowest directions, where the slopes are the moduli."""
        node, memory, plan = self._node, self.memory, self.plan
        if memory.rotating or node.problem.sampler is not None:
            return
        slopes = stats.slope_x, stats.slope_y
        for block in node.blocks.nonempty:
            name, slope, unit = f"mu_{block.name}", slopes[block.side], plan.units[block.side]
            if math.isfinite(slope):
                mu = memory.curvature[name]
                known = node.moduli[block.side] * self._frame.metrics[block].least_scale ** 2
                highest = max(2 * mu, 16 * unit / (node.exchange.rounds + 20) ** 2)
                followed = min(slope * unit, highest, unit)
                memory.curvature[name] = max(followed, mu / 10, known, _LEAST_MODULUS * unit)

    def _follow_metrics(self, probe: Probe, mean: SharedMean, slope: float, drift: float) -> bool:
        """`drift` is the factor by which the curvature has changed since the metric was made."""
        memory, c = self.memory, self.plan.curvature
        if memory.rotating and max(c.Lx / memory.weight, c.Ly * memory.weight) > 0.01 * c.Lxy:
            # The metric blends the curvature with the coupling, as the weight then had it.
            drift = max(drift, math.exp(abs(math.log(memory.weight / memory.metric_weight)) / 2))
        now = self._node.exchange.rounds
        is_old = now - memory.metric_round >= max(100, memory.metric_round / 4)
        stale = drift >= (1.1 if is_old else _TRANSFORMED)
        # Weighing a low rank against a diagonal takes many passes, so it is seldom done again.
        is_wide = any(metric.kind == "diagonal" for metric in self._frame.metrics.values())
        if not (stale or now >= 3 * (memory.considered_round if is_wide else memory.metric_round)):
            return False
        memory.considered_round = now
        return self._renew_metrics(probe, mean, slope if slope < 0.1 else 0.1, stale or drift >= _CHANGED)

    def _renew_metrics(self, probe: Probe, mean: SharedMean, slope: float, stale: bool) -> bool:
        node, memory, plan = self._node, self.memory, self.plan
        rounds = partial(expected_rounds, plan, node.graph, self._momentum)
        before, c = probe.metrics, plan.curvature
        for block in node.blocks.nonempty:
            unit, mu = plan.units[block.side], (c.mu_x, c.mu_y)[block.side]
            condition = unit / max(mu, slope * unit * plan.rotating)
            if before[block].kind == "none" and memory.ritz_least[block.side] * _EVEN >= unit:
                condition = 1.0  # Whatever slows the run, it is not this block.
            kind = preconditioner.chosen_kind(node, probe, block, condition, rounds)
            if kind == "none":
                continue
            # Only a full metric gets finer with each refresh.
            gain = rounds(condition) - rounds(max(unit, 1)) if kind == "full" else 0
            pays = gain > 2 * preconditioner.refresh_cost(node, block, kind) + rounds(1)
            if kind != before[block].kind or stale or pays:
                weight = memory.weight**block.sign if plan.rotating else 0.0
                metric = preconditioner.refreshed(node, probe, block, kind, weight, mean())
                ratio = metric.typical_scale / before[block].typical_scale if metric.is_usable else math.inf
                if (ratio := float(self._world.max(ratio))) == math.inf:
                    metric, ratio = before[block], 1.0
                memory.weight = in_range(memory.weight * ratio**block.sign)
                probe.set_metrics({block: metric})
        if probe.metrics == before:
            memory.metric_signature = memory.metric_signature or memory.signature
            return False
        self._frame.set_metrics(probe.metrics)
        self._measure(probe, mean, keep_moduli=False)
        memory.metric_signature, memory.metric_round = memory.signature, node.exchange.rounds
        memory.metric_weight = memory.weight
        return True

    def _ratio(self, signature: list[float], then: list[float], share: float = 1.0) -> float:
        """Of the curvature in x or in y, with the share of the coupling that each must allow for."""
        weight, ratios = self.memory.weight, [1.0]
        for block in self._node.blocks if then else ():
            now, before = (one[block.side] + share * one[2] * weight**block.sign for one in (signature, then))
            if now != before:
                ratios.append(max(now / before, before / now) if now > 0 < before else math.inf)
        return max(ratios)

"""The reviews of `--steps auto`: measure, decide, apply. All that the rule remembers is here."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from decsp_mpi.control import diagnosis
from decsp_mpi.control import parameters as limits
from decsp_mpi.control.adaptive import hand_over, measurement, preconditioner, safeguard
from decsp_mpi.control.adaptive.safeguard import Trouble
from decsp_mpi.control.adaptive.step_rule import (
    StepInputs,
    auto_steps,
    expected_rounds,
    promised_rate,
    rotates,
)
from decsp_mpi.control.evaluator import Evaluator
from decsp_mpi.control.part import HAND_OVER, NEVER, ControlPart, Memory, Stop
from decsp_mpi.control.schedule import REVIEWS
from decsp_mpi.control.statistics import Observation, Sample, Statistics
from decsp_mpi.control.stopping import Stopping
from decsp_mpi.control.trace import Monitor
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.gossip.control_interface import Adaptable

_FLAT = "the problem is not strongly convex-concave"
_PRIVATE = "it solves for the private variables without a message"


@dataclass
class _Findings(Memory):
    # What decides the steps, beside the node's curvature:
    weight: float = 1.0
    rotating: bool = False
    batch_steepness: float = 1.0
    batch_shares: np.ndarray | None = None  # of this node's curvature, the largest that each has had
    caution: int = 0
    restraint: float = 1.0
    promised_rate: float = 0.0  # of the present steps
    # The curvature's signature, when it was last measured and when the metric was made:
    signature: list[float] = field(default_factory=list)
    metric_signature: list[float] = field(default_factory=list)
    checked_point: np.ndarray | None = None  # at which that was last looked at, unless it must be anyway
    metric_round: int = 0  # when a new metric was last weighed against its cost
    # The course of the run:
    levels: list[float] = field(default_factory=list)  # of the last two reviews, in the present units
    records: list[list[float]] = field(default_factory=list)  # see `safeguard.Records`
    best_point: np.ndarray | None = None
    restart_round: int = 0
    restart_level: float = 0.0
    restart_scale: float = 0.0
    failures: int = 0
    retreats: int = 0
    restarts: int = 0
    met_negative_curvature: bool = False
    may_hand_over: bool = True
    has_advised: bool = False


class Controller(ControlPart):
    """Its reviews depend on nothing but its own findings, so no other option can change the iterates."""

    name = "controller"
    memory: _Findings

    def __init__(
        self,
        method: Method,
        adaptable: Adaptable,
        evaluator: Evaluator,
        monitor: Monitor,
        stopping: Stopping,
        notify: Callable[[str], None],
    ) -> None:
        self._method, self._adaptable, self._node, self._notify = method, adaptable, method.node, notify
        self._evaluator, self._monitor, self._stopping = evaluator, monitor, stopping
        self.memory = _Findings(0)

    def act(self) -> Stop | None:
        memory, now = self.memory, self._now
        self._node.world.meter.purpose = "guard" if now else "setup"
        with np.errstate(all="ignore"):
            stop = self._review() if memory.levels else self._begin()
        memory.next_round = now + REVIEWS.after(now - memory.restart_round) if memory.levels else NEVER
        self._monitor.memory.saw_negative_curvature |= memory.met_negative_curvature
        self._stopping.judge_now()
        return stop

    def summary_figures(self) -> dict[str, int]:
        return {"retreats": self.memory.retreats, "restarts": self.memory.restarts}

    @property
    def _now(self) -> int:
        return self._node.exchange.rounds

    @property
    def _plan(self) -> StepInputs:
        m, c, variance = self.memory, self._node.curvature, max(self._node.variance)
        return StepInputs(c, m.weight, m.rotating, m.batch_steepness, variance, m.caution, m.restraint)

    @property
    def _metric_kinds(self) -> list[str]:
        return [metric.kind for block, metric in self._adaptable.coordinates.metrics.items() if block.exists]

    @property
    def _leaves_private_to_tree_qn(self) -> bool:
        """A gossip round gives them only a few steps, which pays only where a pass is dear."""
        return self._node.problem.has_private and self._node.has_one_batch and not self._node.is_named

    def _begin(self) -> Stop | None:
        self._monitor.adopt(found := self._evaluator.review(self._method.z))
        if not found.stats.is_finite:
            return None  # The stopping rule names the cause.
        self._evaluator.set_anchor(found.sample)
        self.memory.best_point = found.sample.point
        with self._probing(found.sample) as probe:
            self._measure(probe)
            if self._is_flat(found.stats) and (stop := self._hand_over(_FLAT)):
                return stop
            if self._leaves_private_to_tree_qn and (stop := self._hand_over(_PRIVATE)):
                return stop
            self._renew_metrics(probe, is_stale=True)
            self._weigh_batches(probe)
        self._record(self._restart(found))
        return None

    def _review(self) -> Stop | None:
        node, memory, is_noisy = self._node, self.memory, self._adaptable.is_noisy
        found, last_level = self._evaluator.review(self._method.z), memory.levels[-1]
        if trouble := safeguard.growth(found.stats, max(memory.levels), node.precision, is_noisy):
            return self._retreat(trouble)
        memory.met_negative_curvature |= found.stats.alignment < limits.NOT_CONVEX_ALIGNMENT
        if not is_noisy and safeguard.is_at_rounding(found.stats, last_level):
            return self._at_rounding(found)

        restart_point = self._restart_point(found) if memory.rotating and is_noisy else None
        found = restart_point or found
        self._evaluator.set_anchor(found.sample)
        memory.levels = [last_level, found.stats.level]
        self._record(found)
        if not is_noisy and safeguard.has_stagnated(memory.records, self._known_rounds()):
            is_rounding = any(node.moduli) and found.stats.level <= node.precision**0.5 * found.stats.size
            return self._at_rounding(found) if is_rounding else self._retreat(Trouble.STAGNATION)
        if not is_noisy and (stop := self._judge_pace(found.stats)):
            return stop
        self._adapt(found, must_restart=restart_point is not None)
        return None

    def _adapt(self, found: Observation, must_restart: bool) -> None:
        memory, was, stats = self.memory, self._plan, found.stats
        with self._probing(found.sample) as probe:
            has_flattened = self._follow_moduli(probe, stats)
            must_restart |= self._follow_curvature(probe, stats, has_flattened)
        # D keeps the rounding errors of the largest gradients that it has seen.
        must_restart |= stats.size + stats.forces < limits.SHRUNK * memory.restart_scale
        if must_restart or memory.rotating != was.rotating:
            self._restart(found)
        else:
            self._set_steps(is_held=bool(stats.is_held))
            self._adopt(found if was.units == self._plan.units else self._in_new_units(found))
        self._adaptable.review(self._node.world.mean)

    # The safeguard, and the way out

    def _record(self, found: Observation) -> None:
        memory, level = self.memory, found.stats.level or 1e-300
        best = memory.records[-1][1] if memory.records else math.inf
        if level <= best:
            memory.best_point = found.sample.point
        memory.records.append([self._now, min(level, best)])

    def _retreat(self, trouble: Trouble) -> Stop | None:
        """To the last good point, with smaller steps."""
        node, memory, evaluator = self._node, self.memory, self._evaluator
        anchor, failed_at = evaluator.anchor, evaluator.failed_at
        assert anchor is not None
        node.operator.failed_at = evaluator.operator.failed_at = None
        memory.caution, memory.failures = memory.caution + trouble.caution, memory.failures + trouble.failures
        memory.rotating |= rotates(node.curvature, memory.caution)
        memory.retreats, memory.checked_point = memory.retreats + 1, None
        if trouble is Trouble.STAGNATION:
            del memory.records[:-1]
        self._restart(evaluator.judge_again(anchor))

        if memory.failures >= limits.FAILURES_BEFORE_HAND_OVER:
            cause = diagnosis.failed_gradient(node, anchor.point, failed_at)
            if stop := self._hand_over(f"smaller steps have not ended the {trouble.name.lower()}"):
                return stop
            cause = diagnosis.saddle_fault(node, anchor.point) or cause
            if cause or memory.failures >= limits.MOST_FAILURES:
                cause = cause or diagnosis.likely_cause(node, anchor.point, failed_at)
                if trouble is not Trouble.STAGNATION:
                    return Stop("diverged", cause)
                return diagnosis.stalled(cause) if node.settings.tol else None
        self._notify(f"{trouble.name.lower()} at round {self._now:,}: going back, with smaller steps")
        return None

    def _at_rounding(self, found: Observation) -> Stop | None:
        """A run that is within its tolerance, and yet has not ended, has an error that these steps hide."""
        self._adopt(found)
        if not (tol := self._stopping.tol):
            return None
        is_hidden = self._monitor.reading.residual <= tol and not any(self._node.moduli)
        stop = self._hand_over("the steps have become as small as rounding") if is_hidden else None
        return stop or diagnosis.stalled_by_rounding(self._node)

    def _judge_pace(self, stats: Statistics) -> Stop | None:
        node, memory = self._node, self.memory
        if self._is_flat(stats):
            return self._hand_over(_FLAT)
        may_gain = "full" in self._metric_kinds and not (memory.rotating or node.problem.has_private)
        if self._now < limits.MANY_ROUNDS and may_gain:
            return None  # Each renewal of that metric may yet divide the condition number by a hundred.
        needed = safeguard.rounds_needed(memory.records, stats.level / max(stats.size, stats.level, 1e-300))
        if needed <= limits.MANY_ROUNDS:
            return None
        if not node.is_named:
            return self._hand_over(f"it would need over {limits.MANY_ROUNDS:,} more rounds")
        if memory.may_hand_over and not memory.has_advised:
            memory.has_advised = True
            self._notify(f"this run may take over {limits.MANY_ROUNDS:,} more rounds; tree-qn may be quicker")
        return None

    def _is_flat(self, stats: Statistics) -> bool:
        return not any(self._node.moduli) and safeguard.is_flat(self._node.curvature, stats)

    def _known_rounds(self) -> float:
        """In which a problem that is known to be strongly convex-concave must have made progress."""
        return limits.KNOWN_E_FOLDS * self._adaptable.time_scale() if any(self._node.moduli) else 0.0

    def _hand_over(self, cause: str) -> Stop | None:
        memory = self.memory
        assert memory.best_point is not None
        memory.may_hand_over = memory.may_hand_over and hand_over.is_possible(
            self._node, memory.best_point, memory.met_negative_curvature
        )
        return Stop(HAND_OVER, cause, memory.best_point) if memory.may_hand_over else None

    # The curvature and the metric

    @contextmanager
    def _probing(self, sample: Sample) -> Iterator[Probe]:
        yield (probe := self._node.probe(sample.point, sample.value, self._adaptable.coordinates.metrics))
        self._node.probe_samples += probe.operator.samples

    def _follow_curvature(self, probe: Probe, stats: Statistics, has_flattened: bool) -> bool:
        """Measures it again if it has changed. Returns whether the nodes must then start afresh."""
        memory, is_unchecked = self.memory, self.memory.checked_point is None
        change, drift = self._curvature_changes(probe, stats, has_flattened)
        restraint = safeguard.restraint(memory.restraint, stats, change, *self._e_folds())
        # A signature averages over all directions, so it can miss a few that have grown steep.
        is_in_doubt, memory.restraint = is_unchecked or restraint > memory.restraint, restraint
        if has_new_metric := self._follow_metrics(probe, drift):
            self._weigh_batches(probe)
        elif is_in_doubt or change >= limits.CHANGED:
            self._measure(probe, keeps_moduli=change < limits.TRANSFORMED)
            self._weigh_batches(probe)
        memory.rotating |= rotates(self._node.curvature, memory.caution)
        return has_new_metric or change >= limits.TRANSFORMED

    def _follow_metrics(self, probe: Probe, drift: float) -> bool:
        """Whether they are new. The curvature has changed by the factor `drift` since they were made."""
        last = self.memory.metric_round
        if drift < limits.TRANSFORMED and self._now < limits.METRIC_SPACING * last:
            return False
        # Noise hides the slow directions that a first metric leaves, so that is refined unasked.
        return self._renew_metrics(probe, drift >= limits.CHANGED or (self._adaptable.is_noisy and not last))

    def _e_folds(self) -> tuple[float, float]:
        """Those gained since the last review, and those promised. Noise sets a floor, so it voids both."""
        (earlier, level), then = self.memory.levels, self.memory.records[-2][0]
        if self._adaptable.is_noisy or not (earlier and level):
            return 0.0, 0.0
        return math.log(earlier / level), (self._now - then) * self.memory.promised_rate

    def _curvature_changes(self, probe: Probe, stats: Statistics, has_flattened: bool) -> tuple[float, float]:
        """The factors since it was measured, and since the metric was made.

        A look costs gradients, so it takes a far move, or a short one along which the function has flattened.
        """
        node, memory = self._node, self.memory
        if memory.checked_point is not None and not has_flattened:
            moved = norm(self._evaluator.units.of_point(probe.point - memory.checked_point))
            if not node.world.any(moved > limits.FAR_MOVE * stats.size):
                return 1.0, 1.0
        change = partial(measurement.change, measurement.signature(node, probe), weight=memory.weight)
        memory.checked_point = probe.point
        return change(memory.signature), change(memory.metric_signature)

    def _follow_moduli(self, probe: Probe, stats: Statistics) -> bool:
        """The run's moves come to lie along its slowest directions, where the secants are the moduli.

        Returns whether one has fallen.
        """
        node, c = self._node, self._node.curvature
        moduli = [c.mu_x, c.mu_y]
        for side, (secant, unit) in enumerate(
            zip((stats.secant_x, stats.secant_y), self._plan.units, strict=True)
        ):
            if secant > 0 and node.blocks[side].exists and not self.memory.rotating:
                found, L = secant * unit, (c.Lx, c.Ly)[side]
                estimate = min(found, max(math.sqrt(found * moduli[side]), found / limits.SECANT_EXCESS))
                moduli[side] = measurement.bounded_modulus(node, probe, side, estimate, L)
        node.curvature = replace(c, mu_x=moduli[0], mu_y=moduli[1])
        return c.mu_x > limits.CHANGED * moduli[0] or c.mu_y > limits.CHANGED * moduli[1]

    def _measure(self, probe: Probe, keeps_moduli: bool = False) -> None:
        """The moves have told more about the moduli than a probe can, unless the curvature is another."""
        node, memory, was = self._node, self.memory, self._node.curvature
        found = measurement.measure(node, probe, self._evaluator.shared_mean())
        c, memory.weight, memory.signature = found.curvature, found.weight, found.signature
        node.curvature = replace(c, mu_x=min(was.mu_x, c.Lx), mu_y=min(was.mu_y, c.Ly)) if keeps_moduli else c
        memory.rotating = rotates(node.curvature, memory.caution)
        memory.checked_point = None if found.is_provisional else probe.point
        if found.may_bend_down and not memory.met_negative_curvature:
            memory.met_negative_curvature = bool(diagnosis.saddle_fault(node, probe.point))

    def _renew_metrics(self, probe: Probe, is_stale: bool) -> bool:
        """Whether that has paid. The curvature is then measured in them."""
        memory, plan, frame = self.memory, self._plan, self._adaptable.coordinates
        rounds = partial(expected_rounds, plan, self._node.graph, self._adaptable.is_noisy)
        preconditioner.renew(self._node, probe, plan, rounds, is_stale, self._evaluator.shared_mean)
        if is_new := probe.metrics != frame.metrics:
            frame.set_metrics(probe.metrics)
            self._measure(probe)
            if self._now:
                self._notify(f"round {self._now:,}: a new metric ({', '.join(self._metric_kinds)})")
        if is_new or is_stale or "full" not in self._metric_kinds:  # Weighing that one costs nothing.
            memory.metric_round = self._now
        if is_new or is_stale:
            memory.metric_signature = memory.signature
        return is_new

    def _weigh_batches(self, probe: Probe) -> None:
        node, memory = self._node, self.memory
        if node.has_one_batch:
            return
        if memory.batch_shares is None:
            memory.batch_shares = np.zeros(node.problem.batches)
        memory.batch_steepness = measurement.weigh_batches(node, probe, self._plan, memory.batch_shares)

    # Applying what has been decided

    def _restart_point(self, current: Observation) -> Observation | None:
        """The average of iterates that circle lies nearer to the centre (Applegate et al. 2021)."""
        averaged = self._evaluator.review(self._adaptable.coordinates.average())
        better = averaged if averaged.stats.residual < current.stats.residual else current
        has_gained = better.stats.residual <= limits.RESTART_GAIN * self.memory.restart_level
        is_long = self._now - self.memory.restart_round >= limits.RESTART_SHARE * self._now
        return better if has_gained or is_long else None

    def _restart(self, found: Observation) -> Observation:
        """All nodes go on from the anchor, of which `found` is a reading in the last units."""
        world, memory, evaluator = self._node.world, self.memory, self._evaluator
        self._adopt(found := self._in_new_units(found))
        sample, stats, common = found.sample, found.stats, evaluator.shared_mean()
        # The root makes up for the error in the common mean, so that the multipliers sum to zero.
        ownership = self._node.blocks.ownership
        mean = common[ownership.shared]
        mean = sample.totals[0] - (world.size - 1) * mean if world.is_root else mean
        self._set_steps(is_held=False)
        self._adaptable.restart(
            sample.point, sample.value, common, ownership.joined(mean - sample.share, 0.0)
        )
        memory.restart_round, memory.restarts = self._now, memory.restarts + (self._now > 0)
        memory.restart_level, memory.restart_scale = stats.residual, stats.size + stats.forces
        self._monitor.adopt(found._replace(stats=stats._replace(spread=0.0)))
        return found

    def _in_new_units(self, found: Observation) -> Observation:
        """Those of the present curvature and metric. `found` is of the anchor, in the last ones."""
        evaluator, old = self._evaluator, found.stats
        evaluator.set_units(self._plan.units)
        again = evaluator.review(self._method.z, found.sample)
        if again.sample is not found.sample:
            evaluator.set_anchor(again.sample)
        found = again._replace(stats=again.stats._replace(slope=old.slope, alignment=old.alignment))
        ratio = found.stats.level / old.level if old.level else 1.0
        self.memory.levels = [level * ratio for level in self.memory.levels or [old.level]]
        self.memory.records = [[then, level * ratio or 1e-300] for then, level in self.memory.records]
        return found

    def _adopt(self, found: Observation) -> None:
        self._evaluator.calibrate(found)
        self._monitor.adopt(found)

    def _set_steps(self, is_held: bool) -> None:
        node, memory, least = self._node, self.memory, 1
        momentum = node.has_one_batch and node.settings.momentum != "none"
        if not self._adaptable.is_noisy:  # Steep batches need a fresher reference point.
            least = math.ceil(node.most_batches * math.sqrt(memory.batch_steepness) / limits.ROUNDS_AN_EPOCH)
        steps = auto_steps(self._plan, node.graph, self._now, momentum, least)
        memory.promised_rate = promised_rate(steps, node.curvature, node.graph)
        self._adaptable.set_steps(steps, self._evaluator.shared_mean if is_held else None)

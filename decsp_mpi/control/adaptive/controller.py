"""The reviews of `--steps auto`, at which the steps follow the run and all nodes may restart."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from decsp_mpi.control import diagnosis
from decsp_mpi.control.adaptive.curvature_tracking import Curvatures
from decsp_mpi.control.adaptive.primal_weight import Lengths, one_side_idles
from decsp_mpi.control.adaptive.step_rule import auto_steps
from decsp_mpi.control.adaptive.unbounded_growth import GrowthCheck
from decsp_mpi.control.part import NEVER, ControlPart, Memory, Stop
from decsp_mpi.control.schedule import RARE_REVIEWS, RESTART_REVIEWS, REVIEWS
from decsp_mpi.control.statistics import Evaluator, Observation, Sample, Statistics
from decsp_mpi.control.stopping import Stopping
from decsp_mpi.control.trace import Monitor
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.gossip.control_interface import Adaptable

_GROWTH, _SLOW_GROWTH = 4.0, 100.0  # of the residual: since the last reviews, and since its best
_SUFFICIENT, _NECESSARY, _LONG_STRETCH = 0.2, 0.8, 0.36  # for a restart (Applegate et al. 2021)
_STEADY = 0.05  # the residual's change between reviews, as a share of it, up to which the run drifts
_MOST_ROLLBACKS, _ROLLBACKS_BEFORE_DIAGNOSIS = 30, 5


@dataclass
class _Course(Memory):
    restart_point: np.ndarray = field(default_factory=lambda: np.zeros(0))
    checked_point: np.ndarray | float = math.inf  # where the run last began anew
    last_round: int = 0
    calm_round: int = 0  # since when the curvature has held, without trouble
    restart_round: int = 0
    best_round: int = 0
    hold_round: int = 0  # until which the damping stays
    # Lengths in the evaluator's units, which change with those:
    lengths: dict[str, float] = field(default_factory=dict)
    rollbacks: int = 0
    streak: int = 0  # rollbacks since the curvature last changed
    restarts: int = 0


class Steering(ControlPart):
    """Its reviews depend on nothing but its own findings, so no other option can change the iterates."""

    name = "steering"
    memory: _Course

    def __init__(
        self,
        method: Method,
        adaptable: Adaptable,
        parts: tuple[Evaluator, Curvatures, GrowthCheck, Monitor, Stopping],
        notify: Callable[[str], None],
    ) -> None:
        self._method, self._adaptable, self._node, self._notify = method, adaptable, method.node, notify
        self._evaluator, self._curvatures, self._growth_check, self._monitor, self._stopping = parts
        self.memory = _Course(0)

    def act(self) -> Stop | None:
        node, course, now = self._node, self.memory, self._node.exchange.rounds
        node.world.meter.purpose = "guard" if now else "setup"
        with np.errstate(all="ignore"):
            stop = self._review() if now else None
            if not now:
                self._begin()
        if course.next_round <= now:
            age, stretch = now - course.calm_round, now - course.restart_round
            mild = not (self._curvatures.memory.whole_passes or self._adaptable.is_noisy)
            usual = max(REVIEWS.after(age), RESTART_REVIEWS.after(min(age, stretch)))
            course.next_round = now + (RARE_REVIEWS.after(age) if mild else usual)
        course.last_round = now
        self._stopping.judge_now()
        return stop

    def summary_figures(self) -> dict[str, int]:
        return {"retreats": self.memory.rollbacks, "restarts": self.memory.restarts}

    def restore(self, state: dict) -> None:
        super().restore(state)
        self._node.curvature = self._curvatures.plan.curvature

    def _begin(self) -> None:
        evaluator, z = self._evaluator, self._method.z
        sample = evaluator.sample(z, None)
        if self._node.world.any(not np.isfinite(sample.value).all()):
            self.memory.next_round = NEVER
            return
        evaluator.set_anchor(sample)
        self._curvatures.begin(sample, evaluator.shared_mean)
        evaluator.set_units(self._curvatures.plan.units)
        found = evaluator.observe(z, sample)
        if found.sample is not sample:
            evaluator.set_anchor(found.sample)
        self._restart(found.sample, found)

    def _review(self) -> Stop | None:
        evaluator, course, measured = self._evaluator, self.memory, self._curvatures.memory
        lengths, now = course.lengths, self._node.exchange.rounds
        found = evaluator.observe(self._method.z)
        stats = found.stats
        level, gap = stats.residual + stats.spread, now - course.last_round
        grown, flung = self._trouble(stats, gap)
        descends_from_a_hump = stats.alignment < -0.1  # Growth is then the problem's, and not the step's.
        if not stats.is_finite or ((grown or flung) and not descends_from_a_hump):
            return self._roll_back(stats, flung)
        lengths |= {"before_last": lengths["last"], "last": level, "speed": stats.moved / gap}
        if grown:
            course.calm_round, lengths["best"] = now, math.inf

        restart = stats.size + stats.forces < 1e-3 * lengths["scale"]  # Rounding at that scale shifts D.
        at_rounding = level <= 30 * stats.noise and now - course.best_round >= 60
        if at_rounding and not (restart or self._adaptable.is_noisy):
            if self._has_been_checked(found.sample):
                return self._rest(found)
            self._begin_anew(found.sample)
            return None
        drifting = measured.rotating and self._drifts(found)
        if measured.rotating:
            found, restart = (found, True) if drifting else self._better_of_average(found, restart)
        travel = found.sample.point - (evaluator.anchor or found.sample).point
        evaluator.set_anchor(found.sample)
        if (level := found.stats.residual + found.stats.spread) < 0.9 * lengths["best"]:
            lengths["best"], course.best_round = level, now
        stop = self._growth_check.check(found)
        if now - course.best_round >= self._patience():
            stop, restart = stop or self._stagnate(found), True

        was = self._curvatures.plan
        if restart and was.rotating:
            self._curvatures.move_weight(self._lengths(found.sample.point), drifting)
        change, new_metric = self._curvatures.follow(found.sample, found.stats, evaluator.shared_mean, travel)
        if change >= 2:
            course.calm_round = now
        if change >= 4:
            course.streak = measured.doubts = 0
        elif now >= course.hold_round:
            measured.damping = max(measured.damping / 2, 1)
        plan = self._curvatures.plan
        if restart or new_metric or plan.rotating != was.rotating or change >= 4:
            self._restart(found.sample, found, new_metric)
        else:
            self._set_steps(evaluator.shared_mean if found.stats.is_held else None)
            self._publish(found, changed=plan.units != was.units)
        self._adaptable.review(self._node.world.mean)
        return stop

    def _has_been_checked(self, sample: Sample) -> bool:
        """A primal weight or a metric that has gone astray can make a step look like rounding. So such a run
        rests only where it has already begun anew."""
        away = norm(sample.point - self.memory.checked_point)
        return not self._node.world.any(self._curvatures.memory.rotating and away > 1e-3 * norm(sample.point))

    def _begin_anew(self, sample: Sample) -> None:
        self._evaluator.set_anchor(sample)
        self._curvatures.begin(sample, self._evaluator.shared_mean)
        self._restart(sample, None)
        self.memory.checked_point, self.memory.calm_round = sample.point, self._node.exchange.rounds

    def _rest(self, found: Observation) -> Stop | None:
        """Nothing is left to gain, so nothing more is measured."""
        self._monitor.adopt(found)
        now = self._node.exchange.rounds
        self.memory.next_round = now + RARE_REVIEWS.after(now)
        return diagnosis.stalled_by_rounding(self._node) if self._node.settings.tol else None

    def _trouble(self, stats: Statistics, gap: int) -> tuple[bool, bool]:
        """Whether the residual has grown, and whether a steep wall has flung the point away, which may leave
        no trace in the residual."""
        lengths, measured, level = self.memory.lengths, self._curvatures.memory, stats.residual + stats.spread
        harmless = 1000 * self._node.precision * (stats.size + stats.forces)
        if self._adaptable.is_noisy:
            harmless += stats.forces + 10 * stats.noise
        usual = max(lengths["last"], lengths["before_last"], harmless)
        pushes = 1 if measured.rotating or measured.provisional else gap  # Momentum adds them up.
        reach = gap * (pushes * usual / measured.damping + lengths["speed"])
        grown = level > min(_GROWTH * usual, _SLOW_GROWTH * max(lengths["best"], harmless))
        return grown, stats.moved > 3 * reach + harmless

    def _better_of_average(self, current: Observation, restart: bool) -> tuple[Observation, bool]:
        course, lengths, now = self.memory, self.memory.lengths, self._node.exchange.rounds
        averaged = self._evaluator.observe(self._adaptable.coordinates.average())
        better = averaged if averaged.stats.residual < current.stats.residual else current
        residual, before = better.stats.residual, lengths["candidate"]
        lengths["candidate"] = residual
        restart |= residual <= _SUFFICIENT * lengths["restart"]
        restart |= before < residual <= _NECESSARY * lengths["restart"]
        restart |= now - course.restart_round >= _LONG_STRETCH * now
        return (better, True) if restart else (current, False)

    def _drifts(self, found: Observation) -> bool:
        """Whether the run has long gone one way. An average would then lag, but another weight may help."""
        stats, plan, now = found.stats, self._curvatures.plan, self._node.exchange.rounds
        stretch = now - self.memory.restart_round
        if stretch >= max(now / 10, 16) and stats.slope * stats.moved <= _STEADY * stats.residual:
            return True
        return stretch >= max(now / 50, 8) and one_side_idles(
            self._lengths(found.sample.point), plan.curvature, plan.units
        )

    def _lengths(self, point: np.ndarray) -> Lengths:
        metrics, origins = self._evaluator.units.metrics, (self.memory.restart_point, self._node.start, 0)
        lengths = [[norm(T.whiten((point - z)[block.span])) for block, T in metrics.items()] for z in origins]
        return Lengths(*((x, y) for x, y in self._node.world.max(lengths).tolist()))

    def _roll_back(self, stats: Statistics, flung: bool) -> Stop | None:
        node, course, measured = self._node, self.memory, self._curvatures.memory
        anchor, now = self._evaluator.anchor, node.exchange.rounds
        assert anchor is not None
        too_long = flung or not stats.is_finite or not stats.slope < 1.5 * measured.damping
        repeated = course.calm_round == course.last_round and course.streak > 0
        measured.damping *= 4 if too_long else 1 if measured.doubts < 2 and not measured.rotating else 2
        measured.doubts = min(measured.doubts + (not too_long or (repeated and course.streak % 3 == 2)), 6)
        self._curvatures.take_whole_passes()
        course.rollbacks, course.streak = course.rollbacks + 1, course.streak + 1
        course.calm_round, course.hold_round = now, now + 8 * 2 ** min(course.streak, 12)
        failed_at = self._evaluator.failed_at
        node.operator.failed_at = self._evaluator.operator.failed_at = None
        self._restart(anchor, None)

        if course.streak >= _MOST_ROLLBACKS:
            cause = diagnosis.saddle_fault(node, anchor.point) or self._growth_check.cause_at(anchor.point)
            return Stop("diverged", cause or diagnosis.likely_cause(node, anchor.point, failed_at))
        if course.streak >= _ROLLBACKS_BEFORE_DIAGNOSIS and (
            cause := diagnosis.saddle_fault(node, anchor.point)
            or diagnosis.failed_gradient(node, anchor.point, failed_at)
        ):
            return Stop("diverged", cause)
        trouble = "growth" if stats.is_finite else "overflow"
        self._notify(f"{trouble} at round {now:,}: going back, with smaller steps")
        return None

    def _patience(self) -> float:
        course = self.memory
        patience = max(60, (course.best_round - course.calm_round) / 2, (course.best_round) / 4)
        return math.inf if self._adaptable.is_noisy else patience

    def _stagnate(self, found: Observation) -> Stop | None:
        node, course, measured, stats = self._node, self.memory, self._curvatures.memory, found.stats
        now, tol = node.exchange.rounds, node.settings.tol
        course.best_round = now
        noise = self._curvatures.noise(found.sample, self._evaluator.shared_mean())
        if stats.residual <= 30 * max(stats.noise, noise):
            return diagnosis.stalled_by_rounding(node) if tol else None
        if stats.moved >= 0.05 * (now - course.last_round) * stats.residual / measured.damping:
            return None  # A steady drift is progress.
        self._curvatures.take_whole_passes()
        if not measured.rotating:
            measured.doubts = min(measured.doubts + 1, 6)
        if measured.doubts >= 2 and not measured.rotating:
            measured.damping, course.hold_round = measured.damping * 2, 2 * now
        fault = diagnosis.saddle_fault(node, found.sample.point) if measured.rotating else ""
        return Stop("stalled", fault) if fault and tol else None

    def _restart(self, sample: Sample, found: Observation | None, new_metric: bool = False) -> None:
        """From the anchor. `found` is of it, in the old units."""
        world, course, now = self._node.world, self.memory, self._node.exchange.rounds
        # The root makes up for the rounding in the mean, so that the multipliers sum to zero.
        common = self._evaluator.shared_mean()
        mean = sample.totals[0] - (world.size - 1) * common if world.is_root else common
        share = sample.totals[0] - sample.totals[1:].sum(axis=0)
        self._set_steps(None)
        self._adaptable.restart(sample.point, sample.value, common, mean - share)
        stats = self._publish(found or sample, changed=now > 0)
        level = stats.residual
        course.lengths |= {"restart": level, "candidate": math.inf, "scale": stats.size + stats.forces}
        if found is None or not now:
            course.lengths |= {"last": level, "before_last": level, "best": level, "speed": 0.0}
            course.best_round = now
        course.restart_point, course.restart_round = sample.point, now
        course.restarts += now > 0
        if new_metric:
            kinds = [metric.kind for metric in self._adaptable.coordinates.metrics.values() if metric.size]
            self._notify(f"round {now:,}: a new metric ({', '.join(kinds)})")

    def _publish(self, found: Observation | Sample, changed: bool) -> Statistics:
        """Give the monitor its reading, judged again if the units or the nodes' points have `changed`."""
        if changed or isinstance(found, Sample):
            self._evaluator.set_units(self._curvatures.plan.units)
            again = self._evaluator.judge_again(found if isinstance(found, Sample) else found.sample)
            if not isinstance(found, Sample):
                old, new = found.stats, again.stats
                ratio = new.residual / old.residual if old.residual else 1.0
                self.memory.lengths = {name: length * ratio for name, length in self.memory.lengths.items()}
                self.memory.lengths["scale"] *= (new.size + new.forces) / (
                    (old.size + old.forces) * ratio or 1
                )
                again = again._replace(stats=new._replace(slope=old.slope, alignment=old.alignment))
            found = again
        self._monitor.adopt(found)
        return found.stats

    def _set_steps(self, mean: Callable[[], np.ndarray] | None) -> None:
        node, plan, whole = self._node, self._curvatures.plan, self._curvatures.memory.whole_passes
        momentum = whole and node.settings.momentum != "none"
        calm = node.exchange.rounds - self.memory.calm_round
        least_tau = 1.0 if self._curvatures.memory.provisional else 2 / (calm + 20)
        node.curvature = plan.curvature
        steps = auto_steps(plan, node.graph, momentum, node.settings.local_steps == "auto", least_tau)
        self._adaptable.set_steps(steps, whole, mean)

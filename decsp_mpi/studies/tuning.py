"""Tuning one method on one graph, with the budget and the procedure that every method gets."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.methods import METHODS
from decsp_mpi.studies.distance_trace import Trace
from decsp_mpi.studies.own_space import own_search_spaces
from decsp_mpi.studies.plan import Plan
from decsp_mpi.studies.runner import Runner
from decsp_mpi.studies.search import FAILED, Outcome, Point, search
from decsp_mpi.studies.search_space import search_spaces

_SEED_OFFSET = 1_000_000  # No reported run uses the seed that it was tuned on.
_LEAST_COST = 0.1  # of a trial, however few of its rounds it takes
_HOPELESS = 1.25  # times the best score


class Tuning(NamedTuple):
    options: dict[str, Any]  # of `solve`
    late_gain: float | None = None  # the share of its score that the second half of the budget took off


def tune(runner: Runner, plan: Plan, method: str, target: float, **fixed: Any) -> Tuning:
    """For the fewest rounds to `target`, and so for the fewest bytes."""
    try:
        setup = runner.start_of(method, **fixed).config["setup"]
    except InputError:
        return Tuning({})  # The method's runs will record why.
    kind, horizon = runner.method(method), plan.trial_rounds
    if method in METHODS:
        forms = search_spaces(kind, setup, runner.most_batches)
    else:
        forms = own_search_spaces(kind, setup["curvature"]["Lx"], setup["curvature"]["Ly"])
    if len(forms) == 1 and not forms[0].dimensions:
        return Tuning({})
    common = {"seed": plan.seed + _SEED_OFFSET, **fixed}

    def trial(form: int, point: Point, best: float) -> tuple[float, float]:
        def is_enough(trace: Trace) -> bool:
            rounds, expected = trace["round"][-1], score(trace, target, horizon)
            is_behind = rounds >= best or (3 * rounds >= min(best, horizon) and expected > _HOPELESS * best)
            return bool(expected <= rounds or is_behind)

        options = forms[form].options_at(point) | common | {"rounds": horizon}
        judge = partial(score, target=target, horizon=horizon)
        value, rounds = runner.try_out(method, options, is_enough, judge, [target, best])
        return FAILED if value is None else value, min(max(rounds / horizon, _LEAST_COST), 1)

    # One rank searches and the others follow, so that no rounding can make them ask for different trials.
    world, found = runner.world, Outcome()
    if world.is_root:
        sizes, steps = [form.dimensions or 1 for form in forms], len(forms[0].steps) or 1
        found = search(lambda *request: trial(*world.share(request)), sizes, plan.trials, steps)
        world.share(())
    else:
        while request := world.share(cast(Any, ())):
            trial(*request)
    found = world.share(found)
    return Tuning(
        forms[found.form].options_at(found.point),
        (found.halfway_score - found.score) / (found.halfway_score or 1),
    )


def score(trace: Trace, target: float, horizon: int) -> float:
    """The rounds to the target, so that small gains count too, and so that even a miss points the way.

    A run that was cut off is taken to go on at the pace of its second half. If that would miss the target
    within `horizon` rounds, those rounds are divided by the share of the way that they cover.
    """
    rounds, distance = trace["round"], np.fmin.accumulate(trace["distance"])
    left = np.log(np.maximum(distance, 1e-300) / target)
    if left[0] <= 0:
        return 0.0
    if left[-1] <= 0:
        row = int(np.argmax(left <= 0))
        return float(np.interp(0, left[[row, row - 1]], rounds[[row, row - 1]]))
    if not (math.isfinite(trace["distance"][-1]) and left[-1] < left[0]):
        return FAILED
    now = float(rounds[-1])
    pace = (np.interp(now / 2, rounds, left) - left[-1]) / (now / 2)
    left_at_horizon = left[-1] - pace * max(horizon - now, 0)
    if left_at_horizon <= 0:
        return float(now + left[-1] / pace)
    return float(min(max(horizon, now) * left[0] / (left[0] - left_at_horizon), FAILED))

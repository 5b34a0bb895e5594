"""Tuning one method on one graph, with the budget and the procedure that every method gets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.methods import built_in_method
from decsp_mpi.runtime.result import Result, plain
from decsp_mpi.studies.plan import COMPRESSED, Plan
from decsp_mpi.studies.runner import Runner
from decsp_mpi.studies.runs import Run
from decsp_mpi.studies.search import Point, Score, search

_SEED_OFFSET = 1_000_000  # No reported run uses the seed that it was tuned on.


def tune(runner: Runner, plan: Plan, method: str, topology: str) -> dict[str, Any]:
    """The options of `solve` that did best. One trial goes to the method's own defaults."""
    try:
        start = runner.start_of(method, topology=topology)
    except InputError:
        return {}  # The method's runs will record why.
    grid = _grid(method, start, runner.problem.batches)
    two_steps = getattr(built_in_method(method), "takes_step_pair", True)
    curvature = start.config["setup"]["curvature"]
    first_steps = np.array([0.5 / curvature["Lx"], 0.5 / curvature["Ly"]])

    def options_at(point: Point) -> dict[str, Any]:
        step = (first_steps if two_steps else first_steps.min()) * np.exp2(point.doublings)
        chosen = {name: grid[name][choice] for name, choice in zip(grid, point.choices, strict=True)}
        others = chosen if method in COMPRESSED else {"parameters": chosen}
        return plain({"step": _rounded(step) if two_steps else _rounded(step)[0], **others})

    def trial(options: dict[str, Any], to_beat: Score) -> Score:
        common = {"topology": topology, "seed": plan.seed + _SEED_OFFSET, "tol": 0, **options}
        rounds = math.ceil(min(plan.trial_rounds, 1.2 * to_beat.rounds + 1))
        run = runner.run(method, rounds=rounds, monitor_every=max(rounds // 5, 1), **common)
        if (row := run.first_row_within(plan.target)) and row <= 2:  # too few rows to tell when
            rounds = run.trace["round"][row]
            run = runner.run(method, rounds=rounds, monitor_every=max(rounds // 12, 1), **common)
        return score(run, plan.target)

    sizes = [len(values) for values in grid.values()]
    point, best = search(
        lambda at, to_beat: trial(options_at(at), to_beat), sizes, two_steps, plan.trials - 1
    )
    return options_at(point) if best < trial({}, best) else {}


def score(run: Run, target: float) -> Score:
    distance, rounds = run.column("distance"), run.column("round")
    row = run.first_row_within(target)
    if row == 0:
        return Score(0, 0)
    if row is not None:
        # Between two rows the distance is taken to fall geometrically, so that small gains count too.
        before, after = np.log(np.maximum(distance[row - 1 : row + 1], 1e-300))
        share = (before - math.log(target)) / (before - after)
        return Score(float(rounds[row - 1] + share * (rounds[row] - rounds[row - 1])), 0)
    if run.stop_reason != "rounds" or not np.isfinite(distance[-1]):
        return Score()
    return Score(share_left=float(distance[-1] / distance[0]))


def _grid(method: str, start: Result, batches: int) -> dict[str, Sequence[Any]]:
    """Bits and local steps are not searched: the compressed methods stay the paper's, at 4 bits."""
    kind = built_in_method(method)
    if method not in COMPRESSED:
        return dict(getattr(kind, "tuning_grid", {}))
    steps = start.config["setup"]["steps"]
    gamma, alpha = (np.array([steps[f"{name}_x"], steps[f"{name}_y"]]) for name in ("gamma", "alpha"))
    grid: dict[str, Sequence[Any]] = {
        "gamma": [_rounded(factor * gamma) for factor in (0.5, 1, 1.25)],
        "alpha": [_rounded(np.minimum(factor * alpha, 1)) for factor in (0.5, 1, 1.5)],
    }
    if "ref_prob" in kind.tunables:
        grid["ref_prob"] = _rounded(np.array([1 / batches, batches**-0.5, 1]))
    return grid


def _rounded(values: np.ndarray) -> list[float]:
    """So that the options which a report prints repeat the run exactly."""
    return [float(f"{value:.3g}") for value in values]

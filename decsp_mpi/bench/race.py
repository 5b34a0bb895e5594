"""Our methods against rivals around one Allreduce, to the same error, in time, bytes and hops.

Our costs include the set-up and the control. A rival's tuning is free, and each of its passes is charged the
cheapest Allreduce: 2 (m - 1) messages of doubles, up a binomial tree and down again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from decsp_mpi import AucMaximization, InputError, Problem, RobustLogistic, Shard, load_data, solve
from decsp_mpi.bench import rivals
from decsp_mpi.bench.harness import Figure, Options, brief, medians, on_ranks, seconds_of
from decsp_mpi.network.graphs.named import binomial_depth
from decsp_mpi.network.launching.mpirun import usable_cores
from decsp_mpi.network.messages.collectives import World

Outcome = dict[str, Any]  # for each cost, ours and theirs

_TOL = 1e-6
_MOST_PASSES = 3000  # of a min-max rival
_PROBLEMS: dict[str, Callable[..., Problem]] = {
    "logistic": partial(RobustLogistic, radius_x=math.inf, radius_y=0),
    # At that beta it is concave in y wherever the answer can lie, whatever the data.
    "robust": lambda data, lam: RobustLogistic(data, lam=lam, beta=math.log(2) / (2 * lam)),
    "auc": AucMaximization,
}
_MIN_MAX_LAMS = {"robust": 1e-2, "auc": 1e-3}
_MIN_MAX_RIVALS = {"extragradient": rivals.Extragradient, "Anderson": rivals.Anderson}
_SHOWN: dict[str, Callable[[float], str]] = {
    "time": brief,
    "bytes": lambda count: f"{count / 1e6:.3g} MB",
    "hops": "{:,}".format,
}


def measure(options: Options) -> list[Figure]:
    """Time is taken with a core for each rank, and bytes and hops on `options.ranks`."""
    lams = (1e-2,) if options.quick else (1e-2, 1e-3, 1e-4)
    races = [["logistic", lam, method, "L-BFGS"] for method in ("tree-qn", "cdpsvrg") for lam in lams]
    races += [[*problem, "tree-qn", rival] for problem in _MIN_MAX_LAMS.items() for rival in _MIN_MAX_RIVALS]
    races = [race for race in races if options.rival in (None, race[-1])]
    cores = max(min(len(usable_cores()), options.ranks), 2)
    timed = on_ranks(cores, run_races, options, races, options.repeats, {})
    races = [[*race, outcome["tuning"]] for race, outcome in zip(races, timed, strict=True)]
    counted = on_ranks(options.ranks, run_races, options, races, 0, {"coding": "entropy"})
    figures = []
    for (problem, lam, method, rival, _), on_cores, on_all in zip(races, timed, counted, strict=True):
        title = f"{problem} {lam:g}, {method} / {rival}"
        figures += [
            figure(title, on_cores, "time"),
            *(figure(title, on_all, cost) for cost in ("bytes", "hops")),
        ]
    return figures


def figure(title: str, outcome: Outcome, cost: str) -> Figure:
    (ours, theirs), (rounds, passes), show = outcome[cost], outcome["rounds"], _SHOWN[cost]
    effort = f"{rounds} rounds / {passes} passes{'' if outcome['has_arrived'] else ', which were too few'}"
    detail = f"{show(ours)} / {show(theirs)} on {outcome['ranks']} ranks; {effort}, to {outcome['error']:.0e}"
    return Figure(f"{title}: {cost}", ours / theirs, detail)


def run_races(
    options: Options, races: list[list[Any]], repeats: int, settings: dict[str, Any]
) -> list[Outcome]:
    """On the ranks. Each race names a problem, lam, our method, the rival, and that one's tuning if known."""
    data = load_data(options.data, positive=options.positive, scale=options.scale)
    most = _MOST_PASSES // 100 if options.quick else _MOST_PASSES
    with World() as world:
        return [_race(world, data, repeats, settings, most, *race) for race in races]


def _race(
    world: World,
    data: Shard,
    repeats: int,
    settings: dict[str, Any],
    most: int,
    kind: str,
    lam: float,
    method: str,
    rival: str,
    tuning: Any = None,
) -> Outcome:
    problem = partial(_PROBLEMS[kind], data, lam=lam)

    def ours() -> Any:
        return solve(problem(), method, tol=_TOL, **settings)

    exact = solve(problem(), "tree-qn", tol=1e-12, bits="none")
    if not exact.converged:
        raise InputError(f"the {kind} problem at lam {lam:g} gives no answer to race to: {exact.message}")
    answer, result = exact.z, ours()
    distance, latest = float(np.linalg.norm(result.z - answer)), [math.inf]

    def is_near(z: np.ndarray) -> bool:
        latest[0] = float(np.linalg.norm(z - answer[: z.size]))
        return latest[0] <= distance

    if rival in _MIN_MAX_RIVALS:
        stepper, doubles = _MIN_MAX_RIVALS[rival](world, problem()), answer.size
        tuning = rivals.RivalTuning(*tuning) if tuning else stepper.tuned(answer, is_near, most)
        theirs = partial(stepper.run, tuning, is_near, most)
    else:
        theirs, doubles = partial(rivals.lbfgs(world, data, lam), is_near), result.x.size + 1
    passes = theirs()
    contestants = {run: partial(seconds_of, run, 1, world) for run in (ours, theirs)}
    return {
        "time": list(medians(contestants, repeats).values()) if repeats else None,
        "bytes": [result.summary["total_bytes"], passes * 2 * (world.size - 1) * 8 * doubles],
        "hops": [result.summary["hops"], passes * 2 * binomial_depth(world.size)],
        "rounds": [result.rounds, passes],
        "error": distance / float(np.linalg.norm(answer)),
        "has_arrived": latest[0] <= distance,
        "ranks": world.size,
        "tuning": tuning,
    }

"""Four hosts in a ring with limited links: 4 bits against float64, and `tree-qn` against L-BFGS."""

from __future__ import annotations

import math
from functools import partial

from decsp_mpi import RobustLogistic, load_data, solve
from decsp_mpi.bench import model, race
from decsp_mpi.bench.harness import Figure, Options, brief, medians, on_ranks, ratio
from decsp_mpi.bench.namespaces import namespace_hosts

_HOSTS = 4
_DISTANCE = 1e-8
_BITS: tuple[float | str, ...] = (4, "none")
_solve = partial(solve, topology="ring", steps="plain")  # Each round then costs the same, as in the model.
_RACE_RATES, _RACE_LAMS = (1e8, 1e9), (1e-2, 1e-3, 1e-4)
_BURST_SECONDS = 20e-6  # A bucket of one frame cannot be served on time at high rates.


def measure(options: Options) -> list[Figure]:
    rates = (1e8,) if options.quick else (1e8, 3e8, 1e9, 3e9, 1e10, 3e10)
    with namespace_hosts(_HOSTS) as hosts:
        on_hosts = partial(on_ranks, _HOSTS, start=hosts.run_job)
        needs = on_hosts(_rounds_and_bytes, options)
        rounds = [count for count, _ in needs]
        seconds, figures = {}, []
        for rate in (*rates, math.inf):
            hosts.limit_rate(*((rate, round(rate / 8 * _BURST_SECONDS)) if rate < math.inf else (None,)))
            seconds[rate] = on_hosts(_time_runs, options, rounds)
            if rate in _RACE_RATES:
                races = [
                    ["logistic", lam, "tree-qn", "L-BFGS"]
                    for lam in _RACE_LAMS[: 1 if options.quick else None]
                ]
                outcomes = on_hosts(race.run_races, options, races, options.repeats, {"topology": "ring"})
                figures += [
                    race.figure(f"lam {lam:g} at {rate / 1e6:,.0f} Mbit/s, tree-qn / L-BFGS", outcome, "time")
                    for lam, outcome in zip(_RACE_LAMS, outcomes, strict=False)
                ]

    for rate, (packed, plain) in seconds.items():
        expected = [
            count * model.round_seconds(unlimited / count, node_bytes, rate)
            for (count, node_bytes), unlimited in zip(needs, seconds[math.inf], strict=True)
        ]
        figure = ratio(
            f"float64 / 4 bits, {f'at {rate / 1e6:,.0f} Mbit/s' if rate < math.inf else 'no limit'}",
            plain,
            packed,
        )
        note = (
            f"model {brief(expected[1])} / {brief(expected[0])}"
            if rate < math.inf
            else f"{rounds[1]} / {rounds[0]} rounds"
        )
        figures.append(figure._replace(detail=f"{figure.detail}; {note}"))
    return figures


def _problem(options: Options) -> RobustLogistic:
    return RobustLogistic(load_data("synthetic:200x300" if options.quick else "synthetic-sido"), lam=1.0)


def _rounds_and_bytes(options: Options) -> list[tuple[int, float]]:
    """For each kind of message: the rounds to the distance, and a node's bytes in a round."""
    problem, needs = _problem(options), []
    for bits in _BITS:
        trace = _solve(problem, bits=bits, reference="solve", monitor_every=2).trace
        reached = (trace["distance"] <= _DISTANCE).argmax()
        needs.append(
            (int(trace["round"][reached]), trace["bytes"][reached] / trace["round"][reached] / _HOSTS)
        )
    return needs


def _time_runs(options: Options, rounds: list[int]) -> list[float]:
    problem = _problem(options)

    def run(bits: float | str, count: int) -> float:
        return _solve(problem, bits=bits, rounds=count, tol=0).summary["seconds"]

    contestants = {bits: partial(run, bits, count) for bits, count in zip(_BITS, rounds, strict=True)}
    return list(medians(contestants, options.repeats).values())

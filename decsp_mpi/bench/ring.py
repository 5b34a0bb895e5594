"""The race on a long ring, where a sum takes a hop for each node, and a gossip round takes one."""

from __future__ import annotations

from decsp_mpi.bench import race
from decsp_mpi.bench.harness import Figure, Options, on_ranks

_NODES = 56


def measure(options: Options) -> list[Figure]:
    lams = (1.0,) if options.quick else (1.0, 1e-3)
    races = [["logistic", lam, method, "L-BFGS"] for lam in lams for method in ("tree-qn", "cdpsvrg")]
    settings = {"topology": "ring", "coding": "entropy"}
    outcomes = on_ranks(
        4 if options.quick else _NODES, race.run_races, options, races, options.repeats, settings
    )
    return [
        race.figure(f"lam {lam:g}, {method} / {rival}", outcome, cost)
        for (_, lam, method, rival), outcome in zip(races, outcomes, strict=True)
        for cost in ("time", "bytes", "hops")
    ]

"""A node's costs as the network grows with its data, and the cost model's rounds against measured ones."""

from __future__ import annotations

import statistics
import time
from functools import partial
from typing import Any

import decsp_mpi
from decsp_mpi import RobustLogistic, load_data
from decsp_mpi.bench import model
from decsp_mpi.bench.harness import Figure, Options, brief, on_ranks, peak_memory
from decsp_mpi.network.launching.mpirun import usable_cores
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.problems.constants import Curvature

_TOPOLOGIES = ("torus", "ring")
_ROWS_A_NODE, _FEATURES = 240, 122
_TOL = 1e-8


def measure(options: Options) -> list[Figure]:
    sizes = (3, 4) if options.quick else (9, 20, 56)
    turns = [[on_ranks(size, _costs, options) for size in sizes] for _ in range(options.repeats)]
    runs = dict(zip(sizes, zip(*turns, strict=True), strict=True))

    def growth(name: str, key: str, show: Any) -> Figure:
        few, many = (statistics.median(run[key] for run in runs[size]) for size in (sizes[0], sizes[-1]))
        return Figure(f"{name}, {sizes[-1]} nodes / {sizes[0]}", many / few, f"{show(many)} / {show(few)}")

    figures = [
        growth("a node's core time for set-up", "setup", brief),
        growth("a node's core time a round", "round", brief),
        growth("a node's control bytes for set-up", "setup_bytes", "{:.0f} B".format),
        growth("a node's memory", "memory", lambda size: f"{size / 1e6:.1f} MB"),
    ]
    for topology in _TOPOLOGIES:
        for size in sizes:
            run = runs[size][0]
            (share, rounds), expected = run[topology], _expected_rounds(run, topology, size)
            figures.append(
                Figure(f"{topology} of {size}: control / payload", share, "bytes, in 1,000 rounds")
            )
            figures.append(
                Figure(
                    f"{topology} of {size}: rounds / model", rounds / expected, f"{rounds} / {expected:.0f}"
                )
            )
        for size in (1000, 10_000):
            projected = _expected_rounds(runs[sizes[-1]][0], topology, size)
            figures.append(
                Figure(f"{topology} of {size:,}: projected rounds", projected, "from the model alone")
            )
    return figures


def _expected_rounds(run: dict[str, Any], topology: str, nodes: int) -> float:
    return model.rounds(topology, nodes, Curvature(**run["curvature"]), run["variance"], _TOL)


def _costs(options: Options) -> dict[str, Any]:
    solve = partial(decsp_mpi.solve, steps="plain")  # The model is of that rule.
    with World() as world:
        data = load_data(f"synthetic:{_ROWS_A_NODE * world.size}x{_FEATURES}")
        problem, share_of_a_core = RobustLogistic(data, lam=1.0), min(len(usable_cores()) / world.size, 1)
        solve(problem, rounds=0)  # Imports and connections are not the set-up's cost.
        world.barrier()
        began = time.perf_counter()
        unstarted = solve(problem, rounds=0)
        costs: dict[str, Any] = {"setup": (time.perf_counter() - began) * share_of_a_core}
        for topology in _TOPOLOGIES:
            summary = solve(problem, topology=topology, rounds=1000, tol=0).summary
            costs.setdefault("round", summary["seconds"] / 1000 * share_of_a_core)
            rounds = solve(problem, topology=topology, tol=_TOL, monitor_every=50).rounds
            costs[topology] = summary["control_bytes"] / summary["bytes"], rounds
        setup = unstarted.config["setup"]
        return costs | {
            "setup_bytes": unstarted.summary["control_bytes"] / world.size,
            "memory": float(world.mean(peak_memory())),
            "curvature": setup["curvature"],
            "variance": setup["codec"]["variance"],
        }

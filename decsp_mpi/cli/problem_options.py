"""The flags that choose a problem, and building it."""

from __future__ import annotations

import argparse
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from decsp_mpi.cli.flags import from_flags
from decsp_mpi.cli.plugins import load_object
from decsp_mpi.data import memory
from decsp_mpi.data.options import DataOptions
from decsp_mpi.errors import InputError
from decsp_mpi.options import flag
from decsp_mpi.problems import PROBLEMS, built_in_problem

if TYPE_CHECKING:
    from decsp_mpi.network.messages.collectives import World
    from decsp_mpi.problems.base import Problem

PARAMETERS = {
    "lam": (float, "the weight of |x|^2 / 2 (default 10; 0.001 for auc)"),
    "beta": (float, "the weight of -|y|^2 / 2 (default 10)"),
    "radius_x": (float, "the bound on |x| (default 100; none for quadratic)"),
    "radius_y": (float, "the bound on |y| (default 1; 200 for auc; none for quadratic)"),
    "l1": (float, "the weight of |x|_1 (default 0)"),
    "batches": (int, "the number of batches on each node (default 20)"),
    "dim_x": (int, "quadratic: the length of x (default 20)"),
    "dim_y": (int, "quadratic: the length of y (default 20)"),
    "condition": (float, "quadratic: the condition number in x and in y (default 10)"),
    "coupling": (float, "quadratic: the coupling of x and y, relative to the largest curvature (default 1)"),
}


def add_problem_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("problem").add_argument
    default, *others = PROBLEMS
    add(
        "--problem",
        default=default,
        help=f"{default} (default), {', '.join(others)}, or your own as module:callable",
    )
    for name, (kind, meaning) in PARAMETERS.items():
        add(flag(name), type=kind, metavar="N" if kind is int else "X", help=meaning)


def build_problem(
    world: World, arguments: argparse.Namespace, notify: Callable[[str], None], can_adapt: bool = True
) -> Problem:
    """Call the problem's maker with those of comm, rank, nodes, seed, data and the flags that it names."""
    name, built_in = arguments.problem, built_in_problem(arguments.problem)
    with world.sharing_errors():
        make: Any = built_in or load_object("--problem", name)
        if not callable(make):
            raise InputError(f"--problem {name} must be a function that returns a decsp_mpi.Problem")
        wanted = inspect.signature(make).parameters
        given = {key: value for key in PARAMETERS if (value := getattr(arguments, key)) is not None}
        for unused in sorted(given.keys() - wanted.keys()):
            raise InputError(f"--problem {name} has no use for {flag(unused)}; leave it out")
        options = from_flags(DataOptions, arguments)
        if "data" not in wanted and options != DataOptions(seed=options.seed):
            raise InputError(f"--problem {name} reads no data; leave out --data and its options")
        offered: dict[str, Any] = {"rank": world.rank, "nodes": world.size, "seed": options.seed}
        offered |= {"data": None, "comm": world.mpi.COMM_WORLD, **given}
        for key, parameter in wanted.items():
            is_named = parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            if is_named and key not in offered and parameter.default is parameter.empty:
                raise InputError(
                    f"--problem {name} needs {key!r}, but can be given only {', '.join(offered)}"
                )

    if "data" in wanted:
        from decsp_mpi.data.loading import load_shard

        feature_bytes = built_in.feature_bytes if built_in and can_adapt else memory.LEAST_FEATURE_BYTES
        options = replace(options, unit_rows=bool(built_in and built_in.unit_rows))
        data = load_shard(world, options, notify, feature_bytes)
        offered["data"] = data
        for notice in data.notices:
            notify(f"Note: {notice}")
    with world.sharing_errors():
        problem = make(**{key: value for key, value in offered.items() if key in wanted})
    if built_in and problem.batches < given.get("batches", wanted["batches"].default):
        notify(f"Note: the smallest node has {problem.batches} rows, so each node uses that many batches")
    return problem

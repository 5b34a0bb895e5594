"""The point at which a run starts."""

from __future__ import annotations

import os
from operator import itemgetter
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.methods.node import random_stream
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.problems.base import Problem
from decsp_mpi.results.delivery import own_answer
from decsp_mpi.results.result import Result, load_result
from decsp_mpi.settings import Settings
from decsp_mpi.variables import Blocks


def given_start(world: World, problem: Problem, start: Any) -> np.ndarray | None:
    """z from the option `start`: a result's file, a `Result`, or (x, y). Every rank takes part.

    Only the root's counts, unless there are private variables. Then each rank takes those from its own,
    or from the file that the root names.
    """
    is_file, name = isinstance(start, str | os.PathLike), "the start"
    if problem.has_private and (path := world.share(start if is_file else None)):
        name, start, is_file = f"--start {path}", itemgetter("x", "y")(own_answer(world, path)), False
    with world.sharing_errors():
        if start is None or not (world.is_root or problem.has_private):
            return None
        name += f" on rank {world.rank}" * problem.has_private
        return (
            _flat(load_result(start), problem, f"--start {start}") if is_file else _flat(start, problem, name)
        )


def _flat(start: Any, problem: Problem, name: str) -> np.ndarray:
    try:
        return problem.flatten(*((start.x, start.y) if isinstance(start, Result) else start))
    except (ValueError, TypeError) as error:
        found = ""
        if isinstance(start, Result):
            if not np.isfinite(start.z).all():
                raise InputError(f"{name} is not finite, since its run {start.stop_reason}") from None
            found = f" has {start.z.size:,} numbers, and"
        raise InputError(
            f"{name}{found} does not fit this problem, with {problem.dim_x:,} in x and {problem.dim_y:,} "
            f"in y: {error}"
        ) from None


def first_point(blocks: Blocks, settings: Settings, given: np.ndarray | None) -> np.ndarray:
    """What is `given` comes before the problem's x0 and y0, and those before `init`."""
    start = np.zeros(blocks.size)
    if settings.init == "random":
        start = random_stream(settings, "start").uniform(size=blocks.size)
    for block in blocks:
        if block.start is not None:
            start[block.span] = block.start
    return blocks.project(start if given is None else given)

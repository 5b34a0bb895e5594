"""The point that every node starts from."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import ProxKernel
from decsp_mpi.methods.node import random_stream
from decsp_mpi.problems.base import Problem
from decsp_mpi.results.result import Result, load_result
from decsp_mpi.settings import Settings


def given_start(start: Any, problem: Problem) -> np.ndarray:
    """z from the option `start`: a result's file, a `Result`, or (x, y)."""
    name = "the start"
    if isinstance(start, str | os.PathLike):
        name, start = f"--start {start}", load_result(start)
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


def first_point(
    problem: Problem, settings: Settings, proxes: tuple[ProxKernel, ProxKernel], given: np.ndarray | None
) -> np.ndarray:
    """What is `given` comes before the problem's x0 and y0, and those before `init`."""
    start = np.zeros(problem.size)
    if settings.init == "random":
        start = random_stream(settings, "start").uniform(size=problem.size)
    preferred = (problem.x0, problem.y0) if given is None else problem.split(given)
    for part, own, prox in zip(problem.split(start), preferred, proxes, strict=True):
        if own is not None:
            part[:] = own
        prox.apply(part, 1e-300)  # Into the constraints; no penalty acts at this step.
    return start

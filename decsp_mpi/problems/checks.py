"""Checks of a user's gradient and prox. Each raises `InputError` that names the fault."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.problems.base import BuiltIn, Problem
from decsp_mpi.prox import Prox

_TRIALS = 8
_TOLERANCE = 1e-4
_STREAM_SAMPLES = 8


def require_usable(problem: Problem, rank: int) -> None:
    """The shapes alone, which every run checks before it starts."""
    if isinstance(problem, BuiltIn):
        return
    try:
        x, y = problem.split(_feasible_point(problem, np.zeros(problem.size)))
        _gradient(problem, x, y, _batches(problem, np.random.default_rng(0), 1)[0])
    except InputError as error:
        raise InputError(f"on rank {rank}, {error}") from None


def check_gradient(problem: Problem, seed: int = 0) -> None:
    """Test this node's gradient at random feasible points. It needs no MPI.

    The gradient must be finite, repeatable and the gradient of one function, convex in x and concave in y.
    If the problem has an `objective` and is no stream, it must be the gradient of that.
    """
    rng = np.random.default_rng(seed)
    batches = _batches(problem, rng, _STREAM_SAMPLES)

    def gradient(z: np.ndarray) -> np.ndarray:
        value = np.mean([_gradient(problem, *problem.split(z.copy()), batch) for batch in batches], axis=0)
        if not np.isfinite(value).all():
            raise InputError("the gradient is not finite at a feasible point")
        return value

    for _ in range(_TRIALS):
        points = [_feasible_point(problem, rng.normal(size=problem.size)) for _ in range(4)]
        z = np.mean(points, axis=0)  # Inside the constraints, so that there is room to move.
        if not np.allclose(gradient(z), gradient(z), rtol=1e-10, atol=0):
            raise InputError(
                "the gradient differs between two equal calls; draw random numbers in a `sampler`"
            )
        along_x, along_y = points[0] - z, points[1] - z
        along_x[problem.dim_x :] = along_y[: problem.dim_x] = 0
        if problem.objective is not None and problem.sampler is None:
            _compare_with_objective(problem, z, gradient(z), {"grad_x": along_x, "grad_y": along_y})
        _check_second_derivatives(gradient, z, along_x, along_y)


def check_prox(prox: Prox, size: int, seed: int = 0) -> None:
    """Test that `prox(v, step)` is the prox of a convex function, and of `prox.value` if it has that."""
    rng = np.random.default_rng(seed)
    value = getattr(prox, "value", None)
    for _ in range(25 * _TRIALS):
        scale, step = 10 ** rng.uniform(-2, 2, 2)
        v, w = scale * rng.normal(size=(2, size))
        p, q = _prox(prox, v, step), _prox(prox, w, step)
        slack = 1e-9 * (v @ v + w @ w + p @ p)
        if (p - q) @ (v - w) < (p - q) @ (p - q) - slack:
            raise InputError("the prox is not firmly nonexpansive, so it is not that of a convex function")
        # (v - p) / step is a subgradient at p, so every other step must lead to p as well.
        if np.sum((_prox(prox, p + (v - p) / 2, step / 2) - p) ** 2) > slack:
            raise InputError("the prox does not use its `step` consistently: its term must be scaled by it")
        if value is not None and step * (value(q) - value(p)) < (v - p) @ (q - p) - slack:
            raise InputError("the prox does not minimize step * value(u) + |u - v|^2 / 2")


def _compare_with_objective(
    problem: Problem, z: np.ndarray, gradient: np.ndarray, moves: dict[str, Any]
) -> None:
    assert problem.objective is not None
    for name, move in moves.items():
        ahead, behind = (problem.objective(*problem.split(z + h * move)) for h in (1e-5, -1e-5))
        slope, claimed = (ahead - behind) / 2e-5, gradient @ move
        if not abs(slope - claimed) <= _TOLERANCE * (np.abs(gradient) @ np.abs(move)) + 1e-9 * abs(ahead):
            raise InputError(
                f"{name} gives the slope {claimed:.6g} where the objective has {slope:.6g}. "
                "The objective is the mean of the batches' functions, and grad_y has its natural sign"
            )


def _check_second_derivatives(
    gradient: Callable[[np.ndarray], np.ndarray], z: np.ndarray, along_x: np.ndarray, along_y: np.ndarray
) -> None:
    by_x, by_y = (
        (gradient(z + 1e-5 * move) - gradient(z - 1e-5 * move)) / 2e-5 for move in (along_x, along_y)
    )
    rounding = 1e-9 * np.abs(gradient(z)) @ (np.abs(along_x) + np.abs(along_y))
    if by_x @ along_x < -rounding:
        raise InputError("the function is not convex in x: check the sign of grad_x")
    if by_y @ along_y > rounding:
        raise InputError("the function is not concave in y: return grad_y itself, not its negative")
    size = np.abs(by_x) @ np.abs(along_y) + np.abs(by_y) @ np.abs(along_x)
    if abs(by_x @ along_y - by_y @ along_x) > _TOLERANCE * size + rounding:
        raise InputError("grad_x and grad_y are not those of one function: their mixed derivatives differ")


def _batches(problem: Problem, rng: np.random.Generator, samples: int) -> list[Any]:
    if problem.sampler is None:
        return list(range(problem.batches))
    return [problem.sampler(rng) for _ in range(samples)]


def _feasible_point(problem: Problem, z: np.ndarray) -> np.ndarray:
    proxes, starts = (problem.prox_x, problem.prox_y), (problem.x0, problem.y0)
    for part, prox, start in zip(problem.split(z), proxes, starts, strict=True):
        part += 0 if start is None else start
        if prox is not None:
            part[:] = _prox(prox, part, 1e-12)
    return z


def _gradient(problem: Problem, x: np.ndarray, y: np.ndarray, batch: Any) -> np.ndarray:
    parts = problem.gradient(x, y, batch)
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise InputError(f"the gradient must return the pair (grad_x, grad_y), not a {type(parts).__name__}")
    for name, part, size in zip("xy", parts, (x.size, y.size), strict=True):
        if np.size(part) != size or np.asarray(part).dtype.kind not in "biuf":
            raise InputError(
                f"grad_{name} must be {size} real numbers, but it has the shape {np.shape(part)}"
            )
    return np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)


def _prox(prox: Prox, v: np.ndarray, step: float) -> np.ndarray:
    u = prox(v.copy(), step)
    if np.shape(u) != v.shape:
        raise InputError(f"the prox must return a vector of {v.size} entries, not the shape {np.shape(u)}")
    if not np.isfinite(u).all():
        raise InputError("the prox returns values that are not finite")
    return np.asarray(u, dtype=np.float64)

"""Checks of a user's gradient and prox. Each raises `InputError` that names the fault."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from decsp_mpi.curvature.jacobian import DOUBLE, SINGLE, Jacobian, usual_move
from decsp_mpi.errors import InputError
from decsp_mpi.problems.base import Problem, gradient_pair
from decsp_mpi.problems.built_in import BuiltInProblem
from decsp_mpi.prox.adapters import flat_operator
from decsp_mpi.prox.protocol import Prox
from decsp_mpi.variables import Dim, FormError, Shape

_TRIALS = 8
_STREAM_SAMPLES = 8


class _Margins(NamedTuple):
    """Of a central difference. The last two are shares of the slope, and of the function's value."""

    move: float
    tolerance: float
    rounding: float


_DOUBLE, _SINGLE = _Margins(usual_move(DOUBLE), 1e-4, 1e-8), _Margins(usual_move(SINGLE), 2e-2, 5e-4)


@contextmanager
def _as_bad_input(prefix: str = "") -> Iterator[None]:
    try:
        yield
    except (FormError, InputError) as error:
        raise InputError(f"{prefix}{error}") from None


def require_usable(problem: Problem, rank: int) -> float:
    """The shapes alone, which every run checks before it starts. Returns the gradient's precision."""
    if isinstance(problem, BuiltInProblem):
        return DOUBLE
    with _as_bad_input(f"on rank {rank}, "):
        z = _feasible_point(problem, np.zeros(problem.size))
        precision = _gradient(problem, z, _batches(problem, np.random.default_rng(0), 1)[0])[1]
        if problem.objective is not None:
            _try_objective(problem, z)
        return precision


def _try_objective(problem: Problem, z: np.ndarray) -> None:
    """Now, because a fault that showed only in the summary would cost the whole run."""
    try:
        with np.errstate(all="ignore"):
            problem.objective_at(z)
    except FormError:
        raise
    except (ArithmeticError, ValueError):  # It need not have a value at the start: think of a logarithm.
        pass


@_as_bad_input()
def check_gradient(problem: Problem, seed: int = 0) -> None:
    """Test this node's gradient at random feasible points. It needs no MPI.

    The gradient must be finite, repeatable and the gradient of one function, convex in x and concave in y.
    If the problem has an `objective` and is no stream, it must be the gradient of that.
    """
    rng = np.random.default_rng(seed)
    batches = _batches(problem, rng, _STREAM_SAMPLES)
    somewhere = _feasible_point(problem, rng.normal(size=problem.size))
    some_value, precision = _gradient(problem, somewhere, batches[0])
    # Single precision shows in the values too, where they have been converted to double.
    is_single = precision > DOUBLE or (some_value == some_value.astype(np.float32)).all()
    margins = _SINGLE if is_single else _DOUBLE

    def gradient(z: np.ndarray) -> np.ndarray:
        value = np.mean([_gradient(problem, z, batch)[0] for batch in batches], axis=0)
        if not np.isfinite(value).all():
            raise InputError("the gradient is not finite at a feasible point")
        return value

    for _ in range(_TRIALS):
        points = [_feasible_point(problem, rng.normal(size=problem.size)) for _ in range(4)]
        z = np.mean(points, axis=0)  # Inside the constraints, so that there is room to move.
        if not np.allclose(gradient(z), gradient(z), rtol=margins.rounding / 50, atol=0):
            raise InputError(
                "the gradient differs between two equal calls; draw random numbers in a `sampler`"
            )
        along_x, along_y = points[0] - z, points[1] - z
        along_x[problem.dim_x :] = along_y[: problem.dim_x] = 0
        if problem.objective is not None and problem.sampler is None:
            _compare_with_objective(problem, z, gradient(z), {"grad_x": along_x, "grad_y": along_y}, margins)
        _check_second_derivatives(gradient, z, along_x, along_y, margins)


@_as_bad_input()
def check_prox(prox: Any, size: Dim, seed: int = 0) -> None:
    """Test that `prox(v, step)` is the prox of a convex function, and of `prox.value` if it has that.

    `size` is the variable's length, shape, or dict of those.
    """
    shape, rng = Shape(size, "size"), np.random.default_rng(seed)
    if (prox := flat_operator(prox, shape, "the prox")) is None:
        return
    for _ in range(25 * _TRIALS):
        scale, step = 10 ** rng.uniform(-2, 2, 2)
        v, w = scale * rng.normal(size=(2, shape.size))
        p, q = _prox(prox, v, step), _prox(prox, w, step)
        slack = 1e-9 * (v @ v + w @ w + p @ p)
        if (p - q) @ (v - w) < (p - q) @ (p - q) - slack:
            raise InputError("the prox is not firmly nonexpansive, so it is not that of a convex function")
        # (v - p) / step is a subgradient at p, so every other step must lead to p as well.
        if np.sum((_prox(prox, p + (v - p) / 2, step / 2) - p) ** 2) > slack:
            raise InputError("the prox does not use its `step` consistently: its term must be scaled by it")
        at_p, at_q = prox.value(p), prox.value(q)
        if at_p is not None and at_q is not None and step * (at_q - at_p) < (v - p) @ (q - p) - slack:
            raise InputError("the prox does not minimize step * value(u) + |u - v|^2 / 2")


def _compare_with_objective(
    problem: Problem, z: np.ndarray, gradient: np.ndarray, moves: dict[str, Any], margins: _Margins
) -> None:
    h, tolerance, rounding = margins
    for name, move in moves.items():
        ahead, behind = (problem.objective_at(z + t * move) for t in (h, -h))
        slope, claimed = (ahead - behind) / (2 * h), gradient @ move
        if not abs(slope - claimed) <= tolerance * (np.abs(gradient) @ np.abs(move)) + rounding * abs(ahead):
            raise InputError(
                f"{name} gives the slope {claimed:.6g} where the objective has {slope:.6g}. "
                "The objective is the mean of the batches' functions, and grad_y has its natural sign"
            )


def _check_second_derivatives(
    gradient: Callable[[np.ndarray], np.ndarray],
    z: np.ndarray,
    along_x: np.ndarray,
    along_y: np.ndarray,
    margins: _Margins,
) -> None:
    h = margins.move
    product = Jacobian(gradient, z, value := gradient(z)).product
    by_x, by_y = ((product(along, h) + product(along, -h)) / 2 for along in (along_x, along_y))
    rounding = margins.rounding * np.abs(value) @ (np.abs(along_x) + np.abs(along_y))
    if by_x @ along_x < -rounding:
        raise InputError("the function is not convex in x: check the sign of grad_x")
    if by_y @ along_y > rounding:
        raise InputError("the function is not concave in y: return grad_y itself, not its negative")
    size = np.abs(by_x) @ np.abs(along_y) + np.abs(by_y) @ np.abs(along_x)
    if abs(by_x @ along_y - by_y @ along_x) > margins.tolerance * size + rounding:
        raise InputError("grad_x and grad_y are not those of one function: their mixed derivatives differ")


def _batches(problem: Problem, rng: np.random.Generator, samples: int) -> list[Any]:
    if problem.sampler is None:
        return list(range(problem.batches))
    return [problem.sampler(rng) for _ in range(samples)]


def _feasible_point(problem: Problem, z: np.ndarray) -> np.ndarray:
    for block in problem.variable_blocks().nonempty:
        z[block.span] = _prox(block.prox, z[block.span] + (0 if block.start is None else block.start), 1e-12)
    return z


def _gradient(problem: Problem, z: np.ndarray, batch: Any) -> tuple[np.ndarray, float]:
    """And its precision."""
    pair, blocks = gradient_pair(problem.gradient(*problem.unflatten(z), batch)), problem.variable_blocks()
    arrays = [array for one in blocks for array in one.shape.pieces(pair[one.side], f"grad_{one.name}")]
    is_single = any(array.size and array.dtype.kind == "f" and array.itemsize < 8 for array in arrays)
    return np.concatenate(arrays, dtype=np.float64), SINGLE if is_single else DOUBLE


def _prox(prox: Prox, v: np.ndarray, step: float) -> np.ndarray:
    u = prox(v.copy(), step)
    if np.shape(u) != v.shape:
        raise InputError(f"the prox must return a vector of {v.size} entries, not the shape {np.shape(u)}")
    if not np.isfinite(u).all():
        raise InputError("the prox returns values that are not finite")
    return np.asarray(u, dtype=np.float64)

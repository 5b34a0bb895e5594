"""How far a point is from the answer, by Newton's method on its residual. Every rank takes part."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from decsp_mpi.control.gauge import Figures, Gauge, Observation
from decsp_mpi.control.units import Units, norm
from decsp_mpi.methods.node import Node
from decsp_mpi.network import thrift
from decsp_mpi.problems.estimate import mean_value
from decsp_mpi.problems.linearization import DOUBLE

Function = Callable[[np.ndarray], np.ndarray]

_LEAST_PRODUCTS, _MOST_PRODUCTS = 30, 200
_MOST_ENTRIES = 20_000_000  # of the Krylov basis
_FLATTEST = 1e-6  # the least slope that is allowed for, where no modulus is known
_MARGIN = 2.0
_LONG_MOVE = 0.01  # of the point's size
_LEAST_SHARE = 1e-8  # of the point's size


def estimated_error(node: Node, gauge: Gauge, found: Observation, least_size: float) -> float:
    """The largest relative error: in the gauge's units, of z, of x and of y. It is 1 at most.

    The residual's Jacobian is taken at the point itself, so neither the start nor the run's own steps enter.
    """
    units, point, world = gauge.units, found.sample.point, node.world
    operator = node.fixed_operator("error")
    here = mean_value(operator, point) if node.problem.sampler else found.sample.value

    def own_change(move: np.ndarray) -> np.ndarray:
        there = point + units.to_point(move)
        value = mean_value(operator, there)
        if not math.isfinite(value.sum()):  # It may be defined only inside the constraints.
            value = mean_value(operator, node.project(there))
        return units.of_gradient(value - here)

    def on_root(mean_change: Function) -> float:
        gradient = gauge.mean_gradient(found.sample)

        def residual(move: np.ndarray) -> np.ndarray:
            move = thrift.rounded(move)
            return units.residual(point + units.to_point(move), gradient + mean_change(move))

        r, size = units.residual(point, gradient), max(found.figures.size, least_size)
        if not _known_slope(node, units) and _is_on_a_slope(units, size, residual, r):
            return 1.0
        move, slack = _newton_move(node, units, found.figures, residual, r, least_size)
        return _relative(units, point, move, slack, least_size)

    with np.errstate(all="ignore"):
        error = thrift.drive_from_root(world, on_root, own_change, sum(node.moving))
    node.probe_samples += operator.samples
    return float(world.broadcast(np.array([error or 0.0]))[0])


def _is_on_a_slope(units: Units, size: float, residual: Function, r: np.ndarray) -> bool:
    """Whether the residual of x or y outlasts a long move against it.

    Beside a steep wall the measured curvature can be so high that any residual looks like rounding.
    """
    for span in units.spans:
        if size and (length := norm(r[span])):
            move = np.zeros(r.size)
            move[span] = -_LONG_MOVE * size * (r[span] / length)
            if norm(residual(move) - r) < length / 2:
                return True
    return False


def _newton_move(
    node: Node, units: Units, figures: Figures, residual: Function, r: np.ndarray, least_size: float
) -> tuple[np.ndarray, float]:
    """The way to the answer, and the length of what may be missing from it."""
    size, noise, length = max(figures.size, least_size), figures.noise, norm(r)
    start = r if length else np.cos(np.arange(r.size) ** 2)  # Any vector without a pattern does.
    h = (1e-7 if node.precision <= DOUBLE else 1e-3) * max(size, length, 1e-3 * figures.forces, 1e-150)
    flattest = max(_known_slope(node, units), _FLATTEST)
    products = min(
        max(_LEAST_PRODUCTS, node.exchange.rounds // 20), _MOST_PRODUCTS, _MOST_ENTRIES // r.size + 2
    )
    rounding = node.precision * (figures.size + figures.forces)
    if not _known_slope(node, units):
        # The answers may form a line. A metric magnifies the rounding along it, which is still no slope.
        rounding *= 4 * max(metric.elongation for metric in units.metrics)
    move, rest, slope = _gmres(
        lambda v: (residual(h * v) - r) / h,
        start / norm(start),
        products,
        flattest,
        rounding / (length or 1e-300),
    )
    slope = max(min(slope, figures.slope if figures.slope < 1 else 1.0), flattest)
    if not math.isfinite(reach := length * norm(move)):
        return r, math.inf

    # Where the curvature falls, Newton's step stops short. The answer lies where the residual turns round.
    factor = 1.0
    while (
        length > 30 * noise
        and 0 < factor * reach < size
        and not residual(-2 * factor * length * move) @ r <= 0
    ):
        factor *= 3

    # The rest of the residual may lie along a plain, on which the point would drift for long.
    left = norm(rest) * length
    slack = (left + noise) / slope
    if left > max(30 * node.precision * figures.forces, rounding) + 1e-3 * length:
        while slack < size and norm(residual(-slack * rest / norm(rest)) - r) < left / 2:
            slack *= 10
    return factor * length * move, slack + figures.spread


def _gmres(
    product: Function, b: np.ndarray, products: int, flattest: float, noise: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """For a unit vector b: the solution, the residual that is left, and the least singular value seen."""
    products = min(products, b.size)
    basis, hessenberg = np.zeros((products + 1, b.size)), np.zeros((products + 1, products))
    basis[0] = b
    for done in range(1, products + 1):
        image = product(basis[done - 1])
        for _ in range(2):  # Twice is enough to stay orthogonal.
            overlaps = basis[:done] @ image
            image = image - overlaps @ basis[:done]
            hessenberg[:done, done - 1] += overlaps
        hessenberg[done, done - 1] = length = norm(image)
        if not math.isfinite(length):
            return np.full(b.size, math.inf), b, 0.0
        basis[done] = image / (length or 1.0)
        exhausted = done == products or length <= 1e-9
        if exhausted or done < 12 or done % 4 == 0:
            small, target = hessenberg[: done + 1, :done], np.eye(done + 1)[0]
            weights, _, _, singular = np.linalg.lstsq(small, target, rcond=1e-10)
            rest = target - small @ weights
            if exhausted or norm(rest) <= max(noise, flattest * norm(weights)):
                break
    return weights @ basis[:done], rest @ basis[: done + 1], float(singular[-1])


def _known_slope(node: Node, units: Units) -> float:
    parts = zip(node.moduli, units.metrics, units.curvatures, strict=True)
    return min(mu * metric.least_scale**2 / L for mu, metric, L in parts if metric.size)


def _relative(units: Units, point: np.ndarray, move: np.ndarray, slack: float, least_size: float) -> float:
    """A part that cannot be told from zero has no relative error of its own."""
    whitened, away = units.of_point(point), units.to_point(move)
    size, errors = norm(whitened), []
    for span in (slice(None), *units.spans):
        error, own = norm(move[span]) + slack, norm(whitened[span])
        if least_size > size or span == slice(None):
            errors.append(error / max(size, least_size, 1e-300))
        if own > max(3 * _MARGIN * error, _LEAST_SHARE * size, least_size):
            plain = norm(away[span]) / norm(point[span])
            errors += [error / own, plain * (error / norm(move[span]) if plain else 0)]
    if least_size:  # The answer is zero, so the error is known, whatever the units have become.
        errors.append(norm(point) / math.sqrt(move.size) / _MARGIN)
    error = _MARGIN * max(errors)
    return error if error < 1 else 1.0

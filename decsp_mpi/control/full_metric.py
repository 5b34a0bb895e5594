"""A full metric from the nodes' mean Hessian. Every rank takes part."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from decsp_mpi.control.probe import Probe
from decsp_mpi.control.units import norm
from decsp_mpi.methods.metric import Metric
from decsp_mpi.methods.node import Node
from decsp_mpi.problems.linearization import DOUBLE

_SHIFT = 0.005  # of the largest eigenvalue. A byte an entry cannot tell smaller ones apart.
# Up to these a full metric may stretch a direction that the gradient does not show. It magnifies rounding.
_FREE_ELONGATION, _FREE_ELONGATION_IN_SINGLE = 100.0, 3.0


def full_metric(
    node: Node, probe: Probe, part: int, mean: np.ndarray, least: np.ndarray, F: np.ndarray
) -> Metric:
    """`mean` and its `least` diagonal are in the probe's present metric. F is the mean operator.

    Each renewal would stretch a level direction further, such as that of a redundant constraint, until the
    point drifts off along it. So unless a modulus rules those out, only the gradient can ask for more.
    """
    was, gradient = probe.metrics[part], F[node.moving_spans[part]]
    undoing = partial(_undoing, node, was, least)
    if was.kind != "full" or node.moduli[part]:
        return undoing(mean)
    free = _FREE_ELONGATION if node.precision <= DOUBLE else _FREE_ELONGATION_IN_SINGLE
    brake = mean.diagonal().mean() * was.excess / max(was.elongation, free) ** 2
    held, eased = undoing(mean + brake), undoing(mean + brake / 10)
    is_rounding = norm(was.pull(gradient)) < 100 * node.precision * was.elongation * probe.sizes[part]
    asks_for_more = not is_rounding and norm(eased.pull(gradient)) > 1.5 * norm(held.pull(gradient))
    return undoing(mean) if node.world.any(asks_for_more) else held


def positive(diagonal: np.ndarray) -> np.ndarray:
    """A coordinate without curvature says nothing of its scale, so it gets a typical one."""
    curved = (diagonal > 1e-30 * diagonal.max()) & np.isfinite(diagonal)
    return (
        np.where(curved, diagonal, np.exp(np.log(diagonal[curved]).mean()))
        if curved.any()
        else np.ones(curved.size)
    )


def _undoing(node: Node, was: Metric, least: np.ndarray, mean: np.ndarray) -> Metric:
    """`mean` is in the coordinates of `was`. The new K is triangular, and so the same on every CPU."""
    root = np.sqrt(positive(np.maximum(mean.diagonal(), least)))
    mean = mean / (root[:, None] * root)
    np.fill_diagonal(mean, 1)
    lower = _cholesky(node, mean, _SHIFT * float(np.abs(mean).sum(axis=1).max()))
    factor = _inverse_of_lower(lower).T
    if was.kind == "full":
        return Metric("full", was.scale, was.basis / root @ factor, was.gains, lower.T * root @ was.inverse)
    return Metric(
        "full", was.scale / root, np.ascontiguousarray(factor), was.gains, np.ascontiguousarray(lower.T)
    )


def _cholesky(node: Node, matrix: np.ndarray, shift: float) -> np.ndarray:
    """Of matrix + shift I, with a larger shift if any rank needs one."""
    first = shift
    lower: np.ndarray | None
    while True:
        try:
            lower = np.linalg.cholesky(matrix + shift * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            lower = None if math.isfinite(shift) else matrix * math.nan  # No shift mends an overflow.
        if not node.world.any(lower is None):
            break
        shift *= 3
    if shift > first or lower is None:  # It may be only just definite.
        return np.linalg.cholesky(matrix + 2 * shift * np.eye(len(matrix)))
    return lower


def _inverse_of_lower(lower: np.ndarray) -> np.ndarray:
    """By halves, which takes a third of the time of a general inverse. SciPy's is slow to import."""
    if (half := len(lower) // 2) < 12:
        return np.tril(np.linalg.inv(lower))
    inverse = np.zeros(lower.shape)
    inverse[:half, :half], inverse[half:, half:] = map(
        _inverse_of_lower, (lower[:half, :half], lower[half:, half:])
    )
    inverse[half:, :half] = -inverse[half:, half:] @ lower[half:, :half] @ inverse[:half, :half]
    return inverse

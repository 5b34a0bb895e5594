"""Why a run does not converge, and what to do about it. Every rank takes part, and gets the same words."""

from __future__ import annotations

from functools import partial

import numpy as np

from decsp_mpi.control.part import Stop
from decsp_mpi.control.probe import Probe
from decsp_mpi.methods.metric import Metric
from decsp_mpi.methods.node import Node
from decsp_mpi.network import thrift
from decsp_mpi.problems.estimate import mean_value
from decsp_mpi.problems.linearization import DOUBLE
from decsp_mpi.problems.spectrum import least_ritz_pair

_PRODUCTS = 30
_HALVINGS = 60


def failed_gradient(node: Node, good: np.ndarray, failed_at: np.ndarray | None) -> str:
    """Blames a gradient that was not finite at `failed_at`, unless it only overflowed on the way there."""
    world = node.world
    with np.errstate(all="ignore"):
        at_fault = failed_at is not None and not _overflows(node, good, failed_at)
    if (rank := float(world.min(world.rank if at_fault else np.inf))) == np.inf:
        return ""
    return (
        f"the gradient on rank {rank:.0f} returned NaN or infinity at a finite point: check it and its data, "
        "or keep the point where it is defined with a constraint"
    )


def _overflows(node: Node, good: np.ndarray, bad: np.ndarray) -> bool:
    """Whether the point or the gradient is huge where, between the two, the gradient stops being finite."""
    F, huge = (
        partial(mean_value, node.fixed_operator("diagnosis")),
        1e100 if node.precision <= DOUBLE else 1e15,
    )
    if not np.isfinite(last := F(good)).all():
        return False
    for _ in range(_HALVINGS):
        middle = (good + bad) / 2
        if np.isfinite(value := F(middle)).all():
            good, last = middle, value
        else:
            bad = middle
    return max(np.abs(last).max(), np.abs(bad).max()) > huge


def saddle_fault(node: Node, z: np.ndarray) -> str:
    """Why the problem is not convex-concave around z, or an empty string."""
    world = node.world
    if not np.isfinite(z).all():
        return ""
    with np.errstate(all="ignore"):
        fault = node.problem.saddle_fault(z, world.mean)
        if not world.any(fault is None):
            return world.share(fault or "") if world.any(bool(fault)) else ""
        probe = Probe(node, z, None, [Metric.none(size) for size in node.moving])
        bends = [_downward_bend(node, probe, part) if part in probe.parts else 0.0 for part in (0, 1)]
        flipped = not world.any(not probe.coupling_is_symmetric())
        node.probe_samples += probe.operator.samples
    if bends[1]:
        return (
            f"the problem is not concave in y: it curves upward by {bends[1]:.3g}. "
            f"Check the sign of grad_y, or add -(beta/2)|y|^2 with a beta of {2 * bends[1]:.3g} or more"
        )
    if bends[0]:
        return (
            f"the problem is not convex in x: it curves downward by {bends[0]:.3g}. "
            f"Check the sign of grad_x, or add (lam/2)|x|^2 with a lam of {2 * bends[0]:.3g} or more"
        )
    if flipped:
        return (
            "the mixed derivatives of grad_x and grad_y have opposite signs. "
            "Check the sign of grad_y: return it as it is, since the solver ascends by itself"
        )
    return ""


def _downward_bend(node: Node, probe: Probe, part: int) -> float:
    """The mean function's negative curvature in one part, as a positive number, or else 0."""
    world, resolution = node.world, probe.resolution(part)
    plan = partial(least_ritz_pair, start=node.patterns[part], iterations=_PRODUCTS)
    # If every node's function is convex-concave, so is their mean, and no vector need travel.
    if not world.any(plan(partial(probe.curve, part))[0] < -resolution):
        return 0.0
    size = node.moving[part]
    _, direction = thrift.drive_from_root(world, plan, partial(probe.curve, part), size) or (
        0,
        np.zeros(size),
    )
    secant = float(world.mean(probe.feasible_secant(part, thrift.spread(world, direction))))
    return -secant if -secant > world.max(resolution) else 0.0


def met_negative_curvature(node: Node, seen_between_readings: bool) -> bool:
    """For a problem that cannot speak for itself: at the start, or along some move."""
    if not node.world.any(node.problem.saddle_fault(node.start, node.world.mean) is None):
        return False
    return seen_between_readings or (node.exchange.rounds > 0 and bool(saddle_fault(node, node.start)))


def saddle_caveat(node: Node, z: np.ndarray) -> str:
    return node.world.share(node.problem.saddle_caveat(z, node.world.mean)) if np.isfinite(z).all() else ""


def scaling_advice(node: Node) -> str:
    """A metric undoes bad scaling by itself."""
    if node.adaptive and node.settings.metric != "none":
        return ""
    return node.world.any_value(node.problem.scaling_advice())


def stalled_by_rounding(node: Node) -> Stop:
    remedy = "use a larger one" + ("" if node.precision <= DOUBLE else ", or gradients in double precision")
    return Stop("stalled", f"rounding errors keep the run from --tol {node.settings.tol:g}: {remedy}")


def runaway(part: int) -> str:
    if part:
        return (
            "y grows without bound, so there is no saddle point. If y holds the multipliers of constraints, "
            "they are infeasible. Otherwise bound y, or make the problem strongly concave in it"
        )
    return (
        "x grows without bound while the objective keeps falling, so the problem is unbounded and has no "
        "saddle point. Bound x, or make the problem strongly convex in it"
    )


def fading(part: int) -> str:
    name, term = ("y", "-(beta/2)|y|^2") if part else ("x", "(lam/2)|x|^2")
    return (
        f"{name} keeps growing while the objective levels off, so the best value is never reached, as in "
        f"logistic regression on separable data. Bound {name}, or add {term}"
    )


def likely_cause(node: Node, z: np.ndarray, failed_at: np.ndarray | None) -> str:
    """`z` is the network average at the last good state."""
    settings, flags = node.settings, node.settings.set_by_hand
    too_large = f"{' or '.join(flags)} may be too large: try less, or leave it out" if flags else ""
    if fault := saddle_fault(node, z):
        return fault
    if cause := "; or ".join(filter(None, [failed_gradient(node, z, failed_at), too_large])):
        return cause
    if caveat := saddle_caveat(node, z):
        return caveat
    if settings.monitor_every == 0:
        return "with --monitor-every 0 the steps cannot adapt: leave that out, or give a smaller --step"
    if settings.local_steps not in (1, "auto"):
        return "--local-steps may be too large: try fewer, or auto"
    if not node.adaptive:
        fixed = "these steps do not follow the curvature, and restart nowhere: try cdpsvrg with --steps auto"
        return scaling_advice(node) or f"{fixed}. Or the problem may have no saddle point"
    return scaling_advice(node) or (
        "the problem may have no saddle point, or it may not be smooth: give each kink to a prox. "
        "decsp_mpi.check_gradient tests the gradient"
    )

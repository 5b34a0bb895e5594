"""The words for why a run has ended, and the evidence for a cause. Every rank takes part."""

from __future__ import annotations

from functools import partial

import numpy as np

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.part import Stop
from decsp_mpi.control.termination import Residuals
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.jacobian import DOUBLE
from decsp_mpi.curvature.krylov import least_ritz_pair
from decsp_mpi.kernels.interface import evaluate
from decsp_mpi.methods.node import Node
from decsp_mpi.methods.sharing import flattest_direction
from decsp_mpi.variables import Block, Side


def converged(node: Node, z: np.ndarray, reading: Residuals, zero: bool, bent: bool) -> Stop:
    """`bent` tells of negative curvature on the way."""
    asked, floor = node.settings.tol or 0.0, "as low as the gradient's precision allows"
    limit = f"within --tol {asked:g}" if reading.residual <= asked else floor
    kind = "the answer is zero, and the absolute" if zero else "the relative"
    message = f"the residual is {reading.residual:.2g}, {limit}; {kind} error is about {reading.error:.1g}"
    if caveat := _saddle_caveat(node, z):
        message += f". But this saddle point is only local, since a distant y does better: {caveat}"
    elif not node.is_nonconvex and _met_negative_curvature(node, bent):
        message += ". But the run met negative curvature on its way, so this answer may be only local"
    return Stop("converged", message + _quicker_method(node))


def settled_elsewhere(fault: str) -> Stop:
    return Stop("stalled", f"it settled at a point that is no saddle point: {fault}")


def too_slow(limit: int, advice: str) -> Stop:
    return Stop("stalled", f"at this pace it would not converge in {limit:,} rounds: {advice}")


def stalled(cause: str) -> Stop:
    return Stop("stalled", f"the residual has stopped falling: {cause}")


def cut_off() -> Stop:
    return Stop("stalled", "silent links have split the network, and a sum needs every node. Use cdpsvrg")


def out_of_rounds(
    node: Node, z: np.ndarray, reading: Residuals, tol: float, failed_at: np.ndarray | None, too_short: str
) -> Stop:
    """`too_short` is what `pace_warning` has said."""
    message = f"ran its {node.exchange.rounds:,} rounds, to a residual of {reading.residual:.2g}"
    if not tol:
        return Stop("rounds", message)
    if reading.residual <= tol:
        message += f", but the error may still be {max(reading.error, reading.disagreement):.2g}"
    cause = failed_gradient(node, z, failed_at)
    cause = cause or ("" if node.is_nonconvex else saddle_fault(node, z) or scaling_advice(node))
    advice = cause or too_short or "--resume with more --rounds continues it"
    return Stop("rounds", f"{message} (--tol is {tol:g}); {advice}{_quicker_method(node)}")


def with_caveat(node: Node, stop: Stop, bent: bool) -> Stop:
    """`bent` tells of negative curvature on the way. A run that tests for convergence has its own words."""
    is_untested = bent and not node.settings.tol
    if stop.reason not in ("converged", "rounds", "callback") or not (node.is_nonconvex or is_untested):
        return stop
    caveat = "The problem is not convex-concave, so this is a local point, with no guarantee"
    return stop._replace(message=f"{stop.message}. {caveat}")


def _quicker_method(node: Node) -> str:
    is_slow = node.adaptive and node.is_named and node.exchange.rounds > limits.MANY_ROUNDS
    return ". The method tree-qn may be quicker" if is_slow and node.problem.sampler is None else ""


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
    F = partial(evaluate, node.fixed_operator("diagnosis"))
    huge = limits.HUGE if node.precision <= DOUBLE else limits.HUGE_IN_SINGLE
    if not np.isfinite(last := F(good)).all():
        return False
    for _ in range(limits.BISECTIONS):
        middle = (good + bad) / 2
        if np.isfinite(value := F(middle)).all():
            good, last = middle, value
        else:
            bad = middle
    return max(np.abs(last).max(), np.abs(bad).max()) > huge


def saddle_fault(node: Node, z: np.ndarray) -> str:
    """Why the problem is not convex-concave around z, or an empty string."""
    world = node.world
    if not _is_finite(node, z):
        return ""
    with np.errstate(all="ignore"):
        fault = node.problem.saddle_fault(z, world.mean)
        if not world.any(fault is None):
            return world.share(fault or "") if world.any(bool(fault)) else ""
        probe = node.probe(z)
        bend_x, bend_y = (
            _downward_bend(node, probe, block) if block.exists else 0.0 for block in node.blocks
        )
        flipped = not world.any(not probe.coupling_is_symmetric())
        node.probe_samples += probe.operator.samples
    if bend_y:
        return (
            f"the problem is not concave in y: it curves upward by {bend_y:.3g}. "
            f"Check the sign of grad_y, or add -(beta/2)|y|^2 with a beta of {2 * bend_y:.3g} or more"
        )
    if bend_x:
        return (
            f"the problem is not convex in x: it curves downward by {bend_x:.3g}. "
            f"Check the sign of grad_x, or add (lam/2)|x|^2 with a lam of {2 * bend_x:.3g} or more"
        )
    if flipped:
        return (
            "the mixed derivatives of grad_x and grad_y have opposite signs. "
            "Check the sign of grad_y: return it as it is, since the solver ascends by itself"
        )
    return ""


def _downward_bend(node: Node, probe: Probe, block: Block) -> float:
    """The mean function's negative curvature in one block, as a positive number, or else 0."""
    world, resolution = node.world, probe.resolution(block) if block.size else 0.0
    curve, start = partial(probe.curve, block), node.patterns[block]
    # If every node's function is convex-concave, so is their mean, and no vector need travel.
    if not world.any(least_ritz_pair(curve, start, limits.BEND_PRODUCTS)[0] < -resolution):
        return 0.0
    _, direction = flattest_direction(world, block, curve, start, limits.BEND_PRODUCTS)
    whole = node.probe(probe.point, whole=True) if node.sample_size else probe  # A sample proves nothing.
    secant = float(world.mean(whole.share_of_secant(block, direction)))
    node.probe_samples += whole.operator.samples * (whole is not probe)
    return -secant if -secant > world.max(resolution) else 0.0


def _met_negative_curvature(node: Node, seen_on_the_way: bool) -> bool:
    """For a problem that cannot speak for itself. Under `auto`, the start has been looked at already."""
    if not node.world.any(node.problem.saddle_fault(node.start, node.world.mean) is None):
        return False
    is_start_unseen = node.exchange.rounds > 0 and not node.adaptive
    return seen_on_the_way or (is_start_unseen and bool(saddle_fault(node, node.start)))


def _saddle_caveat(node: Node, z: np.ndarray) -> str:
    return node.world.share(node.problem.saddle_caveat(z, node.world.mean)) if _is_finite(node, z) else ""


def _is_finite(node: Node, z: np.ndarray) -> bool:
    return not node.sharing.any(not np.isfinite(z).all())


def scaling_advice(node: Node) -> str:
    """A metric undoes bad scaling by itself."""
    if node.sums_along_tree or (node.adaptive and node.settings.metric != "none"):
        return ""
    return node.world.any_value(node.problem.scaling_advice())


def stalled_by_rounding(node: Node) -> Stop:
    remedy = "use a larger one" + ("" if node.precision <= DOUBLE else ", or gradients in double precision")
    if not all(block.prox.is_identity for block in node.blocks):
        remedy += ". A prox that is computed only roughly does the same"
    message = f"rounding errors keep the run from --tol {node.settings.tol:g}: {remedy}"
    return Stop("stalled", message)


def unbounded(block: Block) -> str:
    if block.side is Side.Y:
        return (
            "y grows without bound, so there is no saddle point. If y holds the multipliers of constraints, "
            "they are infeasible. Otherwise bound y, or make the problem strongly concave in it"
        )
    return (
        "x grows without bound while the objective keeps falling, so the problem is unbounded and has no "
        "saddle point. Bound x, or make the problem strongly convex in it"
    )


def astray(block: Block) -> str:
    return (
        f"the solver has failed: {block.name} has grown a millionfold, with no proof that the problem is at "
        "fault. Check that it has a saddle point, scale its rows and columns evenly, or give --bits none"
    )


def unattained(block: Block) -> str:
    name, term = block.name, ("(lam/2)|x|^2", "-(beta/2)|y|^2")[block.side]
    return (
        f"{name} keeps growing while the objective levels off, so the best value is never reached, as in "
        f"logistic regression on separable data. Bound {name}, or add {term}"
    )


def likely_cause(node: Node, z: np.ndarray, failed_at: np.ndarray | None) -> str:
    """`z` is the network average at the last good state."""
    settings, flags = node.settings, node.settings.set_by_hand
    too_large = f"{' or '.join(flags)} may be too large: try less, or leave it out" if flags else ""
    if not (node.is_nonconvex and flags) and (fault := saddle_fault(node, z)):
        return fault
    if cause := "; or ".join(filter(None, [failed_gradient(node, z, failed_at), too_large])):
        return cause
    if caveat := _saddle_caveat(node, z):
        return caveat
    if settings.monitor_every == 0 and not node.sums_along_tree:
        return "with --monitor-every 0 the steps cannot adapt: leave that out, or give a smaller --step"
    if settings.local_steps not in (1, "auto"):
        return "--local-steps may be too large: try fewer, or auto"
    if not (node.adaptive or node.sums_along_tree):
        fixed = "these steps do not follow the curvature, and restart nowhere: try cdpsvrg with --steps auto"
        return scaling_advice(node) or f"{fixed}. Or the problem may have no saddle point"
    return scaling_advice(node) or (
        "the problem may have no saddle point, or it may not be smooth: give each kink to a prox. "
        "decsp_mpi.check_gradient tests the gradient"
    )

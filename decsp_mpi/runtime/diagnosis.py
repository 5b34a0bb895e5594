"""Why a run does not converge, and what to do about it. Every rank takes part, and gets the same words."""

from __future__ import annotations

from functools import partial

import numpy as np

from decsp_mpi.methods.node import Node
from decsp_mpi.problems.estimate import Jacobian, mean_value
from decsp_mpi.runtime.assembly import STREAM_SAMPLES, random_stream
from decsp_mpi.settings import flag

_NEGLIGIBLE_CURVATURE = 1e-6


def failed_gradient(node: Node, failed: bool) -> str:
    world = node.exchange.world
    rank = float(world.min(world.rank if failed else np.inf))
    if rank == np.inf:
        return ""
    return (
        f"the gradient on rank {rank:.0f} returned NaN or infinity at a finite point: check it and its data"
    )


def saddle_fault(node: Node, z: np.ndarray) -> str:
    """Why the problem is not convex-concave around z, or an empty string."""
    world, problem = node.exchange.world, node.problem
    if not np.isfinite(z).all():
        return ""
    with np.errstate(all="ignore"):
        fault = problem._fault(z, world.mean)
        if not world.max(fault is None):
            return world.share(fault or "")
        rng = random_stream(node.settings, "diagnosis", world.rank)
        operator = problem._operator(rng, STREAM_SAMPLES)
        own = partial(mean_value, operator)
        threshold = -_NEGLIGIBLE_CURVATURE * np.array([node.curvature.Lx, node.curvature.Ly])
        # If every node's function is convex-concave, so is their mean, and no vector need travel.
        least = world.min(Jacobian(own, z, problem.dim_x, rng).least_curvatures())
        if (least < threshold).any():
            least = world.lead(
                lambda mean: np.array(Jacobian(mean, z, problem.dim_x, rng).least_curvatures()), own, z.size
            )
        node.probe_samples += operator.samples
    if least[1] < threshold[1]:
        return (
            f"the problem is not concave in y: it curves upward by {-least[1]:.3g}. "
            f"Check the sign of grad_y, or add -(beta/2)|y|^2 with a beta of {-2 * least[1]:.3g} or more"
        )
    if least[0] < threshold[0]:
        return (
            f"the problem is not convex in x: it curves downward by {-least[0]:.3g}. "
            f"Check the sign of grad_x, or add (lam/2)|x|^2 with a lam of {-2 * least[0]:.3g} or more"
        )
    return ""


def saddle_caveat(node: Node, z: np.ndarray) -> str:
    world = node.exchange.world
    return world.share(node.problem._caveat(z, world.mean)) if np.isfinite(z).all() else ""


def scaling_advice(node: Node) -> str:
    return node.exchange.world.merge(node.problem._scaling_advice(), lambda first, second: first or second)


def hand_set(node: Node) -> list[str]:
    """The flags by which the user chose the steps."""
    return [flag(name) for name in ("step", "gamma", "alpha") if getattr(node.settings, name) is not None]


def likely_cause(node: Node, z: np.ndarray, failed: bool) -> str:
    """`z` is the network average at the last good state."""
    settings, flags = node.settings, hand_set(node)
    too_large = f"{' or '.join(flags)} may be too large: try less, or leave it out" if flags else ""
    if fault := saddle_fault(node, z):
        return fault
    if cause := "; or ".join(filter(None, [failed_gradient(node, failed), too_large])):
        return cause
    if caveat := saddle_caveat(node, z):
        return caveat
    if settings.monitor_every == 0:
        return "with --monitor-every 0 the steps cannot adapt: leave that out, or give a smaller --step"
    if settings.local_steps not in (1, "auto"):
        return "--local-steps may be too large: try fewer, or auto"
    return scaling_advice(node) or (
        "the problem may have no saddle point, or a gradient may be wrong or noisy: "
        "check it with decsp_mpi.check_gradient, or add regularization"
    )

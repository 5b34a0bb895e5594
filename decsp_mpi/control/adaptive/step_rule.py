"""The rule `auto`: steps from the curvature in the present metric. docs/steps.md gives the reasons."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from decsp_mpi.methods.gossip.plain_steps import consensus_steps, with_best_local_steps
from decsp_mpi.methods.gossip.steps import Steps
from decsp_mpi.network.graphs.named import Graph
from decsp_mpi.options import Pair
from decsp_mpi.problems.constants import Curvature

DOUBTS_BEFORE_ROTATING = 3
_OPTIMISTIC_SHARE = 0.45  # of 1 / L. Optimistic steps are stable up to 0.58.
_MOMENTUM = 0.7
_E_FOLDS = 15.0  # of the error, in a typical run


class StepInputs(NamedTuple):
    """What decides the steps, beside the graph."""

    curvature: Curvature
    rotating: bool  # whether the coupling turns the iterates faster than the curvature pulls them in
    weight: float  # the primal weight: the length of a move in y that equals one of 1 in x
    variance: float
    damping: float  # divides the steps after trouble
    doubts: int  # how often the dynamics, and not the curvature, have been to blame

    @property
    def units(self) -> Pair:
        """The curvature that a step in x and one in y must allow for."""
        c = self.curvature
        if self.rotating:
            return c.Lx + c.Lxy * self.weight, c.Ly + c.Lxy / self.weight
        return c.Lx * (1 + c.coupling**2), c.Ly * (1 + c.coupling**2)


def rotates(c: Curvature, doubts: int) -> bool:
    """Descent will do while one of x and y is well enough conditioned to absorb the coupling."""
    return c.Lxy > 0 and (doubts >= DOUBTS_BEFORE_ROTATING or c.Lxy**2 >= max(c.mu_x * c.Ly, c.mu_y * c.Lx))


def auto_steps(plan: StepInputs, graph: Graph, momentum: bool, local_steps: bool, least_tau: float) -> Steps:
    delta = plan.variance + plan.doubts * (plan.variance / 4 + 0.03)
    gamma, alpha = consensus_steps((delta, delta), graph)
    x, y = (1 / (L * plan.damping) for L in plan.units)
    if plan.rotating:
        return Steps((_OPTIMISTIC_SHARE * x, _OPTIMISTIC_SHARE * y), gamma, alpha, optimistic=True)

    c, pull = plan.curvature, gamma[0] * graph.l2 / 2
    if plan.doubts and c.Lxy:  # Momentum turns rotation into growth, unless tau is at least this.
        safe = c.coupling / math.sqrt(max(*c.moduli, 1e-300))
        least_tau = max(least_tau, safe / 4 ** max(2 - plan.doubts, 0))
    # One formula serves both ways. Below 1, tau is momentum with a longer step. Above 1, agreement is the
    # slow part, and the step is shorter.
    tau_x, tau_y = (
        max(_MOMENTUM * math.sqrt(mu * s / pull), min(least_tau, 1) if momentum else 1)
        for mu, s in ((c.mu_x, x), (c.mu_y, y))
    )
    steps = Steps((x / tau_x, y / tau_y), gamma, alpha, momentum=(min(tau_x, 1), min(tau_y, 1)))
    if local_steps and not momentum:
        return replace(steps, local_steps=with_best_local_steps(steps, c, graph).local_steps)
    return steps


def expected_rounds(plan: StepInputs, graph: Graph, momentum: bool, condition: float) -> float:
    pull = consensus_steps((0.0, 0.0), graph)[0][0] * graph.l2 / 2
    accelerated = math.sqrt(condition / pull) * _MOMENTUM * 2
    if plan.rotating or not momentum:
        return _E_FOLDS * max(accelerated, condition / (_OPTIMISTIC_SHARE if plan.rotating else 1))
    return _E_FOLDS * accelerated

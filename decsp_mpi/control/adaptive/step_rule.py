"""The rule `auto`: steps from the curvature in the present metric. See docs/paper-methods.md."""

from __future__ import annotations

import math
from typing import NamedTuple

from decsp_mpi.control import parameters as limits
from decsp_mpi.methods.gossip.plain_steps import consensus_steps, contraction
from decsp_mpi.methods.gossip.steps import Steps
from decsp_mpi.network.graphs.named import Graph
from decsp_mpi.options import Pair
from decsp_mpi.problems.constants import Curvature


class StepInputs(NamedTuple):
    """What decides the steps, beside the graph."""

    curvature: Curvature
    weight: float = 1.0  # the primal weight: the length of a move in y that equals one of 1 in x
    rotating: bool = False  # whether the coupling turns the iterates faster than the curvature pulls them in
    batch_steepness: float = 1.0  # a drawn batch's curvature, over a whole node's
    variance: float = 0.0  # of the compressor
    caution: int = 0  # each failure raises it
    restraint: float = 1.0  # divides the steps, while the nodes stray to where the curvature is another

    @property
    def units(self) -> Pair:
        """The curvature that a step in x and one in y must allow for."""
        c = self.curvature
        if self.rotating:
            return c.Lx + c.Lxy * self.weight, c.Ly + c.Lxy / self.weight
        return c.Lx * (1 + c.coupling**2), c.Ly * (1 + c.coupling**2)


def rotates(c: Curvature, caution: int) -> bool:
    """Descent will do while one of x and y is well enough conditioned to absorb the coupling."""
    return caution >= limits.CAUTION_FOR_OPTIMISM or c.Lxy * c.Lxy > max(c.mu_x * c.Ly, c.mu_y * c.Lx)


def auto_steps(plan: StepInputs, graph: Graph, age: int, momentum: bool, least_local_steps: int = 1) -> Steps:
    """`age` counts the rounds so far. `momentum` needs exact gradients.

    A round should move by `reach` / L. Beyond 1, that takes momentum or local steps. Below 1, agreement is
    the slow part, and a shorter move speeds it up.
    """
    delta = plan.variance + plan.caution * (plan.variance / 4 + limits.HIDDEN_VARIANCE)
    gamma, alpha = consensus_steps((delta, delta), graph)
    longest = [1 / (L * plan.restraint * 2**plan.caution) for L in plan.units]
    if plan.rotating:
        reach, steepness = [limits.ROTATING_REACH] * 2, plan.batch_steepness / limits.OPTIMISTIC_SHARE
    else:
        reach, steepness = _reach(plan, gamma[0] * graph.l2 / 2, age, momentum), plan.batch_steepness
    if momentum and not plan.rotating:
        x, y = (one * s for one, s in zip(reach, longest, strict=True))
        return Steps((x, y), gamma, alpha, momentum=(min(1 / reach[0], 1), min(1 / reach[1], 1)))

    count = min(max(round(max(reach) * steepness), least_local_steps), limits.MOST_LOCAL_STEPS)
    x, y = (min(one / count, 1 / steepness) * s for one, s in zip(reach, longest, strict=True))
    return Steps((x, y), gamma, alpha, count, optimistic=plan.rotating)


def promised_rate(steps: Steps, curvature: Curvature, graph: Graph) -> float:
    """The e-folds of a round: those of its descent, but no more than gossip alone gains."""
    return min(contraction(steps, curvature), min(steps.gamma) * graph.l2 / 2)


def expected_rounds(plan: StepInputs, graph: Graph, is_noisy: bool, condition: float) -> float:
    """Of a typical run at that condition number."""
    pull = consensus_steps((0.0, 0.0), graph)[0][0] * graph.l2 / 2
    accelerated = 2 * math.sqrt(condition / pull) / limits.REACH
    unaided = condition / limits.OPTIMISTIC_SHARE if plan.rotating else condition * is_noisy
    return limits.E_FOLDS * max(accelerated, unaided)


def _reach(plan: StepInputs, pull: float, age: int, momentum: bool) -> list[float]:
    """Where descent, at reach * mu / L a round, keeps pace with agreement, at `pull` / reach."""
    c, most = plan.curvature, (age + limits.HEAD_START) / 2  # Nesterov's schedule for an unknown modulus
    if momentum and c.Lxy:  # More of it would turn the coupling's rotation into growth.
        absorbed = math.sqrt(max(c.moduli)) * (1 if plan.caution else limits.BOLD_MOMENTUM)
        most = min(most, max(absorbed / c.coupling, 1))
    moduli = zip((c.mu_x, c.mu_y), plan.units, strict=True)
    factor = limits.MOMENTUM_REACH if momentum else limits.REACH
    return [min(factor * math.sqrt(pull * L / mu), most) for mu, L in moduli]

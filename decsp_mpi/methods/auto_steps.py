"""Steps that work in practice, with no proof. Pure functions; docs/steps.md gives the reasoning."""

from __future__ import annotations

import math
from dataclasses import replace

from decsp_mpi.methods.steps import Steps, scaled
from decsp_mpi.network.graph import Graph
from decsp_mpi.problems.constants import Curvature
from decsp_mpi.settings import Pair

_MOST_LOCAL_STEPS = 128


def auto_steps(curvature: Curvature, graph: Graph, variance: Pair) -> Steps:
    """With as many local steps as pay. The settings decide whether they are taken."""
    plain, optimistic = _plain_fraction(curvature), _optimistic_fraction(curvature)
    steps = Steps(
        s=scaled((1 / curvature.Lx, 1 / curvature.Ly), max(plain, optimistic)),
        gamma=(_gamma(variance[0], graph), _gamma(variance[1], graph)),
        alpha=(_alpha(variance[0]), _alpha(variance[1])),
        optimistic=optimistic > plain,
    )
    return replace(steps, local_steps=_local_steps(steps, curvature, graph))


def cautious(steps: Steps, factor: float) -> Steps:
    """After a run went wrong. The culprit is unknown, so everything gives way."""
    return Steps(
        s=scaled(steps.s, factor),
        gamma=scaled(steps.gamma, factor),
        alpha=scaled(steps.alpha, math.sqrt(factor)),
        local_steps=math.ceil(steps.local_steps / 2),
        optimistic=True,
    )


def contraction(steps: Steps, curvature: Curvature) -> float:
    """The share of the slowest direction's error that one round removes."""
    return steps.local_steps * min(steps.s[0] * curvature.mu_x, steps.s[1] * curvature.mu_y)


def agreement(steps: Steps, graph: Graph) -> float:
    """The share of the slowest disagreement that one round removes."""
    return min(steps.gamma) * graph.l2 / 2


def _plain_fraction(curvature: Curvature) -> float:
    """Coupling makes descent-ascent spiral outward unless the moduli pull it back faster."""
    c_squared = curvature.coupling**2
    return min(1 / (1 + c_squared), sum(curvature.moduli) / (4 * c_squared)) if c_squared else 1.0


def _optimistic_fraction(curvature: Curvature) -> float:
    return 0.35 / math.hypot(1, curvature.coupling)


def _gamma(delta: float, graph: Graph) -> float:
    """A third to a half of where compression noise makes the round unstable in mean square."""
    return 1.5 / (1 + (1.6 * delta) ** 2 * (1 + delta)) / graph.lmax


def _alpha(delta: float) -> float:
    return 0.6 / (1 + delta)


def _local_steps(steps: Steps, curvature: Curvature, graph: Graph) -> int:
    """More steps speed up descent and slow down agreement in the same proportion; this balances the two."""
    balanced = math.sqrt(agreement(steps, graph) / contraction(steps, curvature))
    turn = math.sqrt(steps.s[0] * steps.s[1]) * curvature.Lxy
    if steps.optimistic and turn:
        balanced = min(balanced, 1 / turn)  # D cannot follow a node that turns by more than a radian.
    return min(max(round(balanced), 1), _MOST_LOCAL_STEPS)

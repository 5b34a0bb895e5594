"""The rule `plain`: steps that work in practice, with no proof. docs/paper-methods.md gives the reasoning."""

from __future__ import annotations

import math
from dataclasses import replace

from decsp_mpi.methods.gossip.steps import Steps, scaled
from decsp_mpi.network.graphs.named import Graph
from decsp_mpi.options import Pair
from decsp_mpi.problems.constants import Curvature

_MOST_ALPHA = 0.6
_LOCAL_STEPS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128)


def plain_steps(curvature: Curvature, graph: Graph, variance: Pair) -> Steps:
    """With as many local steps as pay. The settings decide whether they are taken."""
    plain, optimistic = _plain_fraction(curvature), _optimistic_fraction(curvature)
    s = scaled((1 / curvature.Lx, 1 / curvature.Ly), max(plain, optimistic))
    steps = Steps(s, *consensus_steps(variance, graph), optimistic=optimistic > plain)
    return with_best_local_steps(steps, curvature, graph)


def nonconvex_steps(curvature: Curvature, graph: Graph, variance: Pair) -> Steps:
    """Descent is stable up to 2 / L, and half of that leaves room for the consensus step and its noise."""
    return Steps(curvature.steps_within(1.0), *consensus_steps(variance, graph))


def consensus_steps(variance: Pair, graph: Graph) -> tuple[Pair, Pair]:
    """gamma and alpha."""
    x, y = variance
    return (_gamma(x, graph), _gamma(y, graph)), (_alpha(x), _alpha(y))


def with_best_local_steps(steps: Steps, curvature: Curvature, graph: Graph) -> Steps:
    # More local steps speed up descent and slow down agreement. D cannot follow a turn of over a radian.
    candidates = [replace(steps, local_steps=count) for count in _LOCAL_STEPS]
    return max(
        (option for option in candidates if option.local_steps == 1 or _turn(option, curvature) <= 1),
        key=lambda option: rate(option, curvature, graph),
    )


def cautious(steps: Steps, graph: Graph, factor: float) -> Steps:
    """After a run went wrong. The curvature, the coupling or the variance may be larger than it seemed."""
    delta_x, delta_y = (1.5 * (_MOST_ALPHA / alpha - 1) + 0.03 for alpha in steps.alpha)
    return Steps(
        scaled(steps.s, factor),
        *consensus_steps((delta_x, delta_y), graph),
        local_steps=math.ceil(steps.local_steps / 2),
        optimistic=True,
    )


def contraction(steps: Steps, curvature: Curvature) -> float:
    """The share of the slowest direction's error that one round removes."""
    return steps.local_steps * min(steps.s[0] * curvature.mu_x, steps.s[1] * curvature.mu_y)


def rate(steps: Steps, curvature: Curvature, graph: Graph) -> float:
    """The share of the error that one round removes: by descent or by agreement, whichever is slower."""
    descent, pull = contraction(steps, curvature), min(steps.gamma) * graph.l2 / 2
    agreement = pull / steps.local_steps
    if turn := _turn(steps, curvature):
        agreement = min(
            agreement, pull * (descent + 1.5 * pull) / turn**2
        )  # Rotation mostly cancels the pull.
    return min(descent, agreement)


def _turn(steps: Steps, curvature: Curvature) -> float:
    """The angle by which coupling turns a node's iterate in a round, where nothing else damps it."""
    return steps.optimistic * steps.local_steps * math.sqrt(steps.s[0] * steps.s[1]) * curvature.Lxy


def _plain_fraction(curvature: Curvature) -> float:
    """Coupling makes descent-ascent spiral outward unless the moduli pull it back faster."""
    c_squared = curvature.coupling**2
    return min(1 / (1 + c_squared), sum(curvature.moduli) / (4 * c_squared)) if c_squared else 1.0


def _optimistic_fraction(curvature: Curvature) -> float:
    """Rotation is stable up to 0.58, and the estimates of the curvature lie a little low."""
    return 0.4 / math.hypot(1, curvature.coupling)


def _gamma(delta: float, graph: Graph) -> float:
    """About half of where compression noise makes the round unstable in mean square."""
    return 1.5 / (1 + 1.6 * delta**2 * (1 + delta)) / graph.lmax


def _alpha(delta: float) -> float:
    return _MOST_ALPHA / (1 + delta)

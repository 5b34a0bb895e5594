"""The steps of a round, and the paper's rules for them. Pure functions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from decsp_mpi.errors import InputError
from decsp_mpi.network.graphs.named import Graph
from decsp_mpi.options import Pair, as_pair
from decsp_mpi.problems.constants import Constants
from decsp_mpi.settings import Settings


@dataclass(frozen=True)
class Steps:
    s: Pair
    gamma: Pair
    alpha: Pair
    local_steps: int = 1
    optimistic: bool = False  # whether a step follows 2 G - (the last G), which damps rotation
    momentum: Pair = (1.0, 1.0)  # tau; 1 is none

    def overridden(self, settings: Settings) -> Steps:
        """With the values that the user set by hand."""
        return replace(
            self,
            s=as_pair(settings.step or self.s),
            gamma=as_pair(settings.gamma or self.gamma),
            alpha=as_pair(settings.alpha or self.alpha),
            local_steps=self.local_steps
            if settings.local_steps == "auto"
            else int(settings.local_steps or 1),
        )


def scaled(pair: Pair, factor: float) -> Pair:
    return pair[0] * factor, pair[1] * factor


def svrg_steps(c: Constants, graph: Graph, delta: float, P: float) -> Steps:
    """C-DPSVRG. P is n times the least batch probability."""
    _require_guarantee(c, delta)
    s = c.mu * P / (24 * c.L**2)
    b_x = s * c.mu_x - (12 * c.Lyx**2 + 8 * c.Lxx**2) * s**2 / P
    b_y = s * c.mu_y - (12 * c.Lxy**2 + 8 * c.Lyy**2) * s**2 / P
    return _constant_steps(s, (b_x, b_y), graph, delta)


def restarted_steps(c: Constants, graph: Graph, delta: float, stage: int) -> Steps:
    """C-RDPSG in one of its stages."""
    _require_guarantee(c, delta)
    s, b = _plain_step(c, stage)
    return Steps((s, s), scaled(b, 1 / (2 * (1 + delta) ** 2 * graph.lmax)), scaled(b, 1 / (1 + delta)))


def stage_rounds(c: Constants, graph: Graph, delta: float, stage: int) -> int:
    """C-RDPSG's t_k."""
    kf, kg = c.L / c.mu, graph.lmax / graph.l2
    rho = (1 - 1 / math.sqrt(2)) / kf**2 / max(8, 16 * (1 + delta) ** 2 * kg, 4 * (1 + delta))
    M = _weights(restarted_steps(c, graph, delta, stage), graph, delta)
    shrinkage = max(3 * max(M) + 6 * math.sqrt(delta), 3) / min(M)
    return math.ceil(math.log(shrinkage) / -math.log1p(-rho / 2 ** (stage / 2)))


def before_switch_steps(c: Constants, graph: Graph, delta: float) -> Steps:
    """C-DPSSG while it samples plainly."""
    _require_guarantee(c, delta)
    return _constant_steps(*_plain_step(c, 0), graph, delta)


def halving_rounds(c: Constants, graph: Graph, delta: float) -> int:
    """C-DPSSG's T1: the rounds in which its first phase is sure to halve the error, noise aside."""
    steps, (_, b) = before_switch_steps(c, graph, delta), _plain_step(c, 0)
    M = _weights(steps, graph, delta)
    gaps = [1 - (1 - b[0]) / M[0], 1 - (1 - b[1]) / M[1], min(steps.gamma) * graph.l2 / 2, min(steps.alpha)]
    return max(2, math.ceil(math.log(2) / -math.log1p(-max(min(gaps), 1e-15))))


def _plain_step(c: Constants, stage: int) -> tuple[float, Pair]:
    """s and b. The caps keep b positive where the coupling is the largest constant."""
    caps = [mu / (8 * L**2) for mu, L in ((c.mu_x, c.Lyx), (c.mu_y, c.Lxy)) if L > 0]
    s = min([c.mu / (4 * c.L**2 * 2 ** (stage / 2)), *caps])
    return s, (c.mu_x * s - 4 * s**2 * c.Lyx**2, c.mu_y * s - 4 * s**2 * c.Lxy**2)


def _constant_steps(s: float, b: Pair, graph: Graph, delta: float) -> Steps:
    gamma_x, gamma_y = (min(1, part / math.sqrt(delta)) if delta else 1 for part in b)
    gamma = scaled((gamma_x, gamma_y), 1 / (4 * (1 + delta) * graph.lmax))
    return Steps((s, s), gamma, scaled(b, 1 / (1 + delta)))


def _weights(steps: Steps, graph: Graph, delta: float) -> list[float]:
    """M_x and M_y."""
    pairs = zip(steps.alpha, steps.gamma, strict=True)
    return [1 - math.sqrt(delta) * alpha / (1 - gamma * graph.lmax / 2) for alpha, gamma in pairs]


def _require_guarantee(c: Constants, delta: float) -> None:
    if not math.isfinite(delta):
        raise InputError(
            "the paper's steps need an unbiased compressor with a `delta`. Use one, or --steps auto"
        )
    if not c.mu > 0:
        raise InputError(
            f"the paper's steps need positive moduli on every node, but mu_x is {c.mu_x:g} and mu_y is "
            f"{c.mu_y:g}. Use --steps auto"
        )

"""C-RDPSG: the compressed round with one fresh batch, in stages of ever smaller steps."""

from __future__ import annotations

import math
from dataclasses import replace

from decsp_mpi.methods.gossip.ipdhg import Ipdhg
from decsp_mpi.methods.gossip.plain_steps import contraction
from decsp_mpi.methods.gossip.steps import Steps, restarted_steps, scaled, stage_rounds
from decsp_mpi.methods.node import Node
from decsp_mpi.problems.constants import Constants

# This makes s about 2 / (mu t). The noise is least at 1 / (mu t), which leaves no room for too high a mu.
_E_FOLDS_A_STAGE = 0.6
# Without a modulus the stages double, so s falls as 1 / sqrt(t), as in Ghadimi and Lan 2013, arXiv:1309.5549.
_FIRST_NONCONVEX_STAGE = 1000  # rounds


class CRDPSG(Ipdhg):
    """Sharma, Narayanan and Balamurugan 2022, arXiv:2205.14452. G = F_il(z) / (n p_l) for a fresh batch l,

    and stage k takes the step s_0 / 2^(k/2). Under the paper's rules each stage starts afresh, with D = 0,
    H = z and E = z - W z, at the cost of one uncompressed round.
    Under `plain` only s changes, so that nothing but compressed messages ever travels.
    """

    name = "crdpsg"
    default_rounds = 200_000
    default_tol = 1e-2
    takes_streams = trains_nonconvex = True
    state_names = ("stage", "rounds_left")
    oracle_is_noisy = True

    def __init__(self, node: Node) -> None:
        self.stage = 0
        super().__init__(node)
        self.exact_link = node.link_for_z(exact=True) if node.constants else None
        self.rounds_left = self._stage_rounds()

    def step(self) -> None:
        if self.rounds_left <= 0 and self.is_noisy:
            self.stage += 1
            self.apply_steps()
            self.rounds_left = self._stage_rounds()
            if self.exact_link:
                self.iterate.D[:] = 0
                self.iterate.H[:] = self.z
                self.iterate.E[:] = self.exact_link.disagreement(self.z)  # Hw = W z
                return
        self.rounds_left -= 1
        super().step()

    def take_steps(self, steps: Steps) -> None:
        """With the stage that these steps would have reached by now. So a lower modulus leads back."""
        first = contraction(steps, self.node.curvature) / _E_FOLDS_A_STAGE  # 1 / the first stage's rounds
        passed = math.log2(1 + self.node.exchange.rounds * first * (math.sqrt(2) - 1)) * 2
        self.stage = int(passed) if self.is_noisy and math.isfinite(passed) else 0
        super().take_steps(steps)
        self.rounds_left = math.ceil(self._stage_rounds() * (1 - passed % 1 if passed < math.inf else 1))

    def guaranteed_steps(self, constants: Constants) -> Steps:
        return restarted_steps(constants, self.node.graph, self.node.codec.delta, self.stage)

    def current_steps(self) -> Steps:
        constants, settings = self.node.constants, self.node.settings
        s = scaled(self.steps.s, 2 ** (-self.stage / 2))
        if constants is None:
            return replace(self.steps, s=s)
        steps = self.guaranteed_steps(constants).overridden(settings)
        return replace(steps, s=s) if settings.step else steps

    def describe(self) -> dict[str, float]:
        stages = {"stage": self.stage, "stage_rounds": self._stage_rounds()} if self.is_noisy else {}
        return super().describe() | stages

    def _stage_rounds(self) -> int:
        node = self.node
        if node.constants:
            return min(stage_rounds(node.constants, node.graph, node.codec.delta, self.stage), 2**62)
        if node.is_nonconvex:
            return _FIRST_NONCONVEX_STAGE * 2**self.stage
        share = contraction(self.current_steps(), node.curvature)  # It is NaN after an overflow.
        return math.ceil(_E_FOLDS_A_STAGE / share) if share > _E_FOLDS_A_STAGE / 2**62 else 2**62

"""C-RDPSG: the compressed round with one fresh batch, in stages of ever smaller steps."""

from __future__ import annotations

import math
from dataclasses import replace

from decsp_mpi import kernels
from decsp_mpi.methods.auto_steps import contraction
from decsp_mpi.methods.ipdhg import Ipdhg
from decsp_mpi.methods.node import Node
from decsp_mpi.methods.steps import Steps, restarted_steps, scaled, stage_rounds
from decsp_mpi.problems.constants import Constants

# This makes s about 2 / (mu t). The noise is least at 1 / (mu t), which leaves no room for too high a mu.
_E_FOLDS_A_STAGE = 0.6


class CRDPSG(Ipdhg):
    """Under the paper's rules each stage starts afresh, at the cost of one uncompressed round.

    Under `auto` only s changes, so that nothing but compressed messages ever travels.
    """

    name = "crdpsg"
    default_rounds = 200_000
    default_tol = 1e-2
    takes_streams = True
    converges_linearly = False

    def __init__(self, node: Node) -> None:
        self.stage = 0
        super().__init__(node)
        self.oracle = kernels.load("oracles").Sampled(node.operator, node.probabilities, node.rng)
        self.exact_link = node.link(exact=True) if node.constants else None
        self.rounds_left = self._stage_rounds()

    def step(self) -> None:
        if self.rounds_left == 0:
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
        return super().describe() | {"stage": self.stage, "stage_rounds": self._stage_rounds()}

    def _stage_rounds(self) -> int:
        node = self.node
        if node.constants:
            return min(stage_rounds(node.constants, node.graph, node.codec.delta, self.stage), 2**62)
        return min(math.ceil(_E_FOLDS_A_STAGE / contraction(self.current_steps(), node.curvature)), 2**62)

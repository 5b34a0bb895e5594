"""C-DPSSG: cheap plain batches while they make progress, then C-DPSVRG."""

from __future__ import annotations

import math

import numpy as np

from decsp_mpi.methods.gossip.cdpsvrg import CDPSVRG
from decsp_mpi.methods.gossip.plain_steps import contraction
from decsp_mpi.methods.gossip.steps import Steps, before_switch_steps, halving_rounds
from decsp_mpi.methods.node import Node
from decsp_mpi.problems.base import Mean

_PLAIN_PASSES = 5  # over the data. By then a corrected gradient is worth its double cost.


class CDPSSG(CDPSVRG):
    """After arXiv:2309.00997. G = F_il(z) / (n p_l) until the switch, and then that of C-DPSVRG.

    The switch comes when the nodes' last two moves between reviews point against each other.

    While the iterates descend, such moves agree; at the noise floor each undoes the last. A run without
    reviews switches after three times the rounds that should halve the error.
    """

    name = "cdpssg"
    state_names = ("switched", "switch_round", "reviewed_z", "last_move")
    default_parameters = {**CDPSVRG.default_parameters, "switch_round": None}

    def __init__(self, node: Node) -> None:
        self.switched = False
        super().__init__(node)
        self.reviewed_z, self.last_move = node.start.copy(), np.zeros(node.start.size)
        self.switch_round = node.parameters["switch_round"]
        if self.switch_round is None:
            self.switch_round = math.inf if node.settings.monitor_every != 0 else 3 * self._halving_rounds()

    def reduces_variance(self) -> bool:
        return self.switched and super().reduces_variance()

    def step(self) -> None:
        if not self.switched and self.node.exchange.rounds >= self.switch_round:
            self.switched, self.switch_round = True, self.node.exchange.rounds
            self.begin_reducing()
        super().step()

    @property
    def is_noisy(self) -> bool:
        return not (self.switched or self.node.has_one_batch)

    def review(self, mean: Mean) -> None:
        super().review(mean)
        if self.switch_round < math.inf:
            return
        curvature, split = self.node.curvature, self.node.problem.split
        move = self.z - self.reviewed_z
        along_x, along_y = split(move * self.last_move)
        agreement = mean(curvature.Lx * along_x.sum() + curvature.Ly * along_y.sum())
        if agreement < 0 or not mean(move @ move) or self._has_had_its_passes(mean):
            self.switch_round = self.node.exchange.rounds
        self.reviewed_z, self.last_move = self.z.copy(), move

    def current_steps(self) -> Steps:
        node = self.node
        if self.switched or node.constants is None:
            return self.steps
        return before_switch_steps(node.constants, node.graph, node.codec.delta).overridden(node.settings)

    def describe(self) -> dict[str, float]:
        return super().describe() | ({"switch_round": self.switch_round} if self.switched else {})

    def _has_had_its_passes(self, mean: Mean) -> bool:
        """Under `auto`, whose local steps may carry the nodes steadily apart."""
        node = self.node
        passes = node.operator.samples / node.problem.batch_sizes.sum()
        return node.adaptive and float(mean(passes)) > _PLAIN_PASSES

    def _halving_rounds(self) -> int:
        node = self.node
        if node.constants:
            return halving_rounds(node.constants, node.graph, node.codec.delta)
        return max(2, math.ceil(math.log(2) / contraction(self.steps, node.curvature)))

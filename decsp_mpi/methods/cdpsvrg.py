"""C-DPSVRG: the compressed round with a variance-reduced oracle. It converges linearly."""

from __future__ import annotations

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.methods.ipdhg import Ipdhg
from decsp_mpi.methods.node import Node
from decsp_mpi.methods.steps import Steps, svrg_steps
from decsp_mpi.problems.constants import Constants


class CDPSVRG(Ipdhg):
    name = "cdpsvrg"
    default_rounds = 500_000
    tunables = (*Ipdhg.tunables, "ref_prob")

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.p = node.settings.ref_prob or 1 / node.problem.batches
        oracles = kernels.load("oracles")
        self.plain = oracles.Sampled(node.operator, node.probabilities, node.rng)
        self.reduced = oracles.VarianceReduced(node.operator, node.probabilities, node.rng, self.p)
        self.oracle = self.plain
        self.begin()

    def begin(self) -> None:
        """Reduce the variance from here on. A single batch has none, so it needs no second gradient."""
        if self.node.problem.batches > 1:
            self.oracle = self.reduced
            self.reduced.refer_to(self.z)

    def guaranteed_steps(self, constants: Constants) -> Steps:
        return svrg_steps(constants, self.node.graph, self.node.codec.delta, self.node.least_probability)

    def time_scale(self) -> float:
        steps_per_reference = 1 / (self.node.settings.ref_prob or 1 / self.node.most_batches)
        return max(super().time_scale(), steps_per_reference / self.steps.local_steps)

    def describe(self) -> dict[str, float]:
        return super().describe() | {"ref_prob": self.p}

    def buffers(self) -> dict[str, np.ndarray]:
        return super().buffers() | {"w": self.reduced.w, "Fw": self.reduced.Fw}

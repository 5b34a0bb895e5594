"""C-DPSVRG: the compressed round with a variance-reduced oracle. It converges linearly."""

from __future__ import annotations

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.kernels.interface import Oracle, SvrgOracle
from decsp_mpi.methods.gossip.ipdhg import Ipdhg
from decsp_mpi.methods.gossip.steps import Steps, svrg_steps
from decsp_mpi.methods.node import Node
from decsp_mpi.problems.constants import Constants


class CDPSVRG(Ipdhg):
    """Sharma, Narayanan and Balamurugan 2022, arXiv:2205.14452. With batch l of n drawn with probability p_l,

        G = (F_il(z) - F_il(w)) / (n p_l) + F_i(w)

    Then, with probability p, z becomes the reference point w.
    """

    name = "cdpsvrg"
    default_rounds = 500_000
    tunables = (*Ipdhg.tunables, "ref_prob")

    def __init__(self, node: Node) -> None:
        self.p = node.settings.ref_prob or 1 / node.problem.batches
        self.node = node
        self.reduced = self._new_oracle()
        super().__init__(node)
        if not node.adaptive:  # Otherwise the first restart brings a reference point.
            self.begin_reducing()

    def reduces_variance(self) -> bool:
        """A single batch has none, and nor has a full gradient."""
        return self.node.problem.batches > 1 and not self.full_gradients

    def begin_reducing(self) -> None:
        if self.reduces_variance():
            self.reduced.refer_to(self.z)
        self.apply_steps()

    def own_oracle(self) -> Oracle:
        """With the batches' probabilities as they are now."""
        if not self.reduces_variance():
            return super().own_oracle()
        last, self.reduced = self.reduced, self._new_oracle()
        self.reduced.w[:], self.reduced.Fw[:] = last.w, last.Fw
        return self.reduced

    def restart(self, point: np.ndarray, own: np.ndarray, mean: np.ndarray, multiplier: np.ndarray) -> None:
        super().restart(point, own, mean, multiplier)
        self.reduced.w[:], self.reduced.Fw[:] = point, own

    def guaranteed_steps(self, constants: Constants) -> Steps:
        return svrg_steps(constants, self.node.graph, self.node.codec.delta, self.node.least_probability)

    def time_scale(self) -> float:
        steps_per_reference = 1 / (self.node.settings.ref_prob or 1 / self.node.most_batches)
        return max(super().time_scale(), steps_per_reference / self.steps.local_steps)

    def describe(self) -> dict[str, float]:
        return super().describe() | {"ref_prob": self.p}

    def buffers(self) -> dict[str, np.ndarray]:
        return super().buffers() | {"w": self.reduced.w, "Fw": self.reduced.Fw}

    def _new_oracle(self) -> SvrgOracle:
        node = self.node
        return kernels.load().VarianceReduced(node.operator, node.probabilities, node.rng, self.p)

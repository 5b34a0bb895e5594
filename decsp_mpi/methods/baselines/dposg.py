"""DPOSG (Liu et al. 2020): optimistic stochastic gradient after plain gossip. It reaches a neighbourhood."""

from __future__ import annotations

import math

import numpy as np

from decsp_mpi.methods import parameters
from decsp_mpi.methods.baselines.base import Baseline, lipschitz
from decsp_mpi.methods.baselines.mixing import Gossip
from decsp_mpi.methods.node import Node
from decsp_mpi.options import Pair


class DPOSG(Baseline):
    """Liu et al. 2020, arXiv:1910.12999. With mix a few rounds of gossip, P the projection and G a batch:

    a = mix(z),    g = G(P(a - eta g)),    z = P(a - eta g)
    """

    name = "dposg"
    takes_streams = trains_nonconvex = True
    state_names = ("g",)
    default_rounds = 20_000
    default_tol = 0.0
    default_parameters = {"gossip_error": 1e-2, "gossip_rounds": None, "full_gradients": 0}

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.full = parameters.switch(node, "full_gradients")
        # In training, the batches' noise outweighs what a longer gossip would remove.
        self.mix = Gossip(node, accelerated=False, usual_rounds=int(node.is_nonconvex))
        self.rounds_per_step = self.mix.rounds
        self.g = np.zeros(self.z.size)

    def published_step(self) -> float:
        return 1 / (6 * math.sqrt(2) * lipschitz(self.node))

    def nonconvex_step(self) -> Pair:
        return self.node.curvature.steps_within(2 / 3)  # the limit of an optimistic step

    def step(self) -> None:
        G, P, eta = self.draw_operator(self.full), self.node.prox, self.eta
        a = self.mix(self.z)
        self.g = G(P(a - eta * self.g))
        self.z = P(a - eta * self.g)

    def describe(self) -> dict[str, float]:
        return super().describe() | {"gossip_rounds": self.mix.rounds, "full_gradients": self.full}

"""GT-EG (Mukherjee and Chakraborty 2020): extragradient along a tracked mean gradient. It is exact."""

from __future__ import annotations

import numpy as np

from decsp_mpi.methods.baselines.base import Baseline, lipschitz
from decsp_mpi.methods.node import Node


class GTEG(Baseline):
    """Mukherjee and Chakraborty, CDC 2020. With P the projection, and s tracking the mean of F:

    h = P(z - eta s),    z' = P(W z - eta (s + F(h) - F(z))),    s' = W s + F(z') - F(z)
    """

    name = "gteg"
    state_names = ("Fz", "tracker")
    default_tol = 1e-6

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.link = node.link(vectors=2)
        self.Fz = self.tracker = node.gradient(self.z)

    def published_step(self) -> float:
        graph = self.node.graph
        return min(1 - graph.rho, (2 - graph.lmax) ** 2) / (4 * lipschitz(self.node))

    def step(self) -> None:
        F, P, eta = self.node.gradient, self.node.prox, self.eta
        z, s, Fz = self.z, self.tracker, self.Fz
        Wz, Ws = self.link.mix(np.concatenate([z, s])).reshape(2, -1)
        h = P(z - eta * s)
        self.z = P(Wz - eta * (s + F(h) - Fz))
        self.Fz = F(self.z)
        self.tracker = Ws + self.Fz - Fz

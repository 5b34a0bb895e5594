"""Decentralized extra step (Beznosikov et al. 2020): extragradient, with gossip after each half."""

from __future__ import annotations

from decsp_mpi.methods import parameters
from decsp_mpi.methods.baselines.base import Baseline, lipschitz, modulus
from decsp_mpi.methods.baselines.mixing import EXACT_GOSSIP, Gossip
from decsp_mpi.methods.node import Node


class ExtraStep(Baseline):
    """Beznosikov, Samokhin and Gasnikov 2020, arXiv:2010.13112. With mix a long gossip and P the projection:

        h = P(mix(z - eta G(z))),    z' = P(mix(z - eta G(h)))

    With `harmonic` the step falls as 2 / (mu k), which averages the noise of batches away.
    """

    name = "extrastep"
    state_names = ("k",)
    default_rounds = 200_000
    default_tol = 1e-6
    default_parameters = {**EXACT_GOSSIP, "full_gradients": 1, "harmonic": 0}

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.full = parameters.switch(node, "full_gradients")
        self.decay = modulus(node) / 2 if parameters.switch(node, "harmonic") else 0.0
        self.mix = Gossip(node, accelerated=parameters.switch(node, "accelerated"))
        self.rounds_per_step = 2 * self.mix.rounds
        self.k = 0

    def published_step(self) -> float:
        return 1 / (4 * lipschitz(self.node))

    def step(self) -> None:
        G, G2 = self.draw_operator(self.full), self.draw_operator(self.full)
        P, mix, z = self.node.prox, self.mix, self.z
        eta = self.eta / (1 + self.eta * self.decay * self.k)
        h = P(mix(z - eta * G(z)))
        self.z = P(mix(z - eta * G2(h)))
        self.k += 1

    def describe(self) -> dict[str, float]:
        switches = {"full_gradients": self.full, "harmonic": self.decay > 0}
        return super().describe() | {"gossip_rounds": self.mix.rounds} | switches

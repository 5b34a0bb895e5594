"""Decentralized extra step (Beznosikov et al. 2020): extragradient, with gossip after each half."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar

from decsp_mpi.methods.baselines import parameters
from decsp_mpi.methods.baselines.base import Baseline
from decsp_mpi.methods.baselines.constants import lipschitz, modulus
from decsp_mpi.methods.baselines.gossip import Gossip
from decsp_mpi.methods.node import Node


class ExtraStep(Baseline):
    """With `harmonic` the step falls as 2 / (mu k), which averages the noise of batches away."""

    name = "extrastep"
    default_rounds = 200_000
    default_tol = 1e-6
    default_parameters: ClassVar[Mapping[str, float | None]] = {
        "gossip_error": 1e-12,
        "gossip_rounds": None,
        "accelerated": 1,
        "full_gradients": 1,
        "harmonic": 0,
    }
    tuning_grid: ClassVar[Mapping[str, Sequence[float]]] = {"gossip_error": (1e-1, 1e-2, 1e-3, 1e-5)}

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

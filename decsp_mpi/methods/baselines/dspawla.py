"""DSPAwLA (Mateos-Nunez and Cortes 2017): subgradient steps with Laplacian averaging. It is sublinear."""

from __future__ import annotations

import math

from decsp_mpi.methods import parameters
from decsp_mpi.methods.baselines.base import Baseline, lipschitz, modulus
from decsp_mpi.methods.node import Node


class DSPAwLA(Baseline):
    """Mateos-Nunez and Cortes 2017, arXiv:1510.05169. With P the projection, and eta_t near eta / sqrt(t):

        v' = P(v - sigma (I - W) v - eta_t F(v))

    `z` is the running mean of the iterates. With `harmonic` it is the last, and steps fall as 1 / t.
    """

    name = "dspawla"
    state_names = ("iterate", "t")
    default_rounds = 20_000
    default_tol = 0.0
    default_parameters = {"sigma": 0.5, "harmonic": 0}

    def __init__(self, node: Node) -> None:
        self.harmonic = parameters.switch(node, "harmonic")
        self.decay = modulus(node) / 2 if self.harmonic else 0.0
        super().__init__(node)
        self.sigma = parameters.fraction(node, "sigma")
        self.link = node.link()
        self.iterate, self.t = self.z, 0

    def published_step(self) -> float:
        L = lipschitz(self.node)
        return modulus(self.node) / L / L if self.harmonic else 1 / L

    def step(self) -> None:
        F, P, z = self.node.gradient, self.node.prox, self.iterate
        t = self.t = self.t + 1
        if self.harmonic:
            eta = self.eta / (1 + self.eta * self.decay * t)
        else:
            eta = self.eta / math.sqrt(2 ** (t.bit_length() - 1))
        self.iterate = P(z - self.sigma * self.link.disagreement(z) - eta * F(z))
        self.z = self.iterate if self.harmonic else self.z + (z - self.z) / t

    def describe(self) -> dict[str, float]:
        return super().describe() | {"sigma": self.sigma, "harmonic": self.harmonic}

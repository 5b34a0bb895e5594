"""Min-Max data similarity (Beznosikov et al. 2021): one node at a time solves a proximal subproblem."""

from __future__ import annotations

import math

import numpy as np

from decsp_mpi.methods import parameters
from decsp_mpi.methods.baselines.base import Baseline, lipschitz, modulus
from decsp_mpi.methods.baselines.mixing import EXACT_GOSSIP, Gossip
from decsp_mpi.methods.node import Node

MOST_INNER_STEPS = 10_000  # All the other nodes wait through them.


class Similarity(Baseline):
    """Beznosikov, Scutari, Rogozin and Gasnikov 2021, arXiv:2107.10706. With Fbar the mean, found by gossip,
    one node i, drawn anew in each iteration, computes for all

        u = the solution of eta F_i(u) + u = z - eta (Fbar(z) - F_i(z))
        z' = P(u + eta (Fbar(z) - F_i(z) - Fbar(u) + F_i(u)))

    `sim` is a Lipschitz constant of every F_i - mean F. The default, 2 L, always holds.
    """

    name = "similarity"
    default_rounds = 500_000
    default_tol = 1e-6
    default_parameters = {**EXACT_GOSSIP, "sim": None, "inner_steps": None}

    def __init__(self, node: Node) -> None:
        self.sim = parameters.magnitude(node, "sim", 2 * lipschitz(node))
        super().__init__(node)
        self.h = 1 / (2 * (1 + self.s[0] * lipschitz(node, self.s[1] / self.s[0])))
        self.T = parameters.count(node, "inner_steps", self._published_inner_steps(), MOST_INNER_STEPS)
        self.mix = Gossip(node, accelerated=parameters.switch(node, "accelerated"))
        self.rounds_per_step = 4 * self.mix.rounds

    def published_step(self) -> float:
        return 1 / max(7 * self.sim, 12 * modulus(self.node))

    def step(self) -> None:
        node, mix, eta, z = self.node, self.mix, self.eta, self.z
        F, P, m = node.gradient, node.prox, node.graph.nodes
        chosen = node.shared_rng.integers(m) == node.rank
        nothing = np.zeros(z.size)

        Fz = F(z)
        c = mix(Fz) - Fz
        u = self._solve_subproblem(z - eta * c) if chosen else nothing
        C = mix(F(m * mix(u)))  # m times the mean of one node's vector is a broadcast.
        w = u + eta * (c - C + F(u)) if chosen else nothing
        self.z = P(m * mix(w))

    def describe(self) -> dict[str, float]:
        return super().describe() | {"sim": self.sim, "inner_steps": self.T, "gossip_rounds": self.mix.rounds}

    def _solve_subproblem(self, v: np.ndarray) -> np.ndarray:
        """Extragradient on eta F(u) + u - v. From z, unlike from v, its error vanishes at the answer."""
        F, P, eta, h, u = self.node.gradient, self.node.prox, self.eta, self.h, self.z
        for _ in range(self.T):
            e = P(u - h * (eta * F(u) + u - v))
            u = P(u - h * (eta * F(e) + e - v))
        return u

    def _published_inner_steps(self) -> int:
        eta, sim, L, mu = np.array([self.s[0], self.sim, lipschitz(self.node), modulus(self.node)])
        with np.errstate(all="ignore"):  # An extreme step or sim overflows, and the cap then holds.
            gain = 2 * (2 + 12 * (eta * sim) ** 2 + 4 / (eta * mu) + 8 * eta * sim**2 / mu)
            return math.ceil(np.fmin((1 + eta * L) * np.log(gain), MOST_INNER_STEPS))

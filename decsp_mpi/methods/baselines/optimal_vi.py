"""The optimal method for decentralized variational inequalities (Kovalev et al. 2022). It is exact."""

from __future__ import annotations

import math

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.methods import parameters
from decsp_mpi.methods.baselines.base import Baseline, Operator, lipschitz, modulus
from decsp_mpi.methods.baselines.mixing import Laplacian
from decsp_mpi.methods.node import Node

_DERIVED = ("draws", "alpha", "beta", "theta")  # unless they are set


class OptimalVI(Baseline):
    """Kovalev et al. 2022, arXiv:2202.02771. With g an optimistic estimate of F(z), and Lap a Laplacian:

        z' = prox(z + gamma (w - z) - eta (g - d - alpha (d - do)))
        d' = d - theta Lap(z' - beta (F(z') - d))

    d is the multiplier of agreement, w the reference point, and a final o marks the value a step earlier.

    With full gradients w is z itself, so that Fw and Fwo are the last two gradients.
    """

    name = "optimal-vi"
    state_names = ("zo", "w", "wo", "d", "do", "Fw", "Fwo")
    default_rounds = 200_000
    default_tol = 1e-6
    default_parameters = {"full_gradients": 1, "chebyshev": 1, **dict.fromkeys(_DERIVED)}
    takes_penalties = True

    def __init__(self, node: Node) -> None:
        self.full, n = parameters.switch(node, "full_gradients"), node.most_batches
        if self.full and node.parameters["draws"] is not None:
            raise InputError("--set draws counts batches, so it needs --set full_gradients=0")
        self.b = parameters.count(node, "draws", math.ceil(math.sqrt(n)), n)
        self.gamma = min(self.b / n, 1 / 8)  # also the probability of a new reference point
        self.laplacian = Laplacian(node, chebyshev=parameters.switch(node, "chebyshev"))
        self.rounds_per_step = self.laplacian.rounds
        super().__init__(node)
        alpha, beta, theta = self._dependent_parameters()
        self.alpha = parameters.fraction(node, "alpha", alpha)
        self.beta = parameters.magnitude(node, "beta", beta)
        self.theta = parameters.magnitude(node, "theta", theta)
        self.units = self.eta / self.s[0]  # A step of its own for y amounts to rescaling y.
        self.zo = self.w = self.wo = self.z
        self.d = self.do = np.zeros(self.z.size)
        self.Fw = self.Fwo = node.gradient(self.z)

    def published_step(self) -> float:
        L, root = lipschitz(self.node), math.sqrt(self.laplacian.chi)
        if self.full:
            return 1 / (3 * L * root)
        return min(math.sqrt(self.gamma * self.b) / (4 * L), 1 / (8 * L * root))

    def step(self) -> None:
        node, alpha, eta = self.node, self.alpha, self.eta
        z, w, d = self.z, self.w, self.d
        if self.full:
            g = self.Fw + alpha * (self.Fw - self.Fwo)
        else:
            G = self._draw_mean()
            Gz = G(z)
            g = Gz - G(self.wo) + self.Fwo + alpha * (Gz - G(self.zo))
        self.z = node.prox(z + self.gamma * (w - z) - eta * (g - d - alpha * (d - self.do)), self.s)
        self.zo, self.wo, self.do, self.Fwo = z, w, d, self.Fw

        if self.full or node.shared_rng.random() < self.gamma:
            self.w, self.Fw = self.z, node.gradient(self.z)
        if self.full:
            e = self.Fw
        else:
            G2 = self._draw_mean()
            e = G2(self.z) - G2(w) + self.Fwo
        self.d = d - self.theta / self.units * self.laplacian(self.z - self.beta * self.units * (e - d))

    def describe(self) -> dict[str, float]:
        values = {"alpha": self.alpha, "beta": self.beta, "theta": self.theta, "chi": self.laplacian.chi}
        values |= {"gossip_rounds": self.laplacian.rounds, "full_gradients": self.full}
        return super().describe() | values | ({} if self.full else {"draws": self.b, "ref_prob": self.gamma})

    def _draw_mean(self) -> Operator:
        drawn = [self.draw_operator(full=False) for _ in range(self.b)]
        return lambda z: np.add.reduce([G(z) for G in drawn]) / self.b

    def _dependent_parameters(self) -> tuple[float, float, float]:
        """alpha, beta and theta, written in eta so that they follow a step set by hand."""
        L, mu = lipschitz(self.node, self.s[1] / self.s[0]), modulus(self.node)
        eta, chi, gamma = self.s[0], self.laplacian.chi, self.gamma
        if self.full:
            beta = mu / L / L
            theta = 1 / max(2 * beta, 9 * eta)
            return 1 - min(eta * mu / (1 + eta * mu), 1 / (2 * chi)), beta, theta
        beta = min(mu, self.b * gamma / eta) / L / (4 * L)
        theta = 1 / max(2 * beta, 16 * eta)
        gap = min(mu * eta / 4, beta * theta / chi, gamma * eta * mu / (2 * gamma + eta * mu))
        return 1 - gap, beta, theta

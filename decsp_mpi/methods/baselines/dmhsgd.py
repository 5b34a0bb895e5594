"""DM-HSGD (Xian et al. 2021): gradient tracking of a momentum estimator. On batches, a neighbourhood."""

from __future__ import annotations

from decsp_mpi.methods import parameters
from decsp_mpi.methods.baselines.base import Baseline, lipschitz, modulus
from decsp_mpi.methods.node import Node
from decsp_mpi.options import Pair

_BETA = 0.01
_NONCONVEX_BETA = 0.3  # The estimator keeps the errors of 1 / beta steps, so long steps need a larger one.


class DMHSGD(Baseline):
    """Xian, Huang, Zhang and Huang, NeurIPS 2021. With P the projection and G a batch:

    z' = P(W (z - eta v)),    g' = G(z') + (1 - beta) (g - G(z)),    v' = W (v + g' - g)
    """

    name = "dmhsgd"
    takes_streams = trains_nonconvex = True
    state_names = ("g", "v")
    default_rounds = 20_000
    default_tol = 0.0
    default_parameters = {"beta": None, "beta_y": None, "full_gradients": 0}
    rounds_per_step = 2

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.full = parameters.switch(node, "full_gradients")
        beta = parameters.fraction(node, "beta", _NONCONVEX_BETA if node.is_nonconvex else _BETA)
        self.beta = node.problem.by_coordinate((beta, parameters.fraction(node, "beta_y", beta)))
        self.link = node.link()
        self.g = self.v = node.gradient(self.z)

    def published_step(self) -> float:
        L, mu = lipschitz(self.node), modulus(self.node)
        return min(mu / L / (2 * L), (1 - self.node.graph.rho) / (4 * L))

    def nonconvex_step(self) -> Pair:
        """A negative eigenvalue w of W makes tracking unstable from s L = (1 + w)^2 / (2 w^2) on."""
        w = min(1 - self.node.graph.lmax, 0.0)
        return self.node.curvature.steps_within(min((1 + w) ** 2 / (2 * w**2 or 1e-300), 2 / 3))

    def step(self) -> None:
        W, P = self.link.mix, self.node.prox
        if self.node.exchange.rounds == 0:
            self.v = W(self.g)
            return
        G = self.draw_operator(self.full)
        z = P(W(self.z - self.eta * self.v))
        # With full gradients g is G(z) already, so the correction is zero.
        g = G(z) if self.full else G(z) + (1 - self.beta) * (self.g - G(self.z))
        self.z, self.g, self.v = z, g, W(self.v + g - self.g)

    def describe(self) -> dict[str, float]:
        betas = {"beta": float(self.beta[0]), "beta_y": float(self.beta[-1])}
        return super().describe() | betas | {"full_gradients": self.full}

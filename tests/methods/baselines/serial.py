"""The baselines in matrix form, one row a node. Each yields (rounds, batch gradients, Z) for every iteration.

The two counts are the documented costs of that iteration; the gradients are summed over the nodes.
"""

import itertools
from math import ceil, floor, log, log2, sqrt

import numpy as np
from numpy.polynomial.chebyshev import Chebyshev

from decsp_mpi.methods.node import random_stream
from decsp_mpi.settings import Settings
from tests.methods.baselines.game import BATCHES, DIM_X, DIM_Y, SIZE


class Serial:
    def __init__(self, game, W, seed, step=None):
        self.game, self.W, self.m = game, W, len(W)
        self.F, self.P, self.L, self.mu = game.F, game.P, game.L, game.mu
        self.streams = [random_stream(Settings(seed=seed), "batches", rank) for rank in range(self.m)]
        self.shared = random_stream(Settings(seed=seed), "shared")
        self.start = np.zeros((self.m, SIZE))
        self.spectrum, self.basis = np.linalg.eigh(W)
        others = self.spectrum[:-1] if self.m > 1 else np.zeros(1)
        self.rho, self.l2, self.lmax = np.abs(others).max(), 1 - others.max(), 1 - others.min()
        self.step = np.repeat(step, [DIM_X, DIM_Y]) if isinstance(step, tuple) else step

    def eta(self, published):
        return published if self.step is None else self.step

    def draw(self, full=False):
        return None if full else [stream.integers(BATCHES) for stream in self.streams]

    def cost(self, full):
        return self.m * (BATCHES if full else 1)

    def mixer(self, gossip_error=1e-12, gossip_rounds=None, accelerated=1):
        rate = sqrt(1 - self.rho) if accelerated else -log(max(self.rho, 1e-300))
        H = gossip_rounds or (1 if self.rho < 1e-14 else ceil(-log(gossip_error) / rate))
        c = accelerated * (1 - sqrt(1 - self.rho**2)) / (1 + sqrt(1 - self.rho**2))
        one = np.eye(self.m)
        companion = np.block([[(1 + c) * self.W, -c * one], [one, 0 * one]])
        return H, np.linalg.matrix_power(companion, H)[: self.m] @ np.vstack([one, one])

    def dposg(self, full_gradients=0, gossip_error=1e-2, gossip_rounds=None):
        eta, (t, Wt) = self.eta(1 / (sqrt(72) * self.L)), self.mixer(gossip_error, gossip_rounds, 0)
        Z = G = self.start
        while True:
            G = self.F(self.P(Wt @ Z - eta * G), self.draw(full_gradients))
            Z = self.P(Wt @ Z - eta * G)
            yield t, self.cost(full_gradients), Z

    def dmhsgd(self, full_gradients=0, beta=0.01, beta_y=None):
        eta = self.eta(min(self.mu / (2 * self.L**2), (1 - self.rho) / (4 * self.L)))
        keep = 1 - np.repeat([beta, beta_y or beta], [DIM_X, DIM_Y])
        Z, G = self.start, self.F(self.start)
        V = self.W @ G
        yield 1, 0, Z
        while True:
            j, next_Z = self.draw(full_gradients), self.P(self.W @ (Z - eta * V))
            next_G = self.F(next_Z, j) + keep * (G - self.F(Z, j))
            Z, G, V = next_Z, next_G, self.W @ (V + next_G - G)
            yield 2, self.m * (BATCHES if full_gradients else 2), Z

    def similarity(self, sim=None, inner_steps=None, **gossip):
        sim, L, mu, P = 2 * self.L if sim is None else sim, self.L, self.mu, self.P
        eta, (H, Mix) = self.eta(min(1 / (7 * sim), 1 / (12 * mu))), self.mixer(**gossip)
        e0 = 1 / (4 + 24 * eta**2 * sim**2 + 8 / (eta * mu) + 16 * eta * sim**2 / mu)
        h, T = 0.5 / (1 + eta * L), inner_steps or ceil((1 + eta * L) * log(1 / e0))
        Z = self.start
        while True:
            r = self.shared.integers(self.m)
            M, q, spread = self.game.node_M[r], self.game.node_q[r], self.m * Mix[:, [r]]
            c = Mix[r] @ self.F(Z) - (M @ Z[r] + q)
            B, offset, u = eta * M + np.eye(SIZE), eta * (q + c) - Z[r], Z[r]
            for _ in range(T):
                u = P(u - h * (B @ P(u - h * (B @ u + offset)) + offset))
            Z = P(spread * (u + eta * (c - Mix[r] @ self.F(spread * u) + M @ u + q)))
            yield 4 * H, BATCHES * (2 * self.m + 2 * T + 1), Z

    def extrastep(self, full_gradients=1, harmonic=0, **gossip):
        (H, Mix), Z = self.mixer(**gossip), self.start
        for k in itertools.count():
            eta = 1 / (1 / self.eta(1 / (4 * self.L)) + harmonic * self.mu * k / 2)
            half = self.P(Mix @ (Z - eta * self.F(Z, self.draw(full_gradients))))
            Z = self.P(Mix @ (Z - eta * self.F(half, self.draw(full_gradients))))
            yield 2 * H, 2 * self.cost(full_gradients), Z

    def gteg(self):
        eta = self.eta(min(1 - self.rho, (2 - self.lmax) ** 2) / (4 * self.L))
        Z, S = self.start, self.F(self.start)
        while True:
            next_Z = self.P(self.W @ Z - eta * (S + self.F(self.P(Z - eta * S)) - self.F(Z)))
            Z, S = next_Z, self.W @ S + self.F(next_Z) - self.F(Z)
            yield 1, 2 * self.cost(True), Z

    def laplacian(self, chebyshev):
        k = self.lmax / self.l2
        if not chebyshev or np.isclose(k, 1):
            return 1, k, (np.eye(self.m) - self.W) / self.lmax
        K = ceil(sqrt(k))
        T = Chebyshev.basis(K, domain=[self.lmax, self.l2])
        values = (T(0) - T(1 - self.spectrum)) / (T(0) + 1)
        return K, (T(0) + 1) / (T(0) - 1), self.basis * values @ self.basis.T

    def optimal_vi(self, full_gradients=1, chebyshev=1, draws=None):
        (K, chi, Lap), L, mu, F = self.laplacian(chebyshev), self.L, self.mu, self.F
        if full_gradients:
            b, gamma = 1, 0
            eta, beta = self.eta(1 / (3 * L * sqrt(chi))), mu / L**2
            scale = L * sqrt(chi) if self.step is None else 1 / (3 * eta)
            theta = min(1 / (2 * beta), scale / 3)
            alpha = 1 - min(1 / (1 + 3 * scale / mu), 1 / (2 * chi))
        else:
            b = draws or ceil(sqrt(BATCHES))
            gamma = min(b / BATCHES, 1 / 8)
            eta = self.eta(min(sqrt(gamma * b) / (4 * L), 1 / (8 * L * sqrt(chi))))
            beta = min(mu / (4 * L**2), b * gamma / (4 * eta * L**2))
            theta = min(1 / (2 * beta), 1 / (16 * eta))
            alpha = max(
                1 - mu * eta / 4, 1 - beta * theta / chi, 1 - gamma * eta * mu / (2 * gamma + eta * mu)
            )

        def mean(V, drawn):
            return sum(F(V, j) for j in drawn) / b

        Z = Zo = R = Ro = D = Do = self.start
        while True:
            one, two = ([self.draw(full_gradients) for _ in range(b)] for _ in range(2))
            g = mean(Z, one) - mean(Ro, one) + F(Ro) + alpha * (mean(Z, one) - mean(Zo, one))
            next_Z = self.P(Z + gamma * (R - Z) - eta * (g - D - alpha * (D - Do)), eta)
            e = mean(next_Z, two) - mean(R, two) + F(R)
            Z, Zo, Ro, D, Do = next_Z, Z, R, D - theta * Lap @ (next_Z - beta * (e - D)), D
            refreshed = self.shared.random() < gamma
            R = Z if refreshed else R
            yield K, self.m * (BATCHES if full_gradients else 5 * b + refreshed * BATCHES), Z

    def dspawla(self, sigma=0.5, harmonic=0):
        history = [self.start]
        for t in itertools.count(1):
            Z, eta = history[-1], self.eta(1 / self.L) / sqrt(2 ** floor(log2(t)))
            if harmonic:
                eta = 2 / (self.mu * t + 2 / self.eta(self.mu / self.L**2))
            history.append(self.P((1 - sigma) * Z + sigma * self.W @ Z - eta * self.F(Z)))
            yield 1, self.cost(True), history[-1] if harmonic else np.mean(history[:-1], axis=0)

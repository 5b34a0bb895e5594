"""The methods again, in dense matrices with one row a node. Only the random streams are shared."""

import math

import numpy as np

from decsp_mpi.methods.node import random_stream
from decsp_mpi.settings import Settings


def stream(purpose, rank=-1, seed=0):
    return random_stream(Settings(seed=seed), purpose, rank)


def rows(count=203, width=7, seed=5):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(count, width)) * (rng.random((count, width)) < 0.6) / 2
    return A, np.where(A @ rng.normal(size=width) + 0.3 * rng.normal(size=count) > 0.2, 1.0, -1.0)


def shards(A, b, nodes):
    """Unequal on purpose."""
    cuts = np.cumsum(np.arange(3, 3 + nodes))
    cuts = cuts[:-1] * len(b) // cuts[-1]
    return list(zip(np.split(A, cuts), np.split(b, cuts), strict=True))


def ring(nodes):
    shift = np.roll(np.eye(nodes), 1, axis=0)
    return (np.eye(nodes) + shift + shift.T) / 3


def project(v, radius):
    return v * min(1, radius / max(np.linalg.norm(v), 1e-300))


class Logistic:
    def __init__(self, parts, batches, lam, beta):
        self.m, self.n, self.lam, self.beta = len(parts), batches, lam, beta
        self.k = self.m * batches / sum(len(b) for _, b in parts)
        self.d = parts[0][0].shape[1]
        self.batches = []
        for A, b in parts:
            cuts = np.arange(1, batches) * len(b) // batches
            self.batches.append(list(zip(np.split(A, cuts), np.split(b, cuts), strict=True)))

    def batch(self, i, j, z):
        (A, b), x, y = self.batches[i][j], z[: self.d], z[self.d :]
        slopes = -self.k * b / (1 + np.exp(b * ((A + y) @ x)))
        return np.concatenate([slopes @ (A + y) + self.lam * x, self.beta * y - slopes.sum() * x])

    def full(self, i, z):
        return np.mean([self.batch(i, j, z) for j in range(self.n)], axis=0)


def quantize(v, bits, u):
    """As docs/wire-formats.md defines it: the unit is rounded up to 20 bits, and a draw has 32."""
    if not v.any():
        return v.copy()
    mantissa, exponent = math.frexp(np.abs(v).max() / 2 ** (bits - 1))
    unit = math.ldexp(math.ceil(mantissa * 2**20), exponent - 20)
    return unit * np.sign(v) * np.floor(np.abs(v) / unit + 0.5 + (u + 0.5) / 2**32)


class Network:
    """The paper's round, with Hw kept on its own as the paper has it."""

    def __init__(self, problem, W, z0, bits, radii, probabilities=None):
        self.problem, self.W, self.bits, self.radii = problem, W, bits, radii
        self.p = np.full(problem.n, 1 / problem.n) if probabilities is None else probabilities
        self.z = np.tile(z0, (problem.m, 1))
        self.draws = [stream("batches", i) for i in range(problem.m)]
        self.noise = [stream("codec", i) for i in range(problem.m)]
        self.w = self.z.copy()
        self.restart()

    def restart(self):
        self.D, self.H, self.Hw = np.zeros_like(self.z), self.z.copy(), self.W @ self.z

    def oracle(self, ref_prob):
        G = np.empty_like(self.z)
        for i, rng in enumerate(self.draws):
            j = np.count_nonzero(np.cumsum(self.p)[:-1] <= rng.random())
            G[i] = self.problem.batch(i, j, self.z[i]) / (self.problem.n * self.p[j])
            if ref_prob:
                G[i] += self.problem.full(i, self.w[i]) - self.problem.batch(i, j, self.w[i]) / (
                    self.problem.n * self.p[j]
                )
                if rng.random() < ref_prob:
                    self.w[i] = self.z[i]
        return G

    def prox(self, z):
        return np.array([np.concatenate(list(map(project, np.split(row, 2), self.radii))) for row in z])

    def round(self, s, gamma, alpha, ref_prob=None, tau=1):
        s, gamma, alpha = (np.repeat(pair, self.problem.d) for pair in (s, gamma, alpha))
        for _ in range(tau - 1):
            self.z = self.prox(self.z - s * (self.oracle(ref_prob) + self.D))
        nu = self.z - s * (self.oracle(ref_prob) + self.D)
        d = self.problem.d
        draws = np.array([rng.bit_generator.random_raw(d).view(np.int32) for rng in self.noise])
        parts = zip((nu - self.H).reshape(-1, d), draws.reshape(-1, d), strict=True)
        q = np.reshape([quantize(part, self.bits, u) for part, u in parts], nu.shape)
        e = (self.H + q) - (self.Hw + self.W @ q)
        self.H, self.Hw = self.H + alpha * q, self.Hw + alpha * (self.W @ q)
        self.D = self.D + gamma * e / (2 * s * tau)
        self.z = self.prox(nu - gamma * e / 2)

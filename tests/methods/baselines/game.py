"""A small affine game that every rank knows whole, with dense weights, for checks in matrix form."""

import functools

import numpy as np

import decsp_mpi
from decsp_mpi.prox import L1, Ball

BATCHES, BATCH_SIZE, DIM_X, DIM_Y = 10, 3, 3, 2
SIZE = DIM_X + DIM_Y
X, Y = slice(DIM_X), slice(DIM_X, SIZE)


def weights(topology, nodes):
    identity = np.eye(nodes)
    if topology == "complete" or nodes == 1:
        return np.full((nodes, nodes), 1 / nodes)
    if topology == "ring":
        return (identity + np.roll(identity, 1, 0) + np.roll(identity, -1, 0)) / 3
    assert (topology, nodes) == ("torus", 4)
    swap = np.eye(2)[::-1]
    return (identity + 2 * np.kron(swap, np.eye(2)) + 2 * np.kron(np.eye(2), swap)) / 5


class Game:
    """F_ij(z) = M[i, j] z + q[i, j]. If `active`, both balls cut off the free answer."""

    def __init__(self, nodes, active=False, l1=0.0):
        rng = np.random.default_rng(11)
        self.nodes, self.l1 = nodes, l1
        raw = 0.1 * rng.normal(size=(nodes, 1, SIZE, SIZE)) + 0.05 * rng.normal(
            size=(nodes, BATCHES, SIZE, SIZE)
        )
        self.M = np.eye(SIZE) + (raw + raw.swapaxes(2, 3)) / 2
        self.M[..., X, Y] += 0.2
        self.M[..., Y, X] = -self.M[..., X, Y].swapaxes(2, 3)
        self.q = 1 + 0.5 * rng.normal(size=(nodes, 1, SIZE)) + 0.5 * rng.normal(size=(nodes, BATCHES, SIZE))
        self.node_M, self.node_q = self.M.mean(axis=1), self.q.mean(axis=1)

        free = np.linalg.solve(self.node_M.mean(axis=0), -self.node_q.mean(axis=0))
        self.radii = [(0.4 if active else 50) * np.linalg.norm(free[part]) for part in (X, Y)]
        blocks = np.array([[_largest_norm(self.M[..., row, column]) for column in (X, Y)] for row in (X, Y)])
        moduli = [np.linalg.eigvalsh(self.node_M[:, part, part]).min() for part in (X, Y)]
        (Lxx, Lxy), (Lyx, Lyy) = blocks
        self.constants = decsp_mpi.Constants(
            Lxx=Lxx, Lxy=Lxy, Lyx=Lyx, Lyy=Lyy, mu_x=moduli[0], mu_y=moduli[1]
        )
        self.L, self.mu = np.linalg.norm(blocks, 2), min(moduli)
        self.sim = _largest_norm(self.node_M - self.node_M.mean(axis=0))

    def F(self, Z, batches=None):
        """Row i is F_i at row i of Z, or the operator of that node's entry in `batches`."""
        at = np.arange(self.nodes), batches
        M, q = (self.node_M, self.node_q) if batches is None else (self.M[at], self.q[at])
        return np.einsum("ijk,ik->ij", M, Z) + q

    def P(self, Z, step=0.0):
        x = np.sign(Z[..., X]) * np.maximum(np.abs(Z[..., X]) - step * self.l1, 0)
        parts = zip((x, Z[..., Y]), self.radii, strict=True)
        return np.hstack([v * r / np.maximum(np.linalg.norm(v, axis=-1, keepdims=True), r) for v, r in parts])

    @functools.cached_property
    def answer(self):
        M, q, z = self.node_M.mean(axis=0), self.node_q.mean(axis=0), np.zeros(SIZE)
        for _ in range(200):
            z = self.P(z - (M @ z + q) / 2, 1 / 2)
        return z

    def problem(self, rank):
        def gradient(x, y, batch):
            value = self.M[rank, batch] @ np.concatenate([x, y]) + self.q[rank, batch]
            return value[X], -value[Y]

        return decsp_mpi.Problem(
            gradient,
            DIM_X,
            DIM_Y,
            batches=BATCHES,
            batch_size=BATCH_SIZE,
            prox_x=L1(self.l1, within=Ball(self.radii[0])),
            prox_y=Ball(self.radii[1]),
            constants=self.constants,
        )

    def solve(self, comm, method, parameters=None, **options):
        options = {"steps": "theory", "bits": "none", "tol": 0, "monitor_every": 0} | options
        return decsp_mpi.solve(self.problem(comm.rank), method, comm, parameters=parameters, **options)

    def error(self, comm, method, parameters=None, **options):
        """The nodes' mean squared distance from the answer after a run, against that at the start."""
        Z = iterates(comm, self.solve(comm, method, parameters, **options))
        return np.sum((Z - self.answer) ** 2) / (self.nodes * self.answer @ self.answer)


def iterates(comm, result):
    return comm.bcast(np.hstack([result.nodes_x, result.nodes_y]) if comm.rank == 0 else None)


def _largest_norm(matrices):
    return np.linalg.norm(matrices, 2, axis=(-2, -1)).max()

"""One node's side of a round of IPDHG with compression."""

from __future__ import annotations

import numpy as np

from decsp_mpi.kernels.interface import Oracle, ProxKernel
from decsp_mpi.options import Pair


class Iterate:
    """z, the multiplier D, the compression memory H, and E = H - Hw.

    E stands in for Hw because rounding would let a separately updated Hw drift away from W H.
    `activity` sums |nu - H|^2 over the rounds, for x and for y. It vanishes only at a fixed point,
    because it takes in the last local step too: a cycle of local steps could otherwise hide between rounds.
    """

    def __init__(self, start: np.ndarray, prox_x: ProxKernel, prox_y: ProxKernel) -> None:
        self.z, self.H = start.copy(), start.copy()
        self.D, self.E, self.change, self._nu = np.zeros((4, start.size))
        self.last_G = np.zeros(start.size)
        self.has_last_G = False
        self.activity = np.zeros(2)
        self._parts = slice(0, prox_x.size), slice(prox_x.size, None)
        self._proxes = prox_x, prox_y

    def set_steps(self, s: Pair, gamma: Pair, alpha: Pair, local_steps: int, optimistic: bool) -> None:
        sizes = [prox.size for prox in self._proxes]
        self._s, self._gamma, self._alpha = (np.repeat(pair, sizes) for pair in (s, gamma, alpha))
        self._s_pair, self._tau, self._optimistic = s, local_steps, optimistic

    def descend(self, oracle: Oracle) -> None:
        """The steps of a round that send nothing: all but its last."""
        for left in reversed(range(self._tau - 1)):
            before = self.z.copy()
            self.z[:] = self._forward(oracle.draw(self.z))
            self._prox()
            if not left:
                self._add_activity(self.z - before)

    def propose(self, G: np.ndarray) -> np.ndarray:
        """nu = z - s (G + D). Returns nu - H, which is what gets compressed."""
        self._nu[:] = self._forward(G)
        np.subtract(self._nu, self.H, out=self.change)
        self._add_activity(self.change)
        return self.change

    def correct(self, q: np.ndarray, u: np.ndarray) -> None:
        """Finish the round from this node's q and from u = q - (W q)."""
        e = self.E + u
        self.H += self._alpha * q
        self.E += self._alpha * u
        self.D += self._gamma / (2 * self._s * self._tau) * e
        self.z[:] = self._nu - self._gamma / 2 * e
        self._prox()

    def _add_activity(self, move: np.ndarray) -> None:
        self.activity += [move[part] @ move[part] for part in self._parts]

    def _forward(self, G: np.ndarray) -> np.ndarray:
        direction = G
        if self._optimistic:
            if self.has_last_G:
                direction = 2 * G - self.last_G
            self.last_G[:], self.has_last_G = G, True
        return self.z - self._s * (direction + self.D)

    def _prox(self) -> None:
        for prox, part, s in zip(self._proxes, self._parts, self._s_pair, strict=True):
            prox.apply(self.z[part], s)

"""Running the round in other coordinates, z = origin + T u, and with momentum.

`Iterate` works on u, and knows nothing of this: a `Chart` takes the place of each prox, and `Framed` that
of the oracle. T = diag(scale) K, where K is I + basis' diag(gains) basis, or a dense matrix.
"""

from __future__ import annotations

import numpy as np

from decsp_mpi.kernels.interface import ChartKernel, Oracle, ProxKernel


class Chart:
    """x or y. The rows of `points` are the origin, z, the answer zf, the point zg of the next gradient,
    and the sum of the `count` last z. After each step,

        z = prox(origin + T u),    zf = (1 - tau) zf + tau z,    zg = (1 - tau) zf + tau z.
    """

    def __init__(self, points: np.ndarray, start: int, size: int) -> None:
        self.size, self.tau, self.count = size, 1.0, 0
        self._origin, self._z, self._zf, self._zg, self._total = points[:, start : start + size]

    def set_metric(
        self, scale: np.ndarray, basis: np.ndarray, gains: np.ndarray, inverse: np.ndarray, prox: ProxKernel
    ) -> None:
        """A dense K is given as `basis`, with its `inverse`. Otherwise `inverse` has no rows."""
        self._scale, self._basis, self._gains, self._inverse, self._prox = scale, basis, gains, inverse, prox

    def apply(self, v: np.ndarray, s: float) -> None:
        free = self._origin + self._scale * self._mixed(v, self._basis, self._gains)
        self._z[:] = free
        self._prox.apply(self._z, s)
        if (self._z != free).any():
            v += self._mixed((self._z - free) / self._scale, self._inverse, -self._gains / (1 + self._gains))
        self._zf[:] = self._z if self.tau == 1 else self._zf + self.tau * (self._z - self._zf)
        self._zg[:] = self._zf + self.tau * (self._z - self._zf)
        self._total += self._z
        self.count += 1

    def pull(self, G: np.ndarray, out: np.ndarray) -> None:
        """out = T' G."""
        out[:] = self._mixed(self._scale * G, self._basis.T, self._gains)

    def _mixed(self, v: np.ndarray, dense: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return dense @ v if len(self._inverse) else v + (gains * (self._basis @ v)) @ self._basis


class Framed:
    """The estimate of `oracle` at zg, as a gradient in u."""

    def __init__(self, oracle: Oracle, points: np.ndarray, x: ChartKernel, y: ChartKernel) -> None:
        self._oracle, self._zg, self._x, self._y = oracle, points[3], x, y
        self.G = np.zeros(x.size + y.size)

    def draw(self, z: np.ndarray) -> np.ndarray:
        G, split = self._oracle.draw(self._zg), self._x.size
        self._x.pull(G[:split], self.G[:split])
        self._y.pull(G[split : self.G.size], self.G[split:])
        return self.G

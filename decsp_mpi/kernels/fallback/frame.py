"""Running the round in other coordinates, z = origin + T u.

`Iterate` works on u, and knows nothing of this: a `Chart` takes the place of each prox, and `Framed` that
of the oracle. T = diag(scale) K, where K is I + basis' diag(gains) basis, or a dense matrix.
"""

from __future__ import annotations

import numpy as np

from decsp_mpi.kernels.interface import ChartKernel, Oracle, ProxKernel


class Chart:
    """The prox of x or y, in u. It leaves the same point in `z`, where a bound holds to the last bit."""

    def __init__(self, origin: np.ndarray, z: np.ndarray) -> None:
        self.size, self._origin, self._z = z.size, origin, z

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

    def pull(self, G: np.ndarray, out: np.ndarray) -> None:
        """out = T' G."""
        out[:] = self._mixed(self._scale * G, self._basis.T, self._gains)

    def _mixed(self, v: np.ndarray, dense: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return dense @ v if len(self._inverse) else v + (gains * (self._basis @ v)) @ self._basis


class Framed:
    """The estimate of `oracle`, as a gradient in u. `point` must hold the z that u stands for."""

    def __init__(self, oracle: Oracle, point: np.ndarray, x: ChartKernel, y: ChartKernel) -> None:
        self._oracle, self._point, self._x, self._y = oracle, point, x, y
        self.G = np.zeros(x.size + y.size)

    def draw(self, u: np.ndarray) -> np.ndarray:
        G, split = self._oracle.draw(self._point), self._x.size
        self._x.pull(G[:split], self.G[:split])
        self._y.pull(G[split : self.G.size], self.G[split:])
        return self.G

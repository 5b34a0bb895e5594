"""Lengths and residuals in a diagonal metric, for any prox."""

from __future__ import annotations

import math

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.variables import Blocks


class DiagonalUnits:
    """w = sqrt(curvatures) z, so that one norm judges all coordinates."""

    def __init__(self, blocks: Blocks, curvatures: np.ndarray) -> None:
        self.curvatures, self._steps, self._root = curvatures, 1 / curvatures, np.sqrt(curvatures)
        self._squared_norm = kernels.load().squared_norm
        self.spans = [block.span for block in blocks]
        self._proxes = [
            (block.span, *block.prox.diagonal_kernel(self._steps[block.span]))
            for block in blocks.nonempty
            if not block.prox.is_identity
        ]

    def of_point(self, z: np.ndarray) -> np.ndarray:
        return self._root * z[: self._root.size]

    def to_point(self, w: np.ndarray) -> np.ndarray:
        return w / self._root

    def of_gradient(self, F: np.ndarray) -> np.ndarray:
        return F / self._root

    def size(self, z: np.ndarray) -> float:
        return math.sqrt(self._squared_norm(z, self.curvatures))

    def largest(self, z: np.ndarray) -> list[float]:
        """Of the entries of x, and of y. These are not in the units."""
        return [float(np.abs(z[span]).max(initial=0)) for span in self.spans]

    def residual(self, z: np.ndarray, F: np.ndarray) -> float:
        return math.sqrt(self._squared_norm(self.mapping(z, F), self._steps))

    def mapping(self, z: np.ndarray, F: np.ndarray) -> np.ndarray:
        """The gradient mapping (z - prox(z - steps F)) / steps, which is 0 at an answer."""
        mapping = F.copy() if self._proxes else F
        for span, steps, prox in self._proxes:
            held = (free := z[span] - steps * F[span]).copy()
            prox.apply(held, 1.0)
            np.divide(z[span] - held, steps, out=mapping[span], where=held != free)
        return mapping

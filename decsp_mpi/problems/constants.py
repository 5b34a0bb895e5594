"""What step rules need to know about a problem."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass

import numpy as np

from decsp_mpi.errors import InputError

_SHARE_OF_LIMIT = 0.8  # The power method finds a curvature from below, and a sample may miss a tenth more.


@dataclass(frozen=True, kw_only=True)
class Constants:
    """Lipschitz constants of each batch's gradients, and the moduli of this node's function.

    Lxy bounds how grad_x changes with y, and Lyx the reverse. A run uses the worst over all nodes.
    """

    Lxx: float
    Lyy: float
    Lxy: float
    Lyx: float
    mu_x: float
    mu_y: float

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not 0 <= value < math.inf:
                raise InputError(f"the constant {name} is {value}, but it must be finite and 0 or more")

    @property
    def L(self) -> float:
        return max(self.Lxx, self.Lyy, self.Lxy, self.Lyx)

    @property
    def mu(self) -> float:
        return min(self.mu_x, self.mu_y)


@dataclass(frozen=True)
class LocalCurvature:
    """A node's typical constants, which need not hold everywhere. The arrays have one entry a batch."""

    Lx: np.ndarray
    Ly: np.ndarray
    Lxy: np.ndarray
    mu_x: float
    mu_y: float


def positive_curvatures(Lx: float, Ly: float, Lxy: float) -> tuple[float, float]:
    """Where the function is linear in x or in y, the coupling sets the scale."""
    if not Lxy:
        return Lx or 1.0, Ly or 1.0
    if Lx * Ly > 1e-10 * Lxy**2:
        return Lx, Ly
    if max(Lx, Ly) < 1e-5 * Lxy:
        return Lxy, Lxy
    return (Lx, Lxy**2 / Lx) if Lx > Ly else (Lxy**2 / Ly, Ly)


@dataclass(frozen=True)
class Curvature:
    """The network's typical constants, the same on every node. Automatic steps and the residual use them."""

    Lx: float
    Ly: float
    Lxy: float
    mu_x: float
    mu_y: float

    @property
    def coupling(self) -> float:
        """Lxy, in units where the curvature in x and in y is 1."""
        return self.Lxy / math.sqrt(self.Lx) / math.sqrt(self.Ly)

    def steps_within(self, limit: float) -> tuple[float, float]:
        """In x and in y, for a method that is stable while s L is below that. They allow for the coupling."""
        share = _SHARE_OF_LIMIT * limit / (1 + self.coupling**2)
        return share / self.Lx, share / self.Ly

    @property
    def moduli(self) -> tuple[float, float]:
        """mu_x and mu_y, in those units."""
        return self.mu_x / self.Lx, self.mu_y / self.Ly

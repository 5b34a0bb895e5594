"""The two constants of the whole operator F in which the baselines' steps are stated."""

from __future__ import annotations

import math

from decsp_mpi.errors import InputError
from decsp_mpi.methods.node import Node


def lipschitz(node: Node, ratio: float = 1.0) -> float:
    """L: the spectral norm of [[Lxx, Lxy], [Lyx, Lyy]]. The largest entry alone does not bound F.

    A step in y that is `ratio` times that in x amounts to rescaling y, and L is then taken in those units.
    """
    if given := node.constants:
        xx, xy, yx, yy = given.Lxx, given.Lxy, given.Lyx, given.Lyy
    else:
        xx, xy, yx, yy = node.curvature.Lx, node.curvature.Lxy, node.curvature.Lxy, node.curvature.Ly
    xy, yx, yy = xy * math.sqrt(ratio), yx * math.sqrt(ratio), yy * ratio
    L = (math.hypot(xx + yy, xy - yx) + math.hypot(xx - yy, xy + yx)) / 2
    if not L:
        raise InputError("the problem's Lipschitz constants are all 0, which gives no step. Use --steps auto")
    return L


def modulus(node: Node) -> float:
    """mu, for the formulas that need it positive."""
    known = node.constants or node.curvature
    mu = min(known.mu_x, known.mu_y)
    if not mu > 0:
        raise InputError(
            f"this method's published parameters need positive moduli on every node, but mu_x is "
            f"{known.mu_x:g} and mu_y is {known.mu_y:g}. Use --steps auto"
        )
    return mu

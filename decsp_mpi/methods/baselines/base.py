"""What the baselines have in common, and the two constants of F in which their steps are stated."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node
from decsp_mpi.options import Pair, as_pair

Operator = Callable[[np.ndarray], np.ndarray]


class Baseline(Method):
    """`eta` is the step of every coordinate, before any decay; `s` is the same as a pair."""

    default_bits = "float32"
    takes_penalties = False
    state_names: ClassVar[tuple[str, ...]] = ()

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        if node.settings.compressor is not None or node.settings.bits not in ("float32", "none"):
            raise InputError(
                f"{self.name} does not compensate for compression errors, so it cannot converge on "
                "compressed messages. Use --bits float32 or --bits none, or the method cdpsvrg"
            )
        if not node.graph.rho < 1:
            raise InputError(f"{self.name} needs weights whose eigenvalues are all above -1")
        self.follow_curvature()

    def follow_curvature(self) -> None:
        own_step = self.nonconvex_step if self.node.is_nonconvex else self.published_step
        self.s = as_pair(self.node.settings.step or own_step())
        self.eta = self.node.problem.by_coordinate(self.s)

    def published_step(self) -> float:
        raise NotImplementedError

    def nonconvex_step(self) -> Pair:
        raise NotImplementedError

    def published_time_scale(self) -> float:
        c = self.node.curvature
        return self.rounds_per_step / min(self.s[0] * c.mu_x, self.s[1] * c.mu_y, 1.0)

    def draw_operator(self, full: bool) -> Operator:
        """F_i if `full`, or else the operator of a fresh batch."""
        return partial(self.node.gradient, batch=None if full else self.node.draw_batch())

    def describe(self) -> dict[str, float]:
        return {"s_x": self.s[0], "s_y": self.s[1]}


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

"""Polynomials in W, each applied in several rounds. They hold no state between calls."""

from __future__ import annotations

import math

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.methods import parameters
from decsp_mpi.methods.node import Node

MOST_ROUNDS = 100_000  # in one application
EXACT_GOSSIP = {"gossip_error": 1e-12, "gossip_rounds": None, "accelerated": 1}  # as `--set` defaults


class Gossip:
    """An approximate mean over the nodes, sized by the parameter `gossip_rounds` or `gossip_error`."""

    def __init__(self, node: Node, *, accelerated: bool, usual_rounds: int = 0) -> None:
        """Any `usual_rounds` replace those of the default `gossip_error`."""
        if {"gossip_rounds", "gossip_error"} <= node.settings.parameters.keys():
            raise InputError("--set gossip_rounds and gossip_error both fix the gossip's length; give one")
        rho = node.graph.rho
        needed = _rounds_for(parameters.fraction(node, "gossip_error"), rho, accelerated)
        needed = needed if "gossip_error" in node.settings.parameters else usual_rounds or needed
        self.rounds = _affordable(parameters.count(node, "gossip_rounds", needed, MOST_ROUNDS))
        root = math.sqrt(1 - rho**2)
        self._momentum = (1 - root) / (1 + root) if accelerated else 0.0
        self._link = node.link()

    def __call__(self, v: np.ndarray) -> np.ndarray:
        c, before = self._momentum, v
        for _ in range(self.rounds):
            Wv = self._link.mix(v)
            v, before = Wv + c * (Wv - before) if c else Wv, v
        return v


class Laplacian:
    """An operator that is zero on agreement, with its other eigenvalues between 1 / chi and 1."""

    def __init__(self, node: Node, *, chebyshev: bool) -> None:
        l2, lmax = node.graph.l2, node.graph.lmax
        self._link = node.link()
        self.rounds, self.chi, self._scale = 1, lmax / l2, 1 / lmax
        self._a: list[float] = []  # the Chebyshev polynomials' values at c
        if chebyshev and self.chi > 1 + 1e-9:  # With one eigenvalue there is nothing to gain, and no c.
            self.rounds, self._scale = _affordable(math.ceil(math.sqrt(self.chi))), 2 / (lmax + l2)
            self._a = a = [1.0, (lmax + l2) / (lmax - l2)]
            while len(a) <= self.rounds:
                a.append(2 * a[1] * a[-1] - a[-2])
            self.chi = (a[-1] + 1) / (a[-1] - 1)

    def __call__(self, v: np.ndarray) -> np.ndarray:
        """Chebyshev's recursion runs on r = a v - u, a sum of disagreements, so rounding adds no mean."""
        a, scale, disagreement = self._a, self._scale, self._link.disagreement
        if not a:
            return scale * disagreement(v)
        c = a[1]
        r, before = c * scale * disagreement(v), np.zeros(v.size)
        for t in range(1, self.rounds):
            r, before = 2 * c * (r + scale * disagreement(a[t] * v - r)) - before, r
        return r / (a[-1] + 1)


def _rounds_for(error: float, rho: float, accelerated: bool) -> int:
    """The rounds that shrink the disagreement to about that share."""
    if rho <= error:
        return 1
    rate = math.sqrt(1 - rho) if accelerated else -math.log(rho)
    return math.ceil(-math.log(error) / rate)


def _affordable(rounds: int) -> int:
    if rounds > MOST_ROUNDS:
        raise InputError(
            f"one gossip on this graph would take {rounds:,} rounds, and the limit is {MOST_ROUNDS:,}. "
            "Use a better connected graph, or ask for less with --set"
        )
    return rounds

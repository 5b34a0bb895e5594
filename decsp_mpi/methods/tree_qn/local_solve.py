"""A node's private variables under `tree-qn`, which it solves for by itself in each round. No MPI."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from decsp_mpi.methods.node import State
from decsp_mpi.methods.tree_qn import parameters as limits
from decsp_mpi.methods.tree_qn.descent import Descent
from decsp_mpi.methods.tree_qn.multipliers import PrivateTerm
from decsp_mpi.methods.tree_qn.scaling import PrivateScaling
from decsp_mpi.variables import Blocks

Operator = Callable[[np.ndarray], np.ndarray]  # of the private variables, with the shared ones held


class LocalSolve:
    """With u and v the private parts of x and y, and with a `centre` c for them, it finds the saddle point of

        f_i(u, v) + |u - c_u|^2 / (2 sigma) - |v - c_v|^2 / (2 sigma)

    and of their penalties. That value is a smooth function of the shared variables, and its gradient is that
    of f_i there. So to the `Solver`, all private variables are further multipliers. As there, one descent
    runs inside the other.
    """

    def __init__(self, blocks: Blocks, centre: np.ndarray, scaling: PrivateScaling, precision: float) -> None:
        self._blocks, self._rounding = blocks, (limits.ROUNDINGS * precision) ** 2
        self.centre, self._updates = centre, 0
        self.restart(scaling, 1.0)

    @property
    def term(self) -> PrivateTerm:
        move = self.point - self.centre
        magnitude = sum(descent.model.unresolved_gain(descent.trial) for descent in self._descents)
        return PrivateTerm(float(move @ (self._weights * move)), magnitude)

    def restart(self, scaling: PrivateScaling, sigma: float) -> None:
        """From the centre."""
        self.scaling, self._sigma, self._weights = scaling, sigma, scaling.weights / sigma
        self.point, self.operator = self.centre.copy(), np.zeros(self.centre.size)
        blocks = sorted(self._blocks.nonempty, key=lambda block: block.side != scaling.outer_side)
        diagonal = scaling.own + self._weights + (sigma * scaling.coupled if len(blocks) > 1 else 0)
        self._descents = [
            Descent(block, self.centre[block.span], diagonal[block.span], limits.LOCAL_PAIRS)
            for block in blocks
        ]

    def follow(self, updates: int, sigma: float) -> None:
        """The solver has moved its centre that many times, and has that penalty now."""
        if updates != self._updates:
            self.centre, self._updates = self.point, updates
        if sigma != self._sigma:
            old, self._weights, self._sigma = self._weights, self.scaling.weights / sigma, sigma
            for descent in self._descents:
                descent.model.replace_term(old[descent.block.span], self._weights[descent.block.span])

    def solve(self, operator: Operator, tolerance: float) -> None:
        """Until less than that is left to gain. The `operator` is last called at the `point` that it leaves."""
        if not self._descend(0, operator, tolerance) and (self.point != self.centre).any():
            self.restart(self.scaling, self._sigma)  # A step that went far wrong may have left it far off.
            self._descend(0, operator, tolerance)

    def state(self) -> State:
        own = {"centre": self.centre, "point": self.point, "updates": self._updates, "sigma": self._sigma}
        return own | {"scaling": asdict(self.scaling), "descents": [one.state() for one in self._descents]}

    @classmethod
    def restored(cls, blocks: Blocks, state: State, precision: float) -> LocalSolve:
        self = cls(blocks, state["centre"], PrivateScaling(**state["scaling"]), precision)
        self.restart(self.scaling, state["sigma"])
        self.point, self._updates = state["point"], state["updates"]
        for descent, own in zip(self._descents, state["descents"], strict=True):
            descent.restore(own)
        return self

    def _descend(self, depth: int, operator: Operator, tolerance: float) -> bool:
        """In the blocks from that one inward. Returns whether the operator is finite where it ends."""
        if depth == len(self._descents):
            self.point = np.empty(self.centre.size)
            for descent in self._descents:
                self.point[descent.block.span] = descent.trial
            self.operator = operator(self.point)
            return math.isfinite(self.operator.sum())
        descent, steps = self._descents[depth], 0
        span = descent.block.span
        while True:
            is_finite = self._descend(
                depth + 1, operator, limits.INNER_SHARE * tolerance if depth == 0 else 0
            )
            if not (is_finite or descent.search):
                return False
            gradient = self.operator[span] + self._weights[span] * (descent.trial - self.centre[span])
            rounding = self._rounding * sum(one.squared_size for one in self._descents)
            if not descent.accepts(gradient if is_finite else gradient * math.nan, rounding):
                continue
            descent.propose()
            steps += 1
            if not descent.gain > self._enough(tolerance) + rounding or steps >= limits.MOST_LOCAL_STEPS:
                descent.stay_at(descent.point)
                return True

    def _enough(self, tolerance: float) -> float:
        """While the solver knows no gain, this node's own move stands for it."""
        return tolerance if tolerance < math.inf else limits.NOISE_SHARE * self.term.move

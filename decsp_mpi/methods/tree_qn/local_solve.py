"""A node's private variables under `tree-qn`, which it solves for by itself in each round. No MPI."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from decsp_mpi.methods.node import State
from decsp_mpi.methods.tree_qn import parameters as limits
from decsp_mpi.methods.tree_qn.descent import Descent
from decsp_mpi.methods.tree_qn.multipliers import Demand, PrivateTerm
from decsp_mpi.methods.tree_qn.scaling import PrivateScaling
from decsp_mpi.variables import Block, Blocks

Operator = Callable[[np.ndarray], np.ndarray]  # of the private variables, with the shared ones held


class LocalSolve:
    """With u and v the private parts of x and y, and a `centre` c for them, it finds the saddle point of

        f_i(u, v) + |u - c_u|^2 / (2 sigma) - |v - c_v|^2 / (2 sigma)

    with their penalties. That value is a smooth function of the shared variables, and its gradient is that of
    f_i there. So to the `Solver`, all private variables are further multipliers. As there, the descent of one
    side runs inside that of the other.
    """

    def __init__(self, blocks: Blocks, centre: np.ndarray, scaling: PrivateScaling, precision: float) -> None:
        self._blocks, self._rounding = blocks, (limits.ROUNDINGS * precision) ** 2
        self.centre, self._demand = centre, Demand()
        self._passes, self._ungained = 0, 0.0
        self.restart(scaling)

    @property
    def term(self) -> PrivateTerm:
        move = self.point - self.centre
        return PrivateTerm(float(move @ (self._weights * move)), self._squared_terms(), self._ungained)

    def follow(self, demand: Demand) -> None:
        if demand.updates != self._demand.updates:
            self.centre = self.point
        factor, old, self._demand = demand.sigma / self._demand.sigma, self._weights, demand
        if factor == 1:
            return
        self._take_diagonals()
        for descent in self._descents:
            descent.model.replace_term(old[descent.block.span], self._weights[descent.block.span])
        if self.scaling.bending.any() and not self.scaling.own.any():  # Then the penalty alone bends it.
            self._descents[0].model.multiply(factor)

    def restart(self, scaling: PrivateScaling) -> None:
        """From the centre."""
        self.scaling, self.point, self.operator = scaling, self.centre, np.zeros(self.centre.size)
        self._take_diagonals()
        blocks = sorted(self._blocks.nonempty, key=lambda block: block.side != scaling.outer_side)
        self._descents = [self._new_descent(block) for block in blocks]

    def solve(self, operator: Operator) -> None:
        """As finely as the demand asks. The `operator` is last called at the `point` that it leaves."""
        tolerance, self._ungained = limits.LOCAL_SHARE * self._demand.noise, 0.0
        if not self._descend(0, operator, tolerance):
            self.restart(self.scaling)  # An earlier step that went far wrong may have left it far off.
            if not self._descend(0, operator, tolerance):
                self._ungained = math.inf

    def state(self) -> State:
        own = {"centre": self.centre, "point": self.point, "demand": list(self._demand)}
        return own | {"scaling": asdict(self.scaling), "descents": [one.state() for one in self._descents]}

    @classmethod
    def restored(cls, blocks: Blocks, state: State, precision: float) -> LocalSolve:
        self = cls(blocks, state["centre"], PrivateScaling(**state["scaling"]), precision)
        self.point, self._demand = state["point"], Demand(*state["demand"])
        self._take_diagonals()
        for descent, own in zip(self._descents, state["descents"], strict=True):
            descent.restore(own)
        return self

    def _descend(self, depth: int, operator: Operator, tolerance: float) -> bool:
        """In the blocks from that one inward. Returns whether the operator is finite where it ends."""
        if depth == len(self._descents):
            self.point = np.empty(self.centre.size)
            for descent in self._descents:
                self.point[descent.block.span] = descent.trial
            self.operator, self._passes = operator(self.point), self._passes + 1
            # A square that overflows would make every slope pass for rounding.
            return math.isfinite(self.operator @ (self.operator / self._diagonal))
        last_pass, has_failed = self._passes + limits.MOST_LOCAL_PASSES, False
        while True:
            descent = self._descents[depth]
            finer = limits.NOISE_SHARE * descent.gain if descent.gain < math.inf else 0.0
            if not self._descend(depth + 1, operator, finer):
                if not descent.search:
                    return False
                descent.accepts(np.full(descent.block.size, math.nan), 0.0)
                has_failed |= not descent.search or descent.search.length < limits.BLOCKED_STEP
                continue
            gradient = (self.operator + self._weights * (self.point - self.centre))[descent.block.span]
            rounding = self._rounding * (self._squared_terms() + self._demand.magnitude)
            if descent.accepts(gradient, rounding):
                excess = self._propose(depth, gradient, tolerance, rounding)
                if not excess or has_failed or self._passes >= last_pass:
                    self._ungained = max(self._ungained, excess)
                    self._descents[depth].stay_at(descent.point)
                    return True

    def _propose(self, depth: int, gradient: np.ndarray, tolerance: float, rounding: float) -> float:
        """The next step. Returns what is left to gain, or 0 if that is within the tolerance or the rounding.

        A model may not have seen the flattest direction, but none is flatter than the proximal term.
        """
        descent = self._descents[depth]
        descent.propose()
        if tolerance == math.inf:  # The solver knows no gain yet, so this node's own move stands for it.
            tolerance = limits.NOISE_SHARE * self.term.move
        if descent.gain > max(tolerance, rounding):
            return descent.gain
        if not (descent.model.has_learnt or self.scaling.bending[descent.block.span].any()):
            return 0.0
        most = self._gain(descent.block, gradient, self.scaling.own + self._weights)
        if most <= tolerance or descent.gain > rounding:
            return most * (most > tolerance)
        if self._gain(descent.block, gradient, self._diagonal) <= limits.LEAST_PENALIZED * rounding:
            return 0.0
        self._descents[depth] = self._new_descent(descent.block)  # Rounding has spoilt the model.
        return most

    def _gain(self, block: Block, gradient: np.ndarray, diagonal: np.ndarray) -> float:
        """Of a proximal gradient step."""
        point = self.point[block.span]
        steps, prox = block.prox.diagonal_kernel(1 / diagonal[block.span])
        prox.apply(target := point - steps * gradient, 1.0)
        return float((target - point) @ ((target - point) / steps))

    def _squared_terms(self) -> float:
        """Of a step, whose rounding they set. An entry that is still at its centre may be pinned there."""
        pull = self.operator * (self.point != self.centre)
        return float(self.point @ (self._diagonal * self.point) + pull @ (pull / self._diagonal))

    def _take_diagonals(self) -> None:
        scaling, sigma = self.scaling, self._demand.sigma
        self._weights = scaling.weights / sigma
        self._diagonal = scaling.own + self._weights + sigma * scaling.bending

    def _new_descent(self, block: Block) -> Descent:
        return Descent(block, self.point[block.span], self._diagonal[block.span], is_local=True)

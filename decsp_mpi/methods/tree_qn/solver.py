"""The iteration of `tree-qn`, without MPI: an outer descent on phi, and an inner one for its gradients."""

from __future__ import annotations

import math
from dataclasses import asdict

import numpy as np

from decsp_mpi.methods.node import State
from decsp_mpi.methods.tree_qn import parameters as limits
from decsp_mpi.methods.tree_qn.descent import Descent
from decsp_mpi.methods.tree_qn.multipliers import NO_PRIVATE, Demand, PrivateTerm, ProximalTerm
from decsp_mpi.methods.tree_qn.scaling import Scaling
from decsp_mpi.variables import Block, Blocks, Side


class Solver:
    """It names a `point`, and `accepts` takes the mean operator there. So a round is one such exchange.

    The operator is monotone, so either side can be the outer one. The comments call that x, and the inner y.
    Private variables show only in the figures of their proximal term, whose centre moves with that of y.
    The arithmetic is that of the kernels, which every processor rounds alike.
    """

    def __init__(self, blocks: Blocks, start: np.ndarray, scaling: Scaling, precision: float) -> None:
        self._blocks, self._magnitude = blocks, 0.0
        self._updates = 0  # of the centre
        self._rounding = (limits.ROUNDINGS * precision) ** 2
        self._rounds: int  # of this subproblem, like the next two
        self._steps: int
        self._next_scaling: int
        self._last_noise: float  # at the present point
        self._maximizer: np.ndarray
        self._scaling: Scaling
        self._restart(start, scaling, 1.0)

    @property
    def outer_block(self) -> Block:
        return self._outer.block

    @property
    def sigma(self) -> float:
        return self._term.sigma

    @property
    def diagonal(self) -> np.ndarray:
        """The models' first matrices. A gradient's squared length over this is in the units of a gain."""
        return self._joined(self._outer.model.diagonal, self._inner.model.diagonal if self._inner else None)

    @property
    def tolerable_noise(self) -> float:
        """In the next sum. It is infinite while nothing is known of the next gain."""
        descent = self._outer if self._outer.gain else self._descents[-1]
        gain = max(descent.gain * descent.noise_allowance, self._term.share * self._term.private_move)
        return limits.NOISE_SHARE * gain

    @property
    def demand(self) -> Demand:
        magnitude = sum(descent.squared_size for descent in self._descents)
        return Demand(self._updates, self.sigma, self.tolerable_noise, magnitude)

    @property
    def wants_scaling(self) -> bool:
        """A long subproblem may have left the place for which its scale was measured."""
        return self._rounds >= self._next_scaling

    @property
    def anchor(self) -> np.ndarray:
        """The accepted x with the centre, from which a restart begins. The maximizer may lie far off."""
        return self._joined(self._outer.point, self._term.centre)

    def accepts(self, operator: np.ndarray, noise: float, private: PrivateTerm = NO_PRIVATE) -> bool:
        """Whether the point, whose `operator` has that `noise`, is the new iterate. It names the next."""
        noise += private.ungained
        if limits.MOST_NOISE / limits.NOISE_SHARE * self.tolerable_noise < noise < self._last_noise:
            self._last_noise = noise
            return False
        private = private if math.isfinite(noise + private.move) else NO_PRIVATE
        self._rounds += limits.UNFINISHED_ROUNDS if private.ungained else 1
        self._term.private_move, self._magnitude, self._last_noise = private.move, private.magnitude, math.inf
        is_accepted = self._advance(operator, noise)
        self.point = self._joined(self._outer.trial, self._inner.trial if self._inner else None)
        return is_accepted

    def penalty_for(self, scaling: Scaling) -> float:
        """Of those that it has been through, the one that comes nearest to a new scaling."""
        return scaling.penalty_against(self._scaling, self.sigma)

    def rescale(self, scaling: Scaling, private_differs: bool = False) -> bool:
        """Whether it starts anew: if the scale has changed, or a raised penalty makes the subproblem drag."""
        if private_differs or scaling.differs_from(self._scaling, self.penalty_for(scaling)):
            self._restart(self.anchor, scaling, 1.0)
        elif self._rounds >= limits.DRAGGING_SUBPROBLEM and self._term.sigma > 1:
            self._restart(self.anchor, scaling, self._term.sigma / limits.PENALTY_CUT)
        else:
            self._next_scaling = max(self._next_scaling, 2 * self._rounds)
            return False
        return True

    def state(self) -> State:
        counts = {"rounds": self._rounds, "steps": self._steps, "next_scaling": self._next_scaling}
        counts |= {"updates": self._updates}
        parts = {"scaling": asdict(self._scaling), "term": asdict(self._term), "noise": self._last_noise}
        descents = [descent.state() for descent in self._descents]
        return counts | parts | {"point": self.point, "maximizer": self._maximizer, "descents": descents}

    @classmethod
    def restored(cls, blocks: Blocks, state: State, precision: float) -> Solver:
        self = cls(blocks, state["point"], Scaling(**state["scaling"]), precision)
        self._rounds, self._steps, self._next_scaling = state["rounds"], state["steps"], state["next_scaling"]
        self._term, self._maximizer = ProximalTerm(**state["term"]), state["maximizer"]
        self._last_noise, self._updates = state["noise"], state["updates"]
        for descent, own in zip(self._descents, state["descents"], strict=True):
            descent.restore(own)
        return self

    def _advance(self, operator: np.ndarray, noise: float) -> bool:
        outer, inner = self._outer, self._inner
        rounding = self._rounding * (sum(one.squared_size for one in self._descents) + self._magnitude)
        least_gain, noise = limits.LEAST_SIGNAL * noise, noise + rounding
        if not math.isfinite(noise):
            unusable = np.full(operator.size, math.nan)
            if inner and inner.search:
                return inner.accepts(unusable[inner.block.span], 0.0)
            return self._outer_accepts(unusable, 0.0) if outer.search else False
        if inner:
            if not inner.accepts(operator[inner.block.span] + self._term.gradient(inner.trial), noise):
                return False
            inner.propose()
            if self._inner_goes_on(least_gain + rounding):
                return False
        if not self._outer_accepts(operator, noise):
            return False
        outer.propose()
        self._steps += 1
        y = inner.point if inner else self._maximizer
        if outer.gain < least_gain and not self._term.is_due(y, least_gain):
            for descent in self._descents:
                descent.stay_at(descent.point)
        elif inner or self._scaling.has_private:
            self._maximizer = y
            if self._inner_goes_on(least_gain + rounding):
                outer.stay_at(outer.point)
            elif (self._steps > 1 and self._term.is_due(y, outer.gain)) or outer.gain <= rounding:
                self._update_multipliers(operator, noise)
            elif inner:
                inner.stay_at(inner.trial)
        return True

    def _inner_goes_on(self, least_gain: float) -> bool:
        enough = limits.INNER_SHARE * self._outer.gain
        return bool(self._inner and self._inner.gain > max(enough if enough < math.inf else 0.0, least_gain))

    def _outer_accepts(self, operator: np.ndarray, noise: float) -> bool:
        is_accepted = self._outer.accepts(
            operator[self._outer.block.span], noise, self._inner.gain if self._inner else 0
        )
        if self._inner and not is_accepted:
            self._inner.stay_at(self._maximizer)
        return is_accepted

    def _update_multipliers(self, operator: np.ndarray, noise: float) -> None:
        inner, weights = self._inner, self._term.weights
        unresolved = sum(one.model.unresolved_gain(one.trial) for one in self._descents) + self._magnitude
        if (factor := self._term.update(self._maximizer, self._rounds, self._rounding * unresolved)) != 1:
            if inner:
                inner.model.replace_term(weights, self._term.weights)
            if self._scaling.is_linear:  # Then all of phi's curvature is the penalty's.
                self._outer.model.multiply(factor)
        self._begin_subproblem()
        self._updates += 1
        for descent in self._descents:
            descent.stay_at(descent.point)
        if inner and not self._scaling.has_private:  # The gradient in y still holds, which saves a round.
            inner.accepts(operator[inner.block.span], noise)
            inner.propose()

    def _restart(self, point: np.ndarray, scaling: Scaling, sigma: float) -> None:
        outer, inner = self._blocks[scaling.outer_side], self._blocks[1 - scaling.outer_side]
        x, y = point[outer.span].copy(), point[inner.span].copy()
        diagonal = scaling.diagonal(sigma)
        self._outer = Descent(outer, x, diagonal[outer.span])
        self._inner = Descent(inner, y, diagonal[inner.span]) if inner.size else None
        self._descents = [self._outer, *([self._inner] if self._inner else [])]
        self._term, self._maximizer = ProximalTerm(y, scaling.weights / sigma, sigma), y
        self._scaling, self.point, self._last_noise = scaling, self._joined(x, y), math.inf
        self._begin_subproblem()

    def _begin_subproblem(self) -> None:
        self._rounds, self._steps, self._next_scaling = 0, 0, limits.CHEAP_SUBPROBLEM

    def _joined(self, x: np.ndarray, y: np.ndarray | None) -> np.ndarray:
        """In the order of z."""
        if y is None or not y.size:
            return x
        return np.concatenate([x, y] if self._outer.block.side is Side.X else [y, x])

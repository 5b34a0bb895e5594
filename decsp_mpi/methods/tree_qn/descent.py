"""Proximal L-BFGS for one block. It names a trial point and is told the gradient there, once a round."""

from __future__ import annotations

import math
from dataclasses import asdict

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.methods.node import State
from decsp_mpi.methods.tree_qn import parameters as limits
from decsp_mpi.methods.tree_qn.line_search import LineSearch
from decsp_mpi.methods.tree_qn.model import Model, Step
from decsp_mpi.variables import Block


class Descent:
    """`point` is the last accepted one. During a `search`, `trial` lies on the step from there."""

    def __init__(self, block: Block, point: np.ndarray, diagonal: np.ndarray, is_local: bool = False) -> None:
        self.block, self.model, self._kernels = block, Model(block, diagonal, is_local), kernels.load()
        self._gradient, self._noise, self._doubt = np.zeros(block.size), 0.0, 0.0
        self._step = Step(point, self._gradient, self._gradient, math.inf)
        self._null_steps = 0
        self.stay_at(point)

    @property
    def gain(self) -> float:
        """Of the last step that was proposed, or of the part of it that is now in question."""
        return self._step.gain * (self.search.stride if self.search else 1.0)

    @property
    def squared_size(self) -> float:
        """Of the trial point, in a gain's units."""
        return self._kernels.squared_norm(self.trial, self.model.diagonal)

    @property
    def noise_allowance(self) -> float:
        """At most 1. A step along a very flat direction magnifies the noise there, so less will do."""
        step = self._step
        length = self._kernels.squared_norm(step.move, self.model.diagonal) if self.search else 0.0
        return min(limits.MOST_MAGNIFIED * step.move.size * step.gain / length, 1.0) if length else 1.0

    def stay_at(self, point: np.ndarray) -> None:
        """The function changes, so the next gradient is one for this point, and teaches the model nothing."""
        self.point = self.trial = point
        self.search: LineSearch | None = None

    def accepts(self, gradient: np.ndarray, noise: float, bias: float = 0.0) -> bool:
        """Whether `trial` has become the point. If not, there is a new one.

        The `bias` is a further squared error of the gradient, in the direction of its own greatest curvature.
        """
        if self.search and not self._ends_search(self.search, gradient - self._gradient, noise + self._noise):
            return False
        self._gradient, self._noise, self._doubt = gradient, noise, noise + bias
        self.stay_at(self.trial)
        return True

    def propose(self) -> None:
        """Begin a search from the point, unless no step descends."""
        self._step = step = self.model.step(self.point, self._gradient)
        if 0 < step.gain < math.inf:
            self.trial, self.search = step.target, LineSearch()
        else:
            self._step = step._replace(gain=0.0)
            self.model.forget()

    def _ends_search(self, search: LineSearch, change: np.ndarray, noise: float) -> bool:
        step, length, arithmetic = self._step, search.length, self._kernels
        slope = arithmetic.inner(change, step.move) / step.gain - 1
        # Noise has no favoured direction, so only one part in `size` of it lies along the step.
        error = 2 * math.sqrt(noise * arithmetic.squared_norm(step.move, self.model.diagonal) / change.size)
        is_accepted = search.accepts(slope, error / step.gain)
        if is_accepted:
            self._null_steps = 0
        elif (
            search.trials == 1
            and slope < limits.NULL_STEP_SLOPE
            and self._null_steps < limits.MOST_NULL_STEPS
        ):
            self._take_null_step(change, noise)
            return False
        if not is_accepted and self.gain > self._doubt and search.trials < limits.MOST_TRIALS:
            self.trial = self.point + search.length * step.move
            return False
        pair = (step.move, step.image) if length == 1 else (length * step.move, length * step.image)
        self.model.learn(pair[0], change, pair[1], noise)
        if is_accepted or slope < 0:
            return True
        # So short a step may not descend at all, since the first slope is in doubt. That is measured again.
        self._step = step._replace(gain=self.gain)
        self.stay_at(self.point)
        return False

    def _take_null_step(self, change: np.ndarray, noise: float) -> None:
        """The model learns from the overshoot, and proposes again from the same point (Lemaréchal 1975).

        That mends the direction too, where a shorter trial would only mend the length.
        """
        self.model.learn(self._step.move, change, self._step.image, noise)
        self._null_steps += 1
        self.stay_at(self.point)
        self.propose()

    def state(self) -> State:
        vectors = {"point": self.point, "trial": self.trial, "gradient": self._gradient}
        search = self.search and asdict(self.search)
        rest = {"errors": [self._noise, self._doubt], "step": list(self._step), "search": search}
        return vectors | rest | {"null_steps": self._null_steps, "model": self.model.state()}

    def restore(self, state: State) -> None:
        self.point, self.trial, self._gradient = state["point"], state["trial"], state["gradient"]
        (self._noise, self._doubt), self._step = state["errors"], Step(*state["step"])
        self.search = state["search"] and LineSearch(**state["search"])
        self._null_steps = state["null_steps"]
        self.model.restore(state["model"])

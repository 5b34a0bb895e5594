"""What a method may offer to the control layer, which knows it only through this."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from decsp_mpi.methods.gossip.frame import Frame
from decsp_mpi.methods.gossip.steps import Steps
from decsp_mpi.problems.base import Mean


class Steerable(Protocol):
    """A method that can tell how much it still moves, and can go on with smaller steps."""

    @property
    def converges_linearly(self) -> bool: ...

    def time_scale(self) -> float:
        """About how many rounds shrink the error by a factor of e."""

    def take_activity(self) -> tuple[np.ndarray, np.ndarray]:
        """For x and y: a sum of squares since the last call that is zero only at a fixed point, and the
        squared size of the state, which sets the level of rounding."""

    def activity_lag(self, rounds: float, age: int) -> float:
        """How many rounds' moves the activity holds, `rounds` into an attempt that is `age` rounds old."""

    def shrink_steps(self, factor: float) -> None: ...

    def review(self, mean: Mean) -> None:
        """A chance to decide something with all the nodes. It comes ever more rarely."""


class Adaptable(Steerable, Protocol):
    """A method that can run in a metric, with momentum, and from a new point. `--steps auto` needs that."""

    @property
    def coordinates(self) -> Frame:
        """Its metrics, and the average of its iterates under optimistic steps."""

    @property
    def is_noisy(self) -> bool:
        """Whether its gradients would now be noisy even at the answer."""

    def set_steps(self, steps: Steps, mean: Callable[[], np.ndarray] | None) -> None:
        """For the node's present curvature and probabilities.

        Where a prox acts, `mean()` gives the nodes' mean operator. All nodes must call it, or none.
        """

    def restart(self, point: np.ndarray, own: np.ndarray, mean: np.ndarray, multiplier: np.ndarray) -> None:
        """From a common point, where this node's operator is `own`. The multipliers are near mean - own,
        and sum to zero."""

    def last_change(self) -> np.ndarray:
        """What the last message was to carry, in the metric's coordinates."""

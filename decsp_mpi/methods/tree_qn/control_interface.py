"""What `tree-qn` offers to the control layer, which knows it only through this."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np


class PrivatePart(NamedTuple):
    """This node's private variables and its operator in them. Ask the root for the `squares`."""

    point: np.ndarray
    operator: np.ndarray
    squares: Sequence[float] = (0.0, 0.0)  # the nodes' mean of `Summing.measure_private`, to a few percent


class Sum(NamedTuple):
    """The shared variables without a y that is fixed, and what a round has found there.

    Ask the root for the mean and its noise.
    """

    point: np.ndarray
    own: np.ndarray  # this node's operator
    mean: np.ndarray
    noise: float  # the squared error of the mean, in the units of the `curvatures`
    private: PrivatePart | None = None


class Summing(Protocol):
    """A method whose rounds give the mean operator at its iterate, so that a reading needs no pass."""

    latest: Sum
    curvatures: np.ndarray  # the diagonal of a metric in which the Jacobian's rows have lengths near 1
    private_curvatures: np.ndarray
    scaled_at: np.ndarray  # the z at which those were measured
    # Every node calls this in each round, for the squared residual and size of its private variables.
    measure_private: Callable[[PrivatePart], Sequence[float]]
    # The root calls this in each round. If the run may end at that point, it becomes the iterate.
    review: Callable[[Sum], bool]
    is_under_review: bool  # whether that has just happened
    needs_control: bool  # whether that has, or the scale or the tree has changed

    @property
    def next_point(self) -> np.ndarray:
        """At which the next round takes the operator."""

    @property
    def is_cut_off(self) -> bool:
        """Whether failing links have split the network for good."""

    def rescale(self) -> None:
        """Measure the curvatures at the iterate. All nodes must call it."""

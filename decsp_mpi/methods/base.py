"""What a method is: some state, and a step."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from decsp_mpi.methods.node import Node, State

if TYPE_CHECKING:
    from decsp_mpi.methods.gossip.control_interface import Adaptable, Steerable
    from decsp_mpi.methods.tree_qn.control_interface import Summing

NO_ROUND = "a method's step must take at least one round: see Node.link"


class Method:
    """Subclass this: set up the state in `__init__`, and advance it in `step`.

    `z` is this node's iterate (x, y), which the run monitors and returns. A checkpoint holds every attribute
    that is an array or a number, or those that `state_names` lists; override `state` and `restore` for more.
    """

    name: ClassVar[str] = "custom"
    default_bits: ClassVar[float | str] = "none"
    default_rounds: ClassVar[int] = 100_000
    default_tol: ClassVar[float] = 1e-10
    default_parameters: ClassVar[Mapping[str, float | None]] = {}  # what `--set NAME=VALUE` may change
    tunables: ClassVar[tuple[str, ...]] = ("step",)  # which of step, gamma, alpha, ref_prob, ... it obeys
    search_space: ClassVar[Iterable[str] | Mapping[str, Any] | None] = None  # what a study varies
    takes_streams: ClassVar[bool] = False
    takes_penalties: ClassVar[bool] = True  # False where the prox must be a projection
    takes_private: ClassVar[bool] = False  # whether it keeps private variables out of its messages
    can_adapt: ClassVar[bool] = False  # whether it offers `as_adaptable` under `--steps auto`
    trains_nonconvex: ClassVar[bool] = False  # whether it has steps for the rule `nonconvex`
    sums_along_tree: ClassVar[bool] = False  # whether it offers `as_summing`, and so chooses its own steps
    state_names: ClassVar[tuple[str, ...] | None] = None  # the attributes that a step changes, beside z

    rounds_per_step = 1  # the most that the next step takes, so that a run can keep within `rounds`
    needs_control = False  # whether the control must see the last step. Not part of the public interface.

    def __init__(self, node: Node) -> None:
        self.node = node
        self.z = node.start.copy()

    def step(self) -> None:
        """One iteration. Every node must take the same number of rounds in it, and at least one."""
        raise NotImplementedError

    def describe(self) -> dict[str, float]:
        """The step sizes and such, for the header and the result."""
        return {}

    def compression_error(self) -> float:
        """The squared error that compression made in this node's last message."""
        return 0.0

    def published_time_scale(self) -> float:
        """The rounds that divide the error by e, or NaN. Not part of the public interface."""
        return math.nan

    def follow_curvature(self) -> None:
        """Under the rule `nonconvex`, the node's has changed. Not part of the public interface."""

    def as_steerable(self) -> Steerable | None:
        """What it offers to the control layer beyond `z`. Not part of the public interface."""
        return None

    def as_adaptable(self) -> Adaptable | None:
        """Likewise, in a run whose steps follow it."""
        return None

    def as_summing(self) -> Summing | None:
        """Likewise, if its rounds give every node the mean operator."""
        return None

    def state(self) -> State:
        """Copies of all that a checkpoint must hold, as a dict of arrays."""
        if self.state_names is not None:
            return {name: np.copy(getattr(self, name)) for name in ("z", *self.state_names)}
        kinds = (np.ndarray, np.number, np.bool_, int, float)
        return {name: np.copy(value) for name, value in vars(self).items() if isinstance(value, kinds)}

    def restore(self, state: State) -> None:
        """Go back to what `state` returned."""
        for name, value in state.items():
            setattr(self, name, value.copy() if value.ndim else value.item())

"""The one interface of everything that the nodes decide together between rounds."""

from __future__ import annotations

import sys
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from decsp_mpi.methods.node import State

NEVER = sys.maxsize
HAND_OVER = "hand-over"  # the one reason to stop that does not end the run


class Stop(NamedTuple):
    reason: str
    message: str
    point: np.ndarray | None = None  # from which `tree-qn` is to go on, if the reason is HAND_OVER


@dataclass
class Memory:
    """All that a part remembers, and so all that a checkpoint holds of it. Fields are as in a `State`."""

    next_round: int = NEVER  # at which the part is due


class ControlPart:
    """Every rank holds each part, and calls it at the same rounds. So it must decide alike on all ranks."""

    name: ClassVar[str]  # its key in a checkpoint
    memory: Memory

    def is_due(self, now: int) -> bool:
        return self.memory.next_round <= now

    def act(self) -> Stop | None:
        """Called when it is due. It must move `memory.next_round` on. It may end the run."""
        raise NotImplementedError

    def conclude(self, stop: Stop) -> Stop:
        """The last word on a run that is about to give a result, which may be a checkpoint."""
        return stop

    def summary_figures(self) -> dict[str, Any]:
        return {}

    def state(self) -> State:
        return deepcopy(vars(self.memory))

    def restore(self, state: State) -> None:
        self.memory = type(self.memory)(**deepcopy(state))

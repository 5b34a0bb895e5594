"""What the baselines have in common."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node
from decsp_mpi.options import as_pair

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
        self.s = as_pair(node.settings.step or self.published_step())
        self.eta = node.problem.by_coordinate(self.s)

    def published_step(self) -> float:
        raise NotImplementedError

    def draw_operator(self, full: bool) -> Operator:
        """F_i if `full`, or else the operator of a fresh batch."""
        return partial(self.node.gradient, batch=None if full else self.node.draw_batch())

    def describe(self) -> dict[str, float]:
        return {"s_x": self.s[0], "s_y": self.s[1]}

"""What the nodes' private variables add to the readings of `tree-qn`. Only lengths and products travel."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.error_estimate import squared_lengths
from decsp_mpi.control.summed.units import DiagonalUnits
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.methods.node import Node
from decsp_mpi.methods.tree_qn.control_interface import PrivatePart


class Change(NamedTuple):
    """Since the last milestone. Lengths are root mean squares over the nodes, and products are means."""

    move: float = 0.0
    size_then: float = 0.0
    turn: float = 0.0  # of the operator
    distance: float = 0.0  # from the origin, and not in the units
    bend: float = 0.0  # the move times the turn
    inward: float = 0.0  # the move times the residual


class PrivateReadings:
    """Every rank makes each call but `squares`, and the root gets the figures.

    `kept` has this node's point and operator at each of the root's milestones.
    """

    def __init__(self, node: Node, curvatures: np.ndarray, kept: list[Any]) -> None:
        self._sharing, self.kept = node.sharing, kept
        self.units = DiagonalUnits(node.blocks.private, curvatures)

    def squares(self, part: PrivatePart) -> list[float]:
        """Of this node's residual and size."""
        return [self.units.residual(part.point, part.operator) ** 2, self.units.size(part.point) ** 2]

    def measured(self, part: PrivatePart) -> PrivatePart:
        """With exact squares."""
        return part._replace(squares=self._sharing.private_mean(self.squares(part)).tolist())

    def distance(self, part: PrivatePart, other: np.ndarray) -> float:
        return math.sqrt(self._sharing.private_mean(self.units.size(part.point - other) ** 2))

    def change(self, part: PrivatePart) -> Change:
        units, (point, operator, _) = self.units, part
        then, operator_then = self.kept[-1] if self.kept else (point, operator)
        move, turn = point - then, operator - operator_then
        lengths = units.size(move), units.size(then), norm(units.of_gradient(turn)), norm(point)
        own = [*np.square(lengths), move @ turn, move @ units.mapping(point, operator)]
        *squares, bend, inward = self._sharing.private_mean(own).tolist()
        return Change(*map(math.sqrt, squares), bend, inward)  # type: ignore[call-arg]

    def keep(self, part: PrivatePart) -> None:
        self.kept[:] = [*self.kept[1 - limits.KEPT_MILESTONES :], [part.point, part.operator]]

    def largest(self, part: PrivatePart) -> np.ndarray:
        """The largest entry of x and of y, now and at the last milestone."""
        then = self.kept[-1][0] if self.kept else part.point
        return self._sharing.max([self.units.largest(part.point), self.units.largest(then)])

    def kept_residuals(self) -> list[float]:
        return np.sqrt(
            self._sharing.private_mean([self.units.residual(*one) ** 2 for one in self.kept])
        ).tolist()

    def lengths_since_milestones(self, part: PrivatePart) -> np.ndarray:
        """The `squared_lengths` of the point, and then those of its move since each milestone."""
        vectors = [part.point, *(part.point - then for then, _ in self.kept)]
        return self._sharing.private_mean([squared_lengths(self.units, vector) for vector in vectors])

"""A reading from what the last round has found. The root measures, and a few numbers travel."""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np

from decsp_mpi.control import parameters as limits
from decsp_mpi.control.error_estimate import Distance, relative_error, squared_lengths
from decsp_mpi.control.part import ControlPart, Memory
from decsp_mpi.control.statistics import Observation, Sample, Statistics
from decsp_mpi.control.summed.milestones import Milestones
from decsp_mpi.control.summed.private import Change, PrivateReadings
from decsp_mpi.control.summed.units import DiagonalUnits
from decsp_mpi.control.termination import Course, has_settled
from decsp_mpi.curvature.krylov import norm
from decsp_mpi.kernels.interface import evaluate
from decsp_mpi.methods.node import Node, State
from decsp_mpi.methods.tree_qn.control_interface import PrivatePart, Sum, Summing
from decsp_mpi.network.messages import tree_sum

_REPLY = struct.Struct("<3d2f?QfBB??")  # three lengths, the least slope, the alignment, a flag, the `Course`


@dataclass
class _Seen(Memory):
    milestones: Any = field(default_factory=Milestones)
    forces: float = 0.0  # at the last reading
    private_milestones: list[Any] = field(default_factory=list)


class RoundEvaluator(ControlPart):
    """The root looks for a milestone in each round. With private variables that takes sums over the nodes,
    so it waits for a row of the trace."""

    name = "rounds"
    memory: _Seen

    def __init__(self, node: Node, method: Summing, z: np.ndarray, reference: np.ndarray | None) -> None:
        self._node, self._method, self._world, self._z = node, method, node.world, z
        self.reference, self.memory, self.course = reference, _Seen(), Course()
        self.samples = 0  # Its one pass, at the origin, counts among the probes.
        self.units: DiagonalUnits
        self._private: PrivateReadings | None = None
        self._known_slope, self._ownership = 0.0, node.blocks.ownership
        self.failed_at: np.ndarray | None = None
        if not node.is_resumed:
            self._take_units()

    def has_fresh_units(self) -> bool:
        """Whether they were measured near the iterate, or moduli make that needless. Only the root knows."""
        latest, then, ownership = self._method.latest, self._method.scaled_at, self._ownership
        private = (
            self._private.distance(latest.private, then[ownership.private])
            if self._private and latest.private
            else 0.0
        )
        if self._known_slope or not self._world.is_root:
            return True
        moved = math.hypot(self.units.size(latest.point - then[ownership.shared]), private)
        return moved <= limits.LONG_MOVE * self._size(latest)

    def follow_scaling(self) -> None:
        """The method may have measured it again."""
        if (old := self.units).curvatures is not self._method.curvatures:
            self._take_units()
            self.memory.milestones.convert(
                old, self.units, self._private.kept_residuals() if self._private else repeat(0.0)
            )

    def follow(self, found: Sum, tol: float, least_size: float) -> Statistics | None:
        """The root calls this in each round. It gets statistics if the point may be within the tolerance."""
        units, memory = self.units, self.memory
        residual, size = self._lengths(found)
        if not self._private:
            memory.milestones.note(self._node.exchange.rounds, found, residual, units, Change())
        # Most points are far from it. And any residual is small beside a step that has gone far astray.
        if not residual <= tol * max(size, least_size, memory.forces):
            return None
        if size > 2 * max(self._size(self._method.latest), least_size):
            return None
        return self._statistics(residual, size, memory.forces, self._least_slope(residual, size))

    def counts(self) -> tuple[dict[str, float], Statistics | None]:
        """For a row of the trace that is no reading. Only the root gets them, so no node waits."""
        self._world.meter.purpose = "monitor"
        with np.errstate(all="ignore"):
            latest = self._noted_latest()
        sums = self._sums(latest, self._z)
        if not self._world.is_root:
            return sums, None
        return sums, self._statistics(*self._lengths(latest), self.memory.forces, 1.0)

    def read(self) -> Observation:
        with np.errstate(all="ignore"):
            found = self._observation(self._noted_latest(), self._z)
        self.memory.forces = found.stats.forces
        return found

    def observe(self, z: np.ndarray) -> Observation:
        """Of another point than the iterate. That takes a pass, and a sum."""
        node, operator = self._node, self._node.fixed_operator("monitor")
        with np.errstate(all="ignore"):
            own = evaluate(operator, point := node.blocks.project(z))
            node.probe_samples += operator.samples
            z, own, shared, private = (
                point[: node.blocks.size],
                own[: node.blocks.size],
                self._ownership.shared,
                self._ownership.private,
            )
            mean = tree_sum.total(self._world, own[shared]) / self._world.size
            part = self._private.measured(PrivatePart(z[private], own[private])) if self._private else None
            found = self._observation(Sum(z[shared], own[shared], mean, 0.0, part), point)
        # The sum has travelled in single precision.
        return found._replace(
            stats=found.stats._replace(noise=limits.SINGLE_PRECISION_TOL * found.stats.forces)
        )

    def pinned(self, average: np.ndarray, found: Observation | None) -> np.ndarray:
        average[:] = self._z  # The mean of equal numbers may round.
        return average

    def estimated_error(self, found: Observation, least_size: float) -> Distance:
        """The largest that the milestones and the next step suggest. Every rank takes part."""
        with np.errstate(all="ignore"):
            is_fresh, error = self.has_fresh_units(), self._error(found.stats, least_size)
        error = error if is_fresh else 1.0
        return Distance(float(self._world.broadcast(np.array([error], np.float32))[0]))

    def state(self) -> State:
        return super().state() | {"milestones": dict(vars(self.memory.milestones))}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._take_units()
        self.memory.milestones = Milestones(**self.memory.milestones)

    def _take_units(self) -> None:
        node, curvatures = self._node, self._method.curvatures
        self.units = DiagonalUnits(node.blocks.shared, curvatures)
        if self._ownership.has_private:
            self._private = PrivateReadings(
                node, self._method.private_curvatures, self.memory.private_milestones
            )
            self._method.measure_private = self._private.squares
        else:
            self._known_slope = min(
                node.moduli[block.side] / curvatures[block.span].max() for block in node.blocks.nonempty
            )

    def _noted_latest(self) -> Sum:
        """The iterate, with the exact lengths of any private variables."""
        latest, readings, world = self._method.latest, self._private, self._world
        if not (readings and latest.private):
            return latest
        part = readings.measured(latest.private)
        latest, change, now = latest._replace(private=part), readings.change(part), self._node.exchange.rounds
        is_new = world.is_root and self.memory.milestones.note(
            now, latest, self._lengths(latest)[0], self.units, change
        )
        if world.broadcast(np.array([is_new]))[0]:
            readings.keep(part)
        return latest

    def _error(self, stats: Statistics, least_size: float) -> float:
        units, (point, *_, part), readings = self.units, self._method.latest, self._private
        private = iter(readings.lengths_since_milestones(part)) if readings and part else repeat(0.0)
        if not self._world.is_root:
            return 0.0
        of_point = squared_lengths(units, point) + next(private)
        ways = [
            limits.SECANT_MARGIN**2 * way
            for way in self.memory.milestones.ways_left(point, stats.residual, units, private)
        ]
        # A local solve settles the steep directions at once, so one secant need not have seen a flat one.
        has_secants = len(ways) > bool(readings)
        slack = stats.noise + (stats.residual if has_secants else stats.residual / stats.slope)
        ways.append(squared_lengths(units, self._method.next_point - point))
        return max(relative_error(of_point, way, slack, least_size, self._node.blocks.size) for way in ways)

    def _observation(self, found: Sum, z: np.ndarray) -> Observation:
        world, units, milestones = self._world, self.units, self.memory.milestones
        sums = self._sums(found, z, forces=units.residual(found.point, found.own) ** 2)
        is_blocked = self._is_blocked(found)
        largest = self._private.largest(found.private) if self._private and found.private else 0.0
        reply = np.empty(_REPLY.size, np.uint8)
        if world.is_root:
            (residual, size), course = self._lengths(found), milestones.course(found.point, units, largest)
            lengths = residual, size, math.sqrt(sums["forces"] / world.size)
            growth, drifts = min(course.growth, 1e30), min(course.drifts, 255)
            course = course._replace(growth=growth, drifts=drifts, is_blocked=is_blocked)
            is_blurred = residual <= limits.BLURRED_RESIDUAL * math.sqrt(found.noise)
            figures = *lengths, self._least_slope(residual, size), milestones.alignment, is_blurred, *course
            _REPLY.pack_into(reply.data, 0, *figures)
        shared = _REPLY.unpack(world.broadcast(reply).data)
        self.course, sample = Course(*shared[6:]), Sample(z.copy(), found.own, np.zeros(0))
        return Observation(sample, self._statistics(*shared[:5]), sums, shared[5])

    def _is_blocked(self, found: Sum) -> bool:
        """Whether, since the last reading, some gradient has failed right beside the point."""
        operator, size, is_beside = self._node.operator, self.units.size, False
        if (failed_at := operator.failed_at) is not None:
            self.failed_at, operator.failed_at = failed_at, None
            away, own = (
                size(failed_at[self._ownership.shared][: found.point.size] - found.point),
                size(found.point),
            )
            if self._private and found.private:
                size, point = self._private.units.size, found.private.point
                away, own = away + size(failed_at[self._ownership.private] - point), own + size(point)
            is_beside = away <= limits.BLOCKED_WITHIN * own
        return self._world.any(is_beside)

    def _sums(self, found: Sum, z: np.ndarray, **more: float) -> dict[str, float]:
        """For the trace. All nodes stand at the same point."""
        node, world = self._node, self._world
        sent = {"bytes": node.exchange.bytes_sent, **world.meter.byte_counts()}
        own = {"gradients": node.operator.samples, **sent, **more}
        if self.reference is not None and self._private:
            own["private"] = norm((z - self.reference)[self._ownership.private]) ** 2
        sums = dict(zip(own, world.reduce(list(own.values())).tolist(), strict=True))
        distance = sums.pop("private", 0.0)
        if self.reference is not None:
            distance += world.size * norm((z - self.reference)[self._ownership.shared]) ** 2
        return sums | {"consensus": 0.0, "compression_error": found.noise, "distance": distance}

    def _lengths(self, found: Sum) -> tuple[float, float]:
        """Of the residual, with what the sum's error may hide, and of the point."""
        private = math.sqrt(found.private.squares[0]) if found.private else 0.0
        return math.hypot(self.units.residual(found.point, found.mean), private) + math.sqrt(
            found.noise
        ), self._size(found)

    def _size(self, found: Sum) -> float:
        return math.hypot(
            self.units.size(found.point), math.sqrt(found.private.squares[1]) if found.private else 0.0
        )

    def _least_slope(self, residual: float, size: float) -> float:
        """Of the residual on the way to the answer, as far as it must be allowed for.

        What is left of the residual may lie along the flattest direction, which no step has shown yet. Once
        it is down to rounding, none ever will.
        """
        precision, now = self._node.precision, self._node.exchange.rounds
        is_rounding = residual <= limits.ROUNDING_MARGIN * precision * (size + self.memory.forces)
        relative = residual / (size or 1e-300)
        if is_rounding or has_settled(now, self.memory.milestones.round, relative, precision):
            return 1.0
        return max(self._known_slope, limits.FLATTEST_SLOPE)

    def _statistics(
        self, residual: float, size: float, forces: float, slope: float, alignment: float = math.nan
    ) -> Statistics:
        noise = self._node.precision * (size + forces)
        return Statistics(residual, 0.0, size, forces, noise, slope=slope, alignment=alignment)

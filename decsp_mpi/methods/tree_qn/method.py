"""`tree-qn` on MPI: in each round, one sum of the nodes' operators feeds the solver that every node runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.kernels.interface import NO_PAUSE
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node, State
from decsp_mpi.methods.tree_qn.control_interface import PrivatePart, Sum, Summing
from decsp_mpi.methods.tree_qn.gradient_sum import (
    ACCEPT,
    JUDGE,
    LOST,
    PARTED,
    PAUSE,
    RESCALE,
    Figures,
    GradientSum,
)
from decsp_mpi.methods.tree_qn.local_solve import LocalSolve
from decsp_mpi.methods.tree_qn.model import pairs_for
from decsp_mpi.methods.tree_qn.multipliers import NO_PRIVATE, Demand, PrivateTerm
from decsp_mpi.methods.tree_qn.scaling import PrivateScaling, Scaling, measure_scaling
from decsp_mpi.methods.tree_qn.solver import Solver
from decsp_mpi.network.graphs.link_failures import LinkFailures
from decsp_mpi.network.messages import tree_sum
from decsp_mpi.network.messages.tree_link import TreeLink

_TERM, _SQUARES = len(NO_PRIVATE), 2  # the private variables' figures for the solver, and for the control


class TreeQN(Method):
    """Proximal L-BFGS inside the method of multipliers, on a compressed sum along a spanning tree.

    Every node takes the same step from the same bits. Whatever leads to other messages is the root's
    decision, which rides down the tree, so no rank waits for a message that another will not send. Should
    two nodes' steps differ, because the user's prox rounds otherwise on one, the root leads from then on.
    """

    name = "tree-qn"
    default_bits = "auto"
    tunables = ("link_failures",)
    sums_along_tree = True
    takes_private = True

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        settings, self._is_root, self._kernels = node.settings, node.world.is_root, kernels.load()
        failures = LinkFailures(settings.link_failures, settings.seed, node.rank, node.graph.peers)
        self._link = TreeLink(
            node.exchange, node.blocks.shared.size, failures if settings.link_failures else None
        )
        down = _TERM * node.blocks.ownership.has_private  # The control's figures go only up.
        self._sum = GradientSum(node, self._link, Figures(down and down + _SQUARES, down, node.world.size))
        self.review: Callable[[Sum], bool] = lambda _: False
        self.measure_private: Callable[[PrivatePart], Sequence[float]] = lambda part: part.squares
        self.is_under_review, self._size, self._ownership = False, node.blocks.size, node.blocks.ownership
        self._local: LocalSolve | None = None
        # Unlike the solver's vectors, these have a fixed y.
        self._trial, self._own = np.zeros((2, self.z.size))
        if not node.is_resumed:
            with np.errstate(all="ignore"):
                self._begin()
        self._link.in_rounds = True

    def step(self) -> None:
        meter = self.node.exchange.meter
        news = self._exchange(self._own_operator(), PAUSE * (meter.pause_round != NO_PAUSE))
        self._link.end_round()
        if news & LOST:
            return self._reroute()
        if news & PAUSE:
            meter.pause_round = meter.rounds
        if news & PARTED:
            self._follow_root()
        elif news & RESCALE:
            self._rescale_at(
                self._ownership.joined(self._solver.anchor, self._local.centre if self._local else 0.0)
            )

    def rescale(self) -> None:
        with np.errstate(all="ignore"):
            self._rescale_at(self.z[: self._size].copy())

    @property
    def next_point(self) -> np.ndarray:
        return self._solver.point

    @property
    def is_cut_off(self) -> bool:
        return self._link.is_cut

    def as_summing(self) -> Summing:
        return self

    def compression_error(self) -> float:
        return self.latest.noise if self._is_root else 0.0

    def describe(self) -> dict[str, Any]:
        blocks = self.node.blocks.shared
        figures: dict[str, Any] = {f"pairs_{block.name}": pairs_for(block.size) for block in blocks.nonempty}
        if len(blocks.nonempty) > 1 or self._local:
            figures |= {"outer": self._solver.outer_block.name, "sigma": self._solver.sigma}
        return figures | {"depth": self.node.world.depth, "root_leads": self._sum.leads}

    def state(self) -> State:
        """Only the root's solver is kept. Each node's point shows whether it has just parted from that."""
        (*latest, private), ownership = self.latest, self._ownership
        shared = {"solver": self._solver.state(), "curvatures": self.curvatures}
        shared["scaled_at"] = self.scaled_at[ownership.shared]
        own: State = {"point": self._solver.point, "shared": shared if self._is_root else None}
        own["latest"] = [np.array(part) for part in latest]
        if self._local and private:
            own["private"] = {
                "solve": self._local.state(),
                "latest": list(private),
                "curvatures": self.private_curvatures,
                "scaled_at": self.scaled_at[ownership.private],
            }
        return own | {"link": self._link.state(), "sum": self._sum.state()}

    def restore(self, state: State) -> None:
        node, shared = self.node, self.node.world.share(state["shared"])
        self._solver = Solver.restored(node.blocks.shared, shared["solver"], node.precision)
        self._solver.point = state["point"]
        if private := state.get("private", {}):
            self._local = LocalSolve.restored(node.blocks.private, private["solve"], node.precision)
        scaled_at = self._ownership.joined(shared["scaled_at"], private.get("scaled_at", 0.0))
        self._use(shared["curvatures"], private.get("curvatures", np.zeros(0)), scaled_at)
        point, own, mean, noise = state["latest"]
        self._adopt(Sum(point, own, mean, float(noise), PrivatePart(*private["latest"]) if private else None))
        self._link.restore(state["link"])
        self._sum.restore(state["sum"])

    def _begin(self) -> None:
        """The first sum belongs to the set-up, so that the start has a reading like any other iterate."""
        node, start, ownership = self.node, self.z[: self._size].copy(), self._ownership
        own = self._operator_at(start)
        scaling, private = self._measure(start, self._own.copy())
        self._solver = Solver(node.blocks.shared, start[ownership.shared], scaling, node.precision)
        if ownership.has_private:
            self._local = LocalSolve(node.blocks.private, start[ownership.private], private, node.precision)
            own = self._own_operator()
        self._exchange(own, ACCEPT)

    def _operator_at(self, point: np.ndarray) -> np.ndarray:
        self._trial[: self._size] = point
        self.node.operator.mean(self._trial, self._own)
        return self._own[: self._size].copy()

    def _own_operator(self) -> np.ndarray:
        """In the shared variables, at the solver's point, once any private ones have been solved for."""
        point, ownership, local = self._solver.point, self._ownership, self._local
        if not local:
            return self._operator_at(point)
        local.follow(Demand(*self._from_leader(self._solver.demand)))
        local.solve(lambda private: self._operator_at(ownership.joined(point, private))[ownership.private])
        return self._own[ownership.shared]

    def _from_leader(self, values: Sequence[Any]) -> Sequence[Any]:
        """Once the root leads, the other nodes' solvers stand still."""
        self.node.world.meter.purpose = "guard" if self.node.exchange.rounds else "setup"
        return self.node.world.broadcast(np.array(values, float)).tolist() if self._sum.leads else values

    def _exchange(self, own: np.ndarray, news: int) -> int:
        """One sum, and the solver's answer to it. Returns all nodes' news, with the root's decisions."""
        solver, total = self._solver, self._sum
        point, diagonal, found, decisions, private = solver.point, solver.diagonal, None, 0, None
        if self._local:
            private = PrivatePart(self._local.point, self._local.operator)
            total.figures.begin([*self._local.term, *self.measure_private(private)])
        total.collect(own, point, diagonal, solver.tolerable_noise, news)
        if private:
            private = private._replace(squares=total.figures.values[_TERM:])
        if self._is_root and not total.news & (LOST | PARTED):
            # The noise is taken to be spread evenly over the coordinates, in the quantizer's units.
            noise = total.noise * self._kernels.inner(diagonal, self._steps)
            found = Sum(point, own, total.mean(), noise, private)
            decisions = (ACCEPT | JUDGE) * self.review(found) | RESCALE * solver.wants_scaling
            if total.leads:
                decisions |= ACCEPT * self._solver_accepts(found)
        solver.point = total.distribute(decisions, solver.point)
        news = total.news
        self.is_under_review, self.needs_control = bool(news & JUDGE), bool(news & (JUDGE | RESCALE | LOST))
        if not news & (LOST | PARTED):
            found = found or Sum(point, own, total.mean(), 0.0, private)
            if (not total.leads and self._solver_accepts(found)) or news & ACCEPT:
                self._adopt(found)
        return news

    def _solver_accepts(self, found: Sum) -> bool:
        private = PrivateTerm(*self._sum.figures.values[:_TERM]) if self._local else NO_PRIVATE
        return self._solver.accepts(found.mean, self._sum.noise, private)

    def _adopt(self, latest: Sum) -> None:
        self.latest = latest
        self.z[: self._size] = self._ownership.joined(
            latest.point, latest.private.point if latest.private else 0.0
        )

    def _use(self, curvatures: np.ndarray, private: np.ndarray, point: np.ndarray) -> None:
        self.curvatures, self.private_curvatures, self.scaled_at = curvatures, private, point
        self._steps = 1 / (curvatures.size or 1) / curvatures

    def _measure(self, point: np.ndarray, own: np.ndarray | None = None) -> tuple[Scaling, PrivateScaling]:
        node, padded = self.node, np.append(point, self.z[self._size :])
        probe, mean = node.probe(padded, own), partial(tree_sum.mean_profile, node.world)
        scaling, private = measure_scaling(probe, node.blocks, mean, node.rng)
        node.probe_samples += probe.operator.samples
        self._use(scaling.diagonal(), private.diagonal, point)
        return scaling, private

    def _rescale_at(self, point: np.ndarray) -> None:
        world, before, latest = self.node.world, self.curvatures, self.latest
        world.meter.purpose = "guard"
        scaling, private = self._measure(self.node.sharing.broadcast(point) if self._sum.leads else point)
        local, solver = self._local, self._solver
        differs = local and private.differs_from(local.scaling, solver.penalty_for(scaling))
        has_restarted = solver.rescale(scaling, self.node.sharing.any(differs))
        if local:
            local.follow(Demand(*self._from_leader(solver.demand)))
            if self._from_leader([has_restarted])[0]:
                local.restart(private)
        self._adopt(
            latest._replace(noise=latest.noise * float((before / self.curvatures).sum() / (before.size or 1)))
        )
        if self._sum.leads:
            self._solver.point = world.broadcast(self._solver.point.copy())

    def _reroute(self) -> None:
        """A part of the tree has heard nothing in this round, so the rest of the news is told again."""
        self.node.world.meter.purpose = "guard"
        self._link.reroute()
        self._sum.begin_anew()
        meter = self.node.exchange.meter
        meter.pause_round = meter.rounds if self.node.world.any(meter.pause_round != NO_PAUSE) else NO_PAUSE

    def _follow_root(self) -> None:
        self.node.world.meter.purpose = "guard"
        self._sum.begin_anew(leads=True)
        self._solver.point = self.node.world.broadcast(self._solver.point.copy())

"""`tree-qn` on MPI: in each round, one sum of the nodes' operators feeds the solver that every node runs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.kernels.interface import NO_PAUSE
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node, State
from decsp_mpi.methods.tree_qn.control_interface import Sum, Summing
from decsp_mpi.methods.tree_qn.gradient_sum import ACCEPT, JUDGE, LOST, PARTED, PAUSE, RESCALE, GradientSum
from decsp_mpi.methods.tree_qn.model import pairs_for
from decsp_mpi.methods.tree_qn.scaling import Scaling, measure_scaling
from decsp_mpi.methods.tree_qn.solver import Solver
from decsp_mpi.network.graphs.link_failures import LinkFailures
from decsp_mpi.network.messages import tree_sum
from decsp_mpi.network.messages.tree_link import TreeLink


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

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        settings, self._is_root, self._kernels = node.settings, node.world.is_root, kernels.load()
        failures = LinkFailures(settings.link_failures, settings.seed, node.rank, node.graph.peers)
        self._link = TreeLink(node.exchange, node.blocks.size, failures if settings.link_failures else None)
        self._sum = GradientSum(node, self._link)
        self.review: Callable[[Sum], bool] = lambda _: False
        self.is_under_review, self._size = False, node.blocks.size
        # Unlike the solver's vectors, these have a fixed y.
        self._trial, self._own = np.zeros((2, self.z.size))
        if not node.is_resumed:
            with np.errstate(all="ignore"):
                self._begin()
        self._link.in_rounds = True

    def step(self) -> None:
        meter = self.node.exchange.meter
        news = self._exchange(self._operator_at(self._solver.point), PAUSE * (meter.pause_round != NO_PAUSE))
        self._link.end_round()
        if news & LOST:
            return self._reroute()
        if news & PAUSE:
            meter.pause_round = meter.rounds
        if news & PARTED:
            self._follow_root()
        elif news & RESCALE:
            self._rescale_at(self._solver.anchor)

    def rescale(self) -> None:
        with np.errstate(all="ignore"):
            self._rescale_at(self.latest.point)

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
        blocks = self.node.blocks
        figures: dict[str, Any] = {f"pairs_{block.name}": pairs_for(block.size) for block in blocks.nonempty}
        if len(blocks.nonempty) > 1:
            figures |= {"outer": self._solver.outer_block.name, "sigma": self._solver.sigma}
        return figures | {"depth": self.node.world.depth, "root_leads": self._sum.leads}

    def state(self) -> State:
        """Only the root's solver is kept. Each node's point shows whether it has just parted from that."""
        latest = [np.copy(part) for part in self.latest]
        shared = {"solver": self._solver.state(), "curvatures": self.curvatures, "scaled_at": self.scaled_at}
        own = {"point": self._solver.point, "latest": latest, "shared": shared if self._is_root else None}
        return own | {"link": self._link.state(), "sum": self._sum.state()}

    def restore(self, state: State) -> None:
        node, shared = self.node, self.node.world.share(state["shared"])
        self._solver = Solver.restored(node.blocks, shared["solver"], node.precision)
        self._solver.point = state["point"]
        self._use(shared["curvatures"], shared["scaled_at"])
        point, own, mean, noise = state["latest"]
        self._adopt(Sum(point, own, mean, float(noise)))
        self._link.restore(state["link"])
        self._sum.restore(state["sum"])

    def _begin(self) -> None:
        """The first sum belongs to the set-up, so that the start has a reading like any other iterate."""
        node, start = self.node, self.z[: self._size].copy()
        own = self._operator_at(start)
        self._solver = Solver(node.blocks, start, self._measure(start, self._own.copy()), node.precision)
        self._exchange(own, ACCEPT)

    def _operator_at(self, point: np.ndarray) -> np.ndarray:
        self._trial[: self._size] = point
        self.node.operator.mean(self._trial, self._own)
        return self._own[: self._size].copy()

    def _exchange(self, own: np.ndarray, news: int) -> int:
        """One sum, and the solver's answer to it. Returns all nodes' news, with the root's decisions."""
        solver, total = self._solver, self._sum
        point, diagonal, found, decisions = solver.point, solver.diagonal, None, 0
        total.collect(own, point, diagonal, solver.tolerable_noise, news)
        if self._is_root and not total.news & (LOST | PARTED):
            # The noise is taken to be spread evenly over the coordinates, in the quantizer's units.
            found = Sum(point, own, total.mean(), total.noise * self._kernels.inner(diagonal, self._steps))
            decisions = (ACCEPT | JUDGE) * self.review(found) | RESCALE * solver.wants_scaling
            if total.leads:
                decisions |= ACCEPT * solver.accepts(found.mean, total.noise)
        solver.point = total.distribute(decisions, solver.point)
        news = total.news
        self.is_under_review, self.needs_control = bool(news & JUDGE), bool(news & (JUDGE | RESCALE | LOST))
        if not news & (LOST | PARTED):
            found = found or Sum(point, own, total.mean(), 0.0)
            if (not total.leads and solver.accepts(found.mean, total.noise)) or news & ACCEPT:
                self._adopt(found)
        return news

    def _adopt(self, latest: Sum) -> None:
        self.latest, self.z[: self._size] = latest, latest.point

    def _use(self, curvatures: np.ndarray, point: np.ndarray) -> None:
        self.curvatures, self._steps, self.scaled_at = curvatures, 1 / self._size / curvatures, point

    def _measure(self, point: np.ndarray, own: np.ndarray | None = None) -> Scaling:
        node, padded = self.node, np.append(point, self.z[self._size :])
        probe, mean = node.probe(padded, own), partial(tree_sum.mean_profile, node.world)
        scaling = measure_scaling(probe, node.blocks, mean, node.rng)
        node.probe_samples += probe.operator.samples
        self._use(scaling.diagonal(), point)
        return scaling

    def _rescale_at(self, point: np.ndarray) -> None:
        world, before, latest = self.node.world, self.curvatures, self.latest
        world.meter.purpose = "guard"
        self._solver.rescale(self._measure(world.broadcast(point.copy()) if self._sum.leads else point))
        self._adopt(latest._replace(noise=latest.noise * float((before / self.curvatures).mean())))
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

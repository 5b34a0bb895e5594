"""The round under `--steps auto`: in a metric, with momentum, and from a common restart point."""

from __future__ import annotations

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.curvature.metric import Metric, Metrics, no_metrics
from decsp_mpi.kernels.interface import Oracle
from decsp_mpi.methods.node import Node, State
from decsp_mpi.options import Pair


class Frame:
    """z = origin + T u, where `iterate` holds u. With a momentum tau below 1, each round ends with

        answer = (1 - tau) answer + tau z,        ahead = (1 - tau) answer + tau z

    and the next gradient is taken `ahead`. Otherwise the answer is z.
    """

    def __init__(self, node: Node) -> None:
        self._points, self._blocks = np.tile(node.start, (5, 1)), node.blocks
        origin, self._z, self.answer, self._ahead, self._total = self._points
        self._charts = [
            kernels.load().Chart(origin[block.span], self._z[block.span]) for block in node.blocks
        ]
        self.iterate = kernels.load().Iterate(np.zeros(node.blocks.size), *self._charts)
        self._momentum, self._count, self.has_momentum = (1.0, 1.0), 0, False
        self.set_metrics(no_metrics(node.blocks))

    def set_metrics(self, metrics: Metrics) -> None:
        """u loses its meaning, so a `restart` must follow."""
        self.metrics = metrics
        for chart, (block, metric) in zip(self._charts, metrics.items(), strict=True):
            prox = metric.prox_kernel(block.prox)
            chart.set_metric(metric.scale, metric.basis, metric.gains, metric.inverse, prox)

    def oracle_in_frame(self, oracle: Oracle, momentum: Pair) -> Oracle:
        self._momentum = momentum
        self.has_momentum = any(momentum[block.side] < 1 for block in self._blocks.nonempty)
        self._approach(self.answer, self._ahead)
        return kernels.load().Framed(oracle, self._ahead if self.has_momentum else self._z, *self._charts)

    def end_round(self, is_averaged: bool) -> None:
        if self.has_momentum:
            self._approach(self.answer, self.answer)
            self._approach(self.answer, self._ahead)
        else:
            self.answer[:] = self._z
        if is_averaged:
            self._total += self._z
            self._count += 1

    def restart(self, point: np.ndarray, mean: np.ndarray, multiplier: np.ndarray, s: Pair) -> None:
        """From a common point, at which the nodes' operators have that `mean`. Their multipliers sum to 0."""
        self._points[:], self._total[:], self._count = point, 0, 0
        iterate = self.iterate
        iterate.z[:] = iterate.E[:] = iterate.activity[:] = 0
        iterate.D[:] = self._pulled(multiplier, (1, 1))
        iterate.H[:] = -self._pulled(mean, s)  # what nu will be, so that the first message is near zero
        iterate.has_last_G = False

    def allow_for_steps(self, mean: np.ndarray, before: Pair, now: Pair) -> None:
        """At an active constraint nu lies a whole step outside. H follows it, or noise would return."""
        self.iterate.H[:] -= self._pulled(mean, (now[0] - before[0], now[1] - before[1]))

    def average(self) -> np.ndarray:
        """Of this node's iterates since the restart."""
        return self._total / self._count if self._count else self.answer

    def stretched(self, u: np.ndarray) -> np.ndarray:
        return np.concatenate([metric.stretch(u[block.span]) for block, metric in self.metrics.items()])

    def state(self) -> State:
        metrics = [metric.state() for metric in self.metrics.values()]
        return {"points": self._points.copy(), "count": self._count, "metrics": metrics}

    def restore(self, state: State) -> None:
        self._points[:] = state["points"]
        self.set_metrics({block: Metric(**state["metrics"][block.side]) for block in self.metrics})
        self._count = state["count"]

    def _approach(self, start: np.ndarray, out: np.ndarray) -> None:
        """(1 - tau) start + tau z, in a form that is exact where they are equal, or tau is 1."""
        for block in self._blocks.nonempty:
            z = self._z[block.span]
            np.add(z, (1 - self._momentum[block.side]) * (start[block.span] - z), out=out[block.span])

    def _pulled(self, gradient: np.ndarray, factors: Pair) -> np.ndarray:
        metrics = self.metrics.items()
        return np.concatenate([factors[block.side] * T.pull(gradient[block.span]) for block, T in metrics])

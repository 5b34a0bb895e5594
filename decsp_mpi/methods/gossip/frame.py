"""The round under `--steps auto`: in a metric, with momentum, and from a common restart point."""

from __future__ import annotations

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.curvature.metric import Metric, Metrics, no_metrics
from decsp_mpi.kernels.interface import Oracle
from decsp_mpi.methods.node import Node, State
from decsp_mpi.options import Pair


class Frame:
    """z = origin + T u, where `iterate` holds u. `kernels/fallback/frame.py` gives the formulas."""

    def __init__(self, node: Node) -> None:
        self._points, blocks = np.tile(node.start, (5, 1)), node.blocks
        self.answer = self._points[2]
        self._charts = [kernels.load().Chart(self._points, block.span.start, block.size) for block in blocks]
        self.iterate = kernels.load().Iterate(np.zeros(blocks.size), *self._charts)
        self.set_metrics(no_metrics(blocks))

    def set_metrics(self, metrics: Metrics) -> None:
        """u loses its meaning, so a `restart` must follow."""
        self.metrics = metrics
        for chart, (block, metric) in zip(self._charts, metrics.items(), strict=True):
            prox = metric.prox_kernel(block.prox)
            chart.set_metric(metric.scale, metric.basis, metric.gains, metric.inverse, prox)

    @property
    def has_momentum(self) -> bool:
        return any(chart.size and chart.tau < 1 for chart in self._charts)

    def set_momentum(self, momentum: Pair) -> None:
        for chart, tau in zip(self._charts, momentum, strict=True):
            chart.tau = tau

    def oracle_in_frame(self, oracle: Oracle) -> Oracle:
        return kernels.load().Framed(oracle, self._points, *self._charts)

    def restart(self, point: np.ndarray, mean: np.ndarray, multiplier: np.ndarray, s: Pair) -> None:
        """From a common point, at which the nodes' operators have that `mean`. Their multipliers sum to 0."""
        self._points[:4], self._points[4] = point, 0
        iterate = self.iterate
        iterate.z[:] = iterate.E[:] = iterate.activity[:] = 0
        iterate.D[:] = self._pulled(multiplier, (1, 1))
        iterate.H[:] = -self._pulled(mean, s)  # what nu will be, so that the first message is near zero
        iterate.has_last_G = False
        for chart in self._charts:
            chart.count = 0

    def allow_for_steps(self, mean: np.ndarray, before: Pair, now: Pair) -> None:
        """At an active constraint nu lies a whole step outside. H follows it, or noise would return."""
        self.iterate.H[:] -= self._pulled(mean, (now[0] - before[0], now[1] - before[1]))

    def average(self) -> np.ndarray:
        """Of this node's iterates since the restart."""
        return self._points[4] / count if (count := self._charts[0].count) else self.answer

    def stretched(self, u: np.ndarray) -> np.ndarray:
        return np.concatenate([metric.stretch(u[block.span]) for block, metric in self.metrics.items()])

    def state(self) -> State:
        metrics = [metric.state() for metric in self.metrics.values()]
        return {"points": self._points.copy(), "count": self._charts[0].count, "metrics": metrics}

    def restore(self, state: State) -> None:
        self._points[:] = state["points"]
        self.set_metrics({block: Metric(**state["metrics"][block.side]) for block in self.metrics})
        for chart in self._charts:
            chart.count = state["count"]

    def _pulled(self, gradient: np.ndarray, factors: Pair) -> np.ndarray:
        metrics = self.metrics.items()
        return np.concatenate([factors[block.side] * T.pull(gradient[block.span]) for block, T in metrics])

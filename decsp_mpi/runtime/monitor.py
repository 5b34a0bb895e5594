"""Measuring a run at the network average, without knowing the answer."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from decsp_mpi.methods.base import Method, State
from decsp_mpi.problems.estimate import mean_value
from decsp_mpi.runtime.assembly import STREAM_SAMPLES, random_stream

COUNTS = ("round", "gradients", "bytes")
COLUMNS = (*COUNTS, "seconds", "residual", "consensus", "compression_error", "distance")


@dataclass(frozen=True)
class Reading:
    """Relative figures, in units where the curvature in x and in y is 1. They are the same on every rank."""

    residual: float  # of a proximal gradient step at the average, against that at the start
    disagreement: float  # the nodes' root-mean-square distance from the average, against its size
    error: float  # the average's distance from the answer, as the residual and the modulus suggest

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.residual + self.disagreement)

    def shortfall(self, tol: float) -> float:
        """The factor that is still to be gained. At 1 or less, the run has converged."""
        if not (tol and self.is_finite):
            return math.inf
        return max(self.residual / tol, self.disagreement / tol, self.error / math.sqrt(tol))


class Monitor:
    """Takes readings and keeps the trace. Only the root has the trace's rows and the readings' history."""

    def __init__(self, method: Method, reference: np.ndarray | None) -> None:
        node = method.node
        self.rows: list[list[float]] = []
        self.average = node.start.copy()
        self._method, self._node, self._world, self.reference = method, node, node.exchange.world, reference
        self._rng = random_stream(node.settings, "monitor", node.rank)
        self.operator = node.problem._operator(self._rng)
        curvature = node.curvature
        self._steps = 1 / curvature.Lx, 1 / curvature.Ly
        self._units = np.sqrt(
            np.repeat([curvature.Lx, curvature.Ly], [node.problem.dim_x, node.problem.dim_y])
        )
        self._first_residual = math.nan
        self._last = np.zeros((2, 0))  # the last reading's average and residual

    def read(self, seconds: float) -> Reading:
        """Measure, and add a row to the trace."""
        world, node, z = self._world, self._node, self._method.z
        world.purpose = "monitor"
        if node.exchange.rounds:
            self.average = world.mean(z)
        with np.errstate(all="ignore"):
            F, noise = self._operator_value()
            own = {
                "gradients": node.operator.samples,
                "bytes": node.exchange.bytes_sent,
                "consensus": _square(z - self.average),
                "compression_error": self._method.compression_error(),
                "distance": 0 if self.reference is None else _square(z - self.reference),
                "spread": _square((z - self.average) * self._units),
                "forces": _square(F / self._units),
                "noise": noise,
            }
            totals = world.reduce(np.concatenate([list(own.values()), F]))
            figures = np.zeros(3)
            if world.is_root:
                row = dict(zip(own, totals, strict=False))
                figures[:] = self._judge(totals[len(own) :] / world.size, row)
                row |= {"round": node.exchange.rounds, "seconds": seconds, "residual": figures[0]}
                self.rows.append([row[name] for name in COLUMNS])
        return Reading(*world.broadcast(figures).tolist())

    def trace(self) -> dict[str, np.ndarray]:
        columns = dict(zip(COLUMNS, np.reshape(self.rows, (-1, len(COLUMNS))).T.copy(), strict=True))
        if self.reference is None:
            del columns["distance"]
        return columns | {name: columns[name].astype(np.int64) for name in COUNTS}

    def state(self) -> State:
        return {
            "rows": len(self.rows),
            "first_residual": self._first_residual,
            "last": self._last,
            "rng": self._rng.bit_generator.state,
            "samples": self.operator.samples,
        }

    def restore(self, state: State, trace: dict[str, np.ndarray] | None = None) -> None:
        """Forget any later reading. A resumed run also passes its stored `trace`."""
        if trace is not None:
            columns = [trace.get(name, np.zeros(trace["round"].size)) for name in COLUMNS]
            self.rows = np.transpose(columns).tolist()
        del self.rows[state["rows"] :]
        self._first_residual, self._last = state["first_residual"], state["last"]
        self._rng.bit_generator.state, self.operator.samples = state["rng"], state["samples"]

    def _operator_value(self) -> tuple[np.ndarray, float]:
        """F_i at the average, and the variance of that value where a stream can only estimate it."""
        if self._node.problem.sampler is None:
            return mean_value(self.operator, self.average), 0.0
        count = max(STREAM_SAMPLES, self._node.exchange.rounds // 20)
        total, squares = np.zeros(self.average.size), 0.0
        for _ in range(count):
            sample = mean_value(self.operator, self.average)
            total += sample
            squares += _square(sample / self._units)
        return total / count, max(squares / count - _square(total / count / self._units), 0) / (count - 1)

    def _judge(self, F: np.ndarray, sums: dict[str, Any]) -> tuple[float, float, float]:
        node, units, z, m = self._node, self._units, self.average, self._world.size
        step = (z - node.prox(z - F / units**2, self._steps)) * units
        residual = np.sqrt(_square(step)) + 2 * np.sqrt(sums["noise"]) / m
        if math.isnan(self._first_residual):
            # The floor lets a run that starts at the answer converge.
            self._first_residual = float(max(residual, 1e-3 * np.sqrt(sums["forces"] / m), 1e-150))
        size = max(np.sqrt(_square(z * units)), self._first_residual / 2)

        # A slope seen along the way corrects a modulus that was estimated too high.
        modulus = min(node.curvature.moduli)
        if self._last.size and (moved := np.sqrt(_square((z - self._last[0]) * units))) > 1e-11 * size:
            modulus = min(modulus, np.sqrt(_square(step - self._last[1])) / moved)
        self._last = np.array([z, step])
        error = residual / modulus / size if residual else 0.0
        return residual / self._first_residual, np.sqrt(sums["spread"] / m) / size, error


def _square(vector: np.ndarray) -> float:
    return vector @ vector

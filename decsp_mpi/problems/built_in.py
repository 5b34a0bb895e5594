"""What the built-in problems have in common, and what the command line and a recovery ask of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from decsp_mpi.data.memory import LEAST_FEATURE_BYTES
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import BatchOperator, evaluate
from decsp_mpi.problems.base import Mean, Problem


class LinearRule(NamedTuple):
    """A row a is +1 when a.weights > threshold. `radius` bounds the perturbation, if the problem has one."""

    weights: np.ndarray
    threshold: float = 0.0
    radius: float | None = None


class BuiltInProblem(Problem):
    """A problem whose operator is a kernel. Its `gradient` is derived from that."""

    may_be_nonconvex = False

    # How the command line loads rows for it:
    takes_rows = False
    unit_rows = False
    feature_bytes = LEAST_FEATURE_BYTES  # under a method that can adapt

    @classmethod
    def linear_rule(cls, x: np.ndarray, description: Mapping[str, Any]) -> LinearRule | None:
        """How its answer labels new rows, if it does."""
        return None

    def better_parameters(self, rescaling: bool) -> dict[str, float | None] | None:
        """Its advice after a poor fit, beside any `rescaling` of the rows. None asks for a default."""
        return None

    def rebuilder(self) -> Callable[[int, int, Any], Problem] | None:
        """A user's subclass may take other arguments, so it has none."""
        return self._rebuilt if type(self).__module__.startswith(f"{__package__}.") else None

    def _rebuilt(self, rank: int, nodes: int, data: Any) -> Problem:
        raise NotImplementedError

    def _gradient(self, x: np.ndarray, y: np.ndarray, batch: int) -> tuple[np.ndarray, np.ndarray]:
        value = evaluate(self._kernel(), np.concatenate([x, y], dtype=np.float64), batch)
        return value[: self.dim_x], -value[self.dim_x :]

    def make_operator(self, rng: np.random.Generator, samples: int | None = None) -> BatchOperator:
        return self._kernel()

    def _kernel(self) -> BatchOperator:
        raise NotImplementedError

    def saddle_fault(self, z: np.ndarray, mean: Mean) -> str | None:
        return ""


def require_number(name: str, value: float, least: float = 0.0, *, strictly: bool = False) -> None:
    if not (np.isfinite(value) and (value > least if strictly else value >= least)):
        wanted = f"above {least:g}" if strictly else f"{least:g} or more"
        raise InputError(f"{name} is {value:g}, but it must be finite and {wanted}")

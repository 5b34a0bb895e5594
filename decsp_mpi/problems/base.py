"""A node's share of a saddle-point problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi import kernels
from decsp_mpi.errors import InputError
from decsp_mpi.problems.constants import Constants, LocalCurvature
from decsp_mpi.prox import Prox

if TYPE_CHECKING:
    from decsp_mpi.data.shard import Shard

Gradient = Callable[[np.ndarray, np.ndarray, Any], tuple[ArrayLike, ArrayLike]]
Mean = Callable[[ArrayLike], np.ndarray]  # The mean over all nodes. Every node must call it.


class Problem:
    """This node's f_i in  min_x max_y (1/m) sum_i f_i(x, y) + g(x) - r(y).

    Args:
        gradient: `gradient(x, y, batch)` returns (grad_x, grad_y) of one batch's function.
            f_i is the mean of those functions.
        dim_x, dim_y: the lengths of x and y.
        batches: their number; `batch` then runs from 0 to `batches - 1`.
        sampler: for an endless stream, `sampler(rng)` returns the next `batch`, which may be any object.
        prox_x, prox_y: the prox of g and of r, constraints included; see `decsp_mpi.prox`.
        constants: needed only by `steps="theory"`. Without them, automatic steps come from estimates.
        objective: `objective(x, y)` returns f_i, for the summary and for `check_gradient`.
        batch_size: the samples in a batch, or in each one. Gradients are counted in samples.
        probabilities: of drawing each batch. The default is uniform.
        x0, y0: the start, in place of `init`. Every node starts at rank 0's.
    """

    data: Shard | None = None
    nodes: int | None = None  # the number of ranks that it was made for, where that matters
    solution: np.ndarray | None = None  # z*, where it is known

    def __init__(
        self,
        gradient: Gradient,
        dim_x: int,
        dim_y: int,
        *,
        batches: int = 1,
        sampler: Callable[[np.random.Generator], Any] | None = None,
        prox_x: Prox | None = None,
        prox_y: Prox | None = None,
        constants: Constants | None = None,
        objective: Callable[[np.ndarray, np.ndarray], float] | None = None,
        batch_size: int | Sequence[int] = 1,
        probabilities: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        y0: ArrayLike | None = None,
        name: str = "custom",
    ) -> None:
        for label, count in (("dim_x", dim_x), ("dim_y", dim_y), ("batches", batches)):
            require_count(label, count)
        if not callable(gradient):
            raise InputError("`gradient` must be a function gradient(x, y, batch) -> (grad_x, grad_y)")
        if sampler is not None and batches != 1:
            raise InputError("give `batches` for a finite sum or `sampler` for a stream, not both")
        self.gradient, self.sampler, self.objective = gradient, sampler, objective
        self.dim_x, self.dim_y, self.batches = int(dim_x), int(dim_y), int(batches)
        self.prox_x, self.prox_y, self.constants, self.name = prox_x, prox_y, constants, name
        self.x0 = None if x0 is None else _vector("x0", x0, dim_x)
        self.y0 = None if y0 is None else _vector("y0", y0, dim_y)
        self.batch_sizes = _vector("batch_size", batch_size, batches).astype(np.int64)
        self.probabilities = None if probabilities is None else _distribution(probabilities, batches)

    @property
    def size(self) -> int:
        return self.dim_x + self.dim_y

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of x and y."""
        return z[: self.dim_x], z[self.dim_x :]

    # The rest is what a run asks of a problem. The built-in problems override it.

    def _operator(self, rng: np.random.Generator, samples: int | None = None) -> Any:
        """The kernel for F_l. A stream draws anew at each call, or else keeps that many `samples`."""
        gradient, sampler, sizes = self.gradient, self.sampler, self.batch_sizes
        callback = kernels.load("operators").Callback
        if sampler is None:
            return callback(gradient, self.dim_x, self.dim_y, sizes)
        if samples is None:
            return callback(lambda x, y, _: gradient(x, y, sampler(rng)), self.dim_x, self.dim_y, sizes)
        kept = [sampler(rng) for _ in range(samples)]
        return callback(
            lambda x, y, j: gradient(x, y, kept[j]), self.dim_x, self.dim_y, sizes.repeat(samples)
        )

    def _description(self) -> dict[str, Any]:
        return {"name": self.name, "dim_x": self.dim_x, "dim_y": self.dim_y}

    def _proxes(self, rule: str) -> tuple[Prox | None, Prox | None]:
        return self.prox_x, self.prox_y

    def _constants(self, rule: str) -> Constants:
        """This node's constants under the step rule `theory` or `paper`."""
        if self.constants is None:
            raise InputError(
                f"--steps {rule} needs the problem's `constants`. Give them, or use --steps auto"
            )
        return self.constants

    def _curvature(self) -> LocalCurvature | None:
        """None asks for an estimate from gradient differences."""
        if (given := self.constants) is None:
            return None
        Lx, Ly, Lxy = np.outer([given.Lxx, given.Lyy, max(given.Lxy, given.Lyx)], np.ones(self.batches))
        return LocalCurvature(Lx, Ly, Lxy, given.mu_x, given.mu_y)

    def _fault(self, z: np.ndarray, mean: Mean) -> str | None:
        """Why z cannot be a saddle point, or "" if nothing is known against it. None asks for a probe."""
        return "" if self.constants is not None and self.constants.mu > 0 else None

    def _caveat(self, z: np.ndarray, mean: Mean) -> str:
        """Why z, even if it is a saddle point nearby, is none of the whole problem."""
        return ""

    def _scaling_advice(self) -> str:
        return ""

    def _quality(self, z: np.ndarray, mean: Mean) -> dict[str, float]:
        """Figures for the summary, beside the objective."""
        return {}


class BuiltIn(Problem):
    """A problem whose operator is a kernel. Its `gradient` is derived from that."""

    def _gradient(self, x: np.ndarray, y: np.ndarray, batch: int) -> tuple[np.ndarray, np.ndarray]:
        value = np.zeros(self.size)
        self._kernel().add(batch, np.concatenate([x, y], dtype=np.float64), 1.0, value)
        return value[: self.dim_x], -value[self.dim_x :]

    def _operator(self, rng: np.random.Generator, samples: int | None = None) -> Any:
        return self._kernel()

    def _kernel(self) -> Any:
        raise NotImplementedError

    def _fault(self, z: np.ndarray, mean: Mean) -> str | None:
        return ""


def require_count(name: str, value: Any) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} is {value!r}, but it must be a whole number, 1 or more")


def require_number(name: str, value: float, least: float = 0.0, *, strictly: bool = False) -> None:
    if not (np.isfinite(value) and (value > least if strictly else value >= least)):
        wanted = f"above {least:g}" if strictly else f"{least:g} or more"
        raise InputError(f"{name} is {value:g}, but it must be finite and {wanted}")


def _vector(name: str, values: ArrayLike, size: int) -> np.ndarray:
    vector = np.asarray(values, dtype=np.float64)
    if vector.shape not in ((), (size,)) or not np.isfinite(vector).all():
        raise InputError(f"`{name}` must be one finite number, or {size} of them")
    return np.full(size, vector)


def _distribution(probabilities: ArrayLike, batches: int) -> np.ndarray:
    vector = _vector("probabilities", probabilities, batches)
    if vector.min() <= 0 or abs(vector.sum() - 1) > 1e-6:
        raise InputError("`probabilities` must all be positive, and sum to 1")
    return vector / vector.sum()

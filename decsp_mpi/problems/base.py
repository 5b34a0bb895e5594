"""A node's share of a saddle-point problem."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi import kernels
from decsp_mpi.curvature.estimates import Hessians
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import BatchOperator
from decsp_mpi.options import Pair
from decsp_mpi.problems import autodiff
from decsp_mpi.problems.constants import Constants, LocalCurvature
from decsp_mpi.prox.adapters import flat_operator
from decsp_mpi.prox.operators import IDENTITY
from decsp_mpi.prox.protocol import Prox
from decsp_mpi.variables import (
    Block,
    Blocks,
    Dim,
    FormError,
    Private,
    Shape,
    Side,
    Variable,
    arrays_in,
    mapped,
    one_number,
    shared_part,
    with_shared_part,
)

if TYPE_CHECKING:
    from decsp_mpi.data.shard import Shard

STREAM_SAMPLES = 16  # what stands in for a stream where a fixed function is needed

Gradient = Callable[[Variable, Variable, Any], Any]
Mean = Callable[[ArrayLike], np.ndarray]  # The mean over all nodes. Every node must call it.


class Problem:
    """This node's f_i in  min_x max_y (1/m) sum_i f_i(x, y) + g(x) - r(y).

    Args:
        gradient: `gradient(x, y, batch)` returns (grad_x, grad_y) of one batch's function.
            f_i is the mean of those functions.
        dim_x, dim_y: for x and for y, a length, a shape, or a dict of those. Every function here gets and
            returns that form. With `dim_y=0` it is a plain minimization, and `gradient` may return grad_x
            alone.
        batches: the number of batches. `batch` then runs from 0 to `batches - 1`.
        sampler: for an endless stream, `sampler(rng)` returns the next `batch`, which may be any object.
        prox_x, prox_y: the prox of g and of r, constraints included; see `decsp_mpi.prox`. For a dict it
            may be a dict with a prox for some of the keys.
        constants: needed only by `steps="theory"`. Without them, automatic steps come from estimates.
        objective: `objective(x, y)` returns f_i, for the summary and for `check_gradient`.
        batch_size: the samples in a batch, or in each one. Gradients are counted in samples.
        probabilities: the probability of drawing each batch. The default is uniform.
        x0, y0: the start, in place of `init`. Every node starts at rank 0's.
        private_x, private_y: True, or a list of a dict's keys. Those variables belong to this rank, and no
            round sends them. Their shapes, start and prox are this rank's own, and their penalty is part of
            f_i. All ranks name the same ones, and a rank that has none gives them the size 0.
        data, scores: for `test_data`. `data` is this rank's `Shard`, whose preprocessing the test rows get.
            `scores(x, features)` returns a number for each of some such rows, above 0 for the class +1.

    The attributes `dim_x`, `prox_x`, `x0` and their twins for y are those of the flat vectors.
    """

    data: Shard | None = None
    scores: Callable[[Variable, Any], Any] | None = None
    nodes: int | None = None  # the number of ranks that it was made for, where that matters
    solution: np.ndarray | None = None  # z*, where it is known
    knows_hessians = False  # whether `hessians_at` has formulas

    def __init__(
        self,
        gradient: Gradient,
        dim_x: Dim,
        dim_y: Dim,
        *,
        batches: int = 1,
        sampler: Callable[[np.random.Generator], Any] | None = None,
        prox_x: Any = None,
        prox_y: Any = None,
        constants: Constants | None = None,
        objective: Callable[[Variable, Variable], Any] | None = None,
        batch_size: int | Sequence[int] = 1,
        probabilities: ArrayLike | None = None,
        x0: Variable | None = None,
        y0: Variable | None = None,
        name: str = "custom",
        private_x: bool | Sequence[str] = False,
        private_y: bool | Sequence[str] = False,
        data: Shard | None = None,
        scores: Callable[[Variable, Any], Any] | None = None,
    ) -> None:
        self._shapes = of_x, of_y = Shape(dim_x, "dim_x"), Shape(dim_y, "dim_y")
        self._private = _private("private_x", private_x, of_x), _private("private_y", private_y, of_y)
        if not (of_x.size or (self._private[Side.X] and of_y.size)):
            needy = "x and y together need" if self._private[Side.X] else "x needs"
            raise InputError(f"dim_x is {dim_x!r}, but {needy} 1 entry or more")
        require_count("batches", batches)
        if not callable(gradient):
            raise InputError("`gradient` must be a function gradient(x, y, batch) -> (grad_x, grad_y)")
        if sampler is not None and batches != 1:
            raise InputError("give `batches` for a finite sum or `sampler` for a stream, not both")
        self.gradient = gradient if of_y.size else partial(_with_empty_y, gradient)
        self.sampler, self.objective = sampler, objective
        self.dim_x, self.dim_y, self.batches = of_x.size, of_y.size, int(batches)
        self.prox_x: Prox | None = flat_operator(prox_x, of_x, "prox_x")
        self.prox_y: Prox | None = flat_operator(prox_y, of_y, "prox_y")
        self.constants, self.name = constants, name
        if data is not None or scores is not None:  # A subclass may have set its own by now.
            self.data, self.scores = _scoring(data, scores)
        self.x0 = None if x0 is None else _point("x0", x0, of_x)
        self.y0 = None if y0 is None else _point("y0", y0, of_y)
        self.batch_sizes = _vector("batch_size", batch_size, batches).astype(np.int64)
        self.probabilities = None if probabilities is None else _distribution(probabilities, batches)
        if self.has_private:
            self.variable_blocks()  # It refuses a prox that ties them to the shared variables.

    @staticmethod
    def from_torch(loss: autodiff.Loss, x0: Variable, y0: Variable = None, **options: Any) -> Problem:
        """The problem whose batches' functions are `loss(x, y, batch)`, a scalar tensor.

        x0 and y0 are the start: each a tensor, or a dict of tensors. The loss gets x and y as CPU tensors of
        their shapes and dtypes. Without y0, y is empty. The `options` are those of `Problem`.
        An `nn.Parameter` with `requires_grad=False` keeps its value.
        """
        return _FromLoss(autodiff.Torch(loss, x0, y0), options)

    @staticmethod
    def from_jax(loss: autodiff.Loss, x0: Variable, y0: Variable = None, **options: Any) -> Problem:
        """As `from_torch`, for a pure function of JAX arrays. It is compiled where JAX can trace it."""
        return _FromLoss(autodiff.Jax(loss, x0, y0, options.get("sampler") is not None), options)

    @property
    def size(self) -> int:
        return self.dim_x + self.dim_y

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flat views of x and y."""
        return z[: self.dim_x], z[self.dim_x :]

    # The rest is what a run asks of a problem. The built-in problems override it, and it is not public.

    @property
    def has_private(self) -> bool:
        return any(self._private)

    @property
    def may_be_nonconvex(self) -> bool:
        return self.constants is None or not self.constants.mu_x > 0

    @property
    def shared_shapes(self) -> list[Shape]:
        return list(map(Shape.without, self._shapes, self._private))

    def variable_blocks(self, rule: str | None = None) -> Blocks:
        """As the attributes have them now, or else with the constraints that a step `rule` needs."""
        proxes, blocks = self.proxes_under(rule) if rule else (self.prox_x, self.prox_y), []
        spans = slice(0, self.dim_x), slice(self.dim_x, self.size)
        for side, shape, start in zip(Side, self._shapes, (self.x0, self.y0), strict=True):
            prox = flat_operator(proxes[side], shape.flattened, "the prox") if shape.size else None
            private, name = self._private[side], side.name.lower()
            if prox and prox.ties_keys and isinstance(private, list):
                raise InputError(
                    f"prox_{name} is one constraint on both the private keys {private} and the shared ones. "
                    "Give a dict with a prox for each key, and tie them together with multipliers"
                )
            blocks.append(Block(side, spans[side], shape, prox or IDENTITY, start, shape.ownership(private)))
        return Blocks(blocks)

    def unflatten(self, z: np.ndarray) -> tuple[Variable, Variable]:
        """Copies of x and y, in the form that the user gave them."""
        x, y = self.split(z.copy())
        return self._shapes[Side.X].shaped(x), self._shapes[Side.Y].shaped(y)

    def flatten(self, x: Variable, y: Variable) -> np.ndarray:
        """z, from each part in its own form, as a flat vector, or as one number for all its entries."""
        y = 0.0 if y is None and not self.dim_y else y
        return np.concatenate([_point("x", x, self._shapes[Side.X]), _point("y", y, self._shapes[Side.Y])])

    def adopt_constants(self, share: Callable[[Any], Any]) -> None:
        """Before a run. `share(value)` gives rank 0's value, and all ranks must call it alike."""

    def objective_at(self, z: np.ndarray) -> float:
        assert self.objective is not None
        return one_number(self.objective(*self.unflatten(z)), "the objective")

    def by_coordinate(self, pair: Pair) -> np.ndarray:
        return np.repeat(pair, [self.dim_x, self.dim_y])

    def squared_norms(self, z: np.ndarray) -> np.ndarray:
        return np.array([part @ part for part in self.split(z)])

    def make_operator(self, rng: np.random.Generator, samples: int | None = None) -> BatchOperator:
        """The kernel for F_l. A stream draws anew at each call, or else keeps that many `samples`."""
        gradient, sampler, sizes = self._flat_gradient(), self.sampler, self.batch_sizes
        callback = kernels.load().UserGradient
        if sampler is None:
            return callback(gradient, self.dim_x, self.dim_y, sizes)
        if samples is None:
            return callback(lambda x, y, _: gradient(x, y, sampler(rng)), self.dim_x, self.dim_y, sizes)
        kept = [sampler(rng) for _ in range(samples)]
        return callback(
            lambda x, y, j: gradient(x, y, kept[j]), self.dim_x, self.dim_y, sizes.repeat(samples)
        )

    def make_whole_operator(self, rng: np.random.Generator) -> BatchOperator:
        """For a method that takes only the mean of the batches."""
        return self.make_operator(rng)

    def _flat_gradient(self) -> Gradient:
        gradient, (of_x, of_y) = self.gradient, self._shapes
        if of_x.is_vector and of_y.is_vector:
            return gradient  # The kernel checks what it returns, at less cost.

        def flat(x: np.ndarray, y: np.ndarray, batch: Any) -> tuple[np.ndarray, np.ndarray]:
            grad_x, grad_y = gradient_pair(gradient(of_x.shaped(x), of_y.shaped(y), batch))
            return of_x.flat(grad_x, "grad_x"), of_y.flat(grad_y, "grad_y")

        return flat

    def batch_probabilities(self, curvatures: np.ndarray | None = None) -> np.ndarray:
        """The user's; or else in proportion to the batches' `curvatures` in x, if given; or else uniform."""
        if self.probabilities is not None:
            return self.probabilities
        if self.sampler is not None or curvatures is None or not curvatures.max() > 0:
            return np.full(self.batches, 1 / self.batches)
        floored = np.maximum(curvatures, curvatures.mean() / 10)  # The floor protects the steps in y.
        return floored / floored.sum()

    def description(self) -> dict[str, Any]:
        """Its lengths and shapes are those of the shared variables."""
        shared = dict(zip("xy", self.shared_shapes, strict=True))
        return {
            "name": self.name,
            **{f"dim_{name}": shape.size for name, shape in shared.items()},
            **{f"shape_{name}": shape.to_json() for name, shape in shared.items() if not shape.is_vector},
            **{f"private_{name}": keys for name, keys in zip("xy", self._private, strict=True) if keys},
        }

    def proxes_under(self, rule: str) -> tuple[Prox | None, Prox | None]:
        return self.prox_x, self.prox_y

    def constants_under(self, rule: str) -> Constants:
        """This node's constants under the step rule `theory` or `paper`."""
        if self.constants is None:
            raise InputError(
                f"--steps {rule} needs the problem's `constants`. Give them, or use --steps auto"
            )
        return self.constants

    def known_curvature(self) -> LocalCurvature | None:
        """None asks for an estimate from gradient differences."""
        if (given := self.constants) is None:
            return None
        Lx, Ly, Lxy = np.outer([given.Lxx, given.Lyy, max(given.Lxy, given.Lyx)], np.ones(self.batches))
        return LocalCurvature(Lx, Ly, Lxy, given.mu_x, given.mu_y)

    def known_moduli(self) -> Pair:
        """Of this node's strong convexity in x and concavity in y, or 0 where none is known."""
        return (self.constants.mu_x, self.constants.mu_y) if self.constants else (0.0, 0.0)

    def hessians_at(self, z: np.ndarray) -> Hessians | None:
        return None

    def saddle_fault(self, z: np.ndarray, mean: Mean) -> str | None:
        """Why z cannot be a saddle point, or "" if nothing is known against it. None asks for a probe."""
        return "" if self.constants is not None and self.constants.mu > 0 else None

    def saddle_caveat(self, z: np.ndarray, mean: Mean) -> str:
        """Why z, even if it is a saddle point nearby, is none of the whole problem."""
        return ""

    def scaling_advice(self) -> str:
        return ""

    def summary_figures(self, z: np.ndarray, mean: Mean) -> dict[str, float]:
        """Figures for the summary, beside the objective."""
        return {}

    def rebuilder(self) -> Callable[[int, int, Any], Problem] | None:
        """A function of a rank, the number of ranks and any rows, which makes that share of this problem."""
        return None


class _FromLoss(Problem):
    """A frozen array has its entries in z, but neither the loss nor the answer reads them."""

    def __init__(self, loss: autodiff.Autodiff, options: dict[str, Any]) -> None:
        self._loss = loss
        objective = None if options.get("sampler") else self._mean_loss
        own: dict[str, Any] = {"name": loss.library, "objective": objective}
        dim_x, dim_y = mapped(np.shape, loss.x0), mapped(np.shape, loss.y0)
        super().__init__(loss.gradient, dim_x, dim_y, x0=loss.x0, y0=loss.y0, **own | options)

    def unflatten(self, z: np.ndarray) -> tuple[Variable, Variable]:
        x, y = self._loss.with_frozen(*super().unflatten(z))
        return x, y

    def adopt_constants(self, share: Callable[[Any], Any]) -> None:
        if self._frozen_positions:  # As for the start, since each rank may have drawn its own.
            own = self._loss.x0, self._loss.y0
            roots = share(list(map(shared_part, own, self._private)))
            self._loss.x0, self._loss.y0 = map(with_shared_part, own, self._private, roots)

    def description(self) -> dict[str, Any]:
        frozen = self._frozen_positions
        return super().description() | ({"frozen_arrays": frozen} if frozen else {})

    @property
    def _frozen_positions(self) -> list[int]:
        """Among the shared arrays of x and y."""
        sides = zip(self._loss.frozen, self._private, strict=True)
        flags = [flag for side in sides if side[1] is not True for flag in arrays_in(shared_part(*side))]
        return [i for i, flag in enumerate(flags) if flag]

    def _mean_loss(self, x: Variable, y: Variable) -> float:
        return float(np.mean([self._loss.value(x, y, batch) for batch in range(self.batches)]))


def gradient_pair(parts: Any) -> Any:
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise FormError(f"the gradient must return the pair (grad_x, grad_y), not a {type(parts).__name__}")
    return parts


def _with_empty_y(gradient: Callable[..., Any], x: Variable, y: Variable, batch: Any) -> Any:
    parts = gradient(x, y, batch)
    if not (isinstance(parts, tuple | list) and len(parts) == 2):
        return parts, y
    if parts[1] is None:
        return parts[0], y
    return parts if isinstance(parts[1], Mapping) or np.ndim(parts[1]) > 0 else (parts, y)


def require_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}, but it must be a whole number, {least} or more")


def _scoring(data: Any, scores: Any) -> tuple[Shard, Any]:
    if not (hasattr(data, "preprocessing") and callable(scores)):
        raise InputError("give both `data`, from load_data or local_data, and a function scores(x, features)")
    return data, scores


def _private(name: str, given: Any, shape: Shape) -> Private:
    """In one form for one meaning, so that ranks can compare it."""
    if given is None or isinstance(given, bool | np.bool_):
        return bool(given)
    keys = [given] if isinstance(given, str) else given
    if not (isinstance(keys, Collection) and all(isinstance(key, str) for key in keys)):
        raise InputError(f"{name} is {given!r}, but it must be True, False, or a list of a dict's keys")
    if unknown := sorted(set(keys) - shape.parts.keys()):
        known = f"the keys {list(shape.parts)}" if shape.parts else "no keys. True makes all of it private"
        raise InputError(f"{name} names {', '.join(map(repr, unknown))}, but {name[-1]} has {known}")
    return sorted(set(keys)) if 0 < len(set(keys)) < len(shape.parts) else bool(keys)


def _point(name: str, value: Variable, shape: Shape) -> np.ndarray:
    is_flat = isinstance(value, np.ndarray) and value.shape == (shape.size,)
    try:
        vector = (Shape(shape.size) if is_flat else shape).flat(value, name, fills=True)
    except FormError as error:
        raise InputError(str(error)) from None
    if not np.isfinite(vector).all():
        raise InputError(f"{name} holds values that are not finite")
    return vector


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

"""A problem's variables: the blocks of the flat vector z that a run uses, and the shapes that the user sees.

The vector holds a dict's entries in the order of their sorted names, so that the order in which a rank wrote
them cannot matter, and each array row by row. Shared and private entries lie among each other in that order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Union

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.kernels.tensors import as_array

if TYPE_CHECKING:
    from decsp_mpi.kernels.interface import ProxKernel
    from decsp_mpi.prox.protocol import ProxOperator

Dim = Union[int, Sequence[int], Mapping[str, "Dim"]]  # noqa: UP007 (`|` cannot take the name in quotes)
Variable = Any  # an array, or a dict of variables
Private = bool | list[str]  # whether all of a variable is private, or else which of its keys are

MOST_ENTRIES = 2**31 - 1  # in x, and in y


class FormError(ValueError):
    """A value does not fit its variable. No `InputError`, because in mid-run only one rank knows of it."""


class Side(IntEnum):
    """Minimized or maximized. It indexes any pair of values for x and y, such as two steps."""

    X = 0
    Y = 1


class Ownership:
    """The indices of a vector's `shared` entries, and of the `private` ones, which belong to this node.

    `has_private` is the same on all nodes, even on one that has no such entry.
    """

    def __init__(self, mask: np.ndarray | None = None) -> None:
        self.mask, self.has_private = mask, mask is not None
        self.shared: Any = slice(None) if mask is None else np.flatnonzero(~mask)
        self.private: Any = slice(0) if mask is None else np.flatnonzero(mask)

    @classmethod
    def of_all(cls, parts: Sequence[Ownership], sizes: Sequence[int]) -> Ownership:
        """Of vectors of those sizes, one after another."""
        if not any(part.has_private for part in parts):
            return cls()
        return cls(np.concatenate(list(map(Ownership.full_mask, parts, sizes))))

    def full_mask(self, size: int) -> np.ndarray:
        return np.zeros(size, bool) if self.mask is None else self.mask

    def with_shared(self, vector: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """The private entries of `vector`, among these `shared` ones."""
        return self.joined(shared, vector[self.private])

    def joined(self, shared: np.ndarray, private: np.ndarray | float) -> np.ndarray:
        if self.mask is None:
            return shared
        vector = np.empty(self.mask.size)
        vector[self.shared], vector[self.private] = shared, private
        return vector


@dataclass(frozen=True, eq=False)
class Block:
    """Entries of z that lie on one side and have one prox."""

    side: Side
    span: slice
    shape: Shape
    prox: ProxOperator
    start: np.ndarray | None
    ownership: Ownership

    @property
    def name(self) -> str:
        return self.side.name.lower()

    @property
    def sign(self) -> int:
        """The operator F is this times the gradient."""
        return 1 if self.side is Side.X else -1

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @property
    def exists(self) -> bool:
        """Whether it has entries, here or on other nodes. Unlike `size`, it is the same on all."""
        return bool(self.size) or self.ownership.has_private

    @property
    def shared_size(self) -> int:
        return self.ownership.shared.size if self.ownership.has_private else self.size

    @cached_property
    def prox_kernel(self) -> ProxKernel:
        return self.prox.kernel(self.size)


class Blocks(tuple[Block, ...]):
    """In the order of z. A problem without y has an empty block for it."""

    @cached_property
    def sizes(self) -> tuple[Any, ...]:
        return tuple(block.size for block in self)

    @cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def message_parts(self) -> tuple[int, int]:
        """The lengths that a codec takes. The first is never 0: if nothing is shared, a zero travels."""
        x, y = self.shared.sizes
        return (x, y) if x else (y or 1, 0)

    @cached_property
    def nonempty(self) -> list[Block]:
        return [block for block in self if block.size]

    @cached_property
    def existing(self) -> list[Block]:
        return [block for block in self if block.exists]

    @cached_property
    def ownership(self) -> Ownership:
        return Ownership.of_all([block.ownership for block in self], self.sizes)

    @property
    def shared(self) -> Blocks:
        """Those of the vector z[ownership.shared]."""
        return self._shared if self.ownership.has_private else self

    @cached_property
    def private(self) -> Blocks:
        """Those of the vector z[ownership.private]."""
        return self._kept(private=True)

    @cached_property
    def _shared(self) -> Blocks:
        return self._kept(private=False)

    def _kept(self, private: bool) -> Blocks:
        blocks, start = [], 0
        for block in self:
            mask = block.ownership.full_mask(block.size) == private
            size, prox = int(mask.sum()), block.prox.restricted(mask)
            blocks.append(Block(block.side, slice(start, start + size), Shape(size), prox, None, Ownership()))
            start += size
        return Blocks(blocks)

    def opposite(self, block: Block) -> Block:
        return next(other for other in self if other.side is not block.side)

    def prox(self, z: np.ndarray, steps: Sequence[float]) -> np.ndarray:
        """A new vector. There is one step for each side."""
        result = np.array(z, dtype=np.float64)
        for block in self.nonempty:
            block.prox_kernel.apply(result[block.span], steps[block.side])
        return result

    def project(self, z: np.ndarray) -> np.ndarray:
        """Into the constraints. No penalty acts at so short a step."""
        return self.prox(z, (1e-300, 1e-300))

    def unpinned(self, z: np.ndarray, F: np.ndarray) -> np.ndarray:
        """F, but 0 where it only presses z against a bound, as the slack of an idle constraint does."""
        free = z - F
        return np.where((free != z) & (self.project(free) == z), 0.0, F)


class Shape:
    """That of one array, which has a `shape`, or of a dict, which has `parts` and their `spans`."""

    def __init__(self, dim: Dim, name: str = "the shape") -> None:
        self.shape: tuple[int, ...] = ()
        self.parts: dict[str, Shape] = {}
        self.spans: dict[str, slice] = {}
        self.size = 0
        if isinstance(dim, Mapping):
            if not dim or not all(isinstance(key, str) for key in dim):
                raise InputError(f"{name} is a dict, so it needs one key or more, and all must be strings")
            self.parts = {key: Shape(part, f"{name}[{key!r}]") for key, part in dim.items()}
            for key in sorted(dim):
                self.spans[key] = slice(self.size, self.size + self.parts[key].size)
                self.size = self.spans[key].stop
        else:
            lengths: Sequence[Any] = dim if isinstance(dim, tuple | list) else [dim]
            if not all(isinstance(length, Integral) and int(length) >= 0 for length in lengths):
                raise InputError(
                    f"{name} is {dim!r}, but it must be a whole number, a shape such as (3, 4), "
                    "or a dict of those"
                )
            self.shape = tuple(map(int, lengths))
            self.size = math.prod(self.shape)
        if self.size > MOST_ENTRIES:
            raise InputError(f"{name} makes {self.size:,} entries, and the limit is {MOST_ENTRIES:,}")
        self.is_vector = len(self.shape) == 1

    @property
    def flattened(self) -> Shape:
        return self if self.is_vector else Shape(self.size)

    def ownership(self, private: Private) -> Ownership:
        if not private:
            return Ownership()
        mask = np.full(self.size, private is True)
        for key in () if isinstance(private, bool) else private:
            mask[self.spans[key]] = True
        return Ownership(mask)

    def without(self, private: Private) -> Shape:
        """That of the shared entries."""
        if isinstance(private, bool):
            return Shape(0) if private else self
        return Shape({key: part.to_json() for key, part in self.parts.items() if key not in private})

    def to_json(self) -> Any:
        return {key: part.to_json() for key, part in self.parts.items()} or list(self.shape)

    def shaped(self, flat: np.ndarray) -> Variable:
        """Views of `flat`. Only its last axis is the variable's, and the others stay in front."""
        if self.parts:
            return {key: part.shaped(flat[..., self.spans[key]]) for key, part in self.parts.items()}
        return flat.reshape(flat.shape[:-1] + self.shape)

    def flat(self, value: Variable, name: str, *, fills: bool = False) -> np.ndarray:
        return np.concatenate(list(self.pieces(value, name, fills=fills)), dtype=np.float64)

    def pieces(self, value: Variable, name: str, *, fills: bool = False) -> Iterator[np.ndarray]:
        """Each array, flat and in its own precision. With `fills`, a number stands for all entries."""
        if self.parts and not (fills and np.isscalar(value)):
            if not isinstance(value, Mapping) or value.keys() != self.parts.keys():
                found = f"the keys {list(value)}" if isinstance(value, Mapping) else _kind(value)
                raise FormError(f"{name} must be a dict with the keys {list(self.parts)}, but it has {found}")
            for key in self.spans:
                yield from self.parts[key].pieces(value[key], f"{name}[{key!r}]", fills=fills)
            return
        array = real_array(value, name)
        if fills and not array.ndim:
            yield np.full(self.size, array)
        elif array.shape == self.shape or self._is_alike(array):
            yield array.reshape(-1)
        else:
            wanted = f"{self.size} real numbers" if self.is_vector else f"an array of the shape {self.shape}"
            raise FormError(f"{name} must be {wanted}, but it has the shape {array.shape}")

    def _is_alike(self, array: np.ndarray) -> bool:
        """A transposed matrix has the right size too, so only a vector takes any shape."""
        if self.is_vector:
            return array.size == self.size
        return array.squeeze().shape == tuple(length for length in self.shape if length != 1)


def real_array(value: Any, name: str) -> np.ndarray:
    try:
        array = as_array(value)
    except ValueError:  # rows of unlike lengths
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        found = f"the dtype {array.dtype}" if hasattr(value, "dtype") else _kind(value)
        raise FormError(f"{name} must be real numbers in one array, but it has {found}")
    return array


def one_number(value: Any, name: str) -> float:
    array = real_array(value, name)
    if array.size != 1:
        raise FormError(f"{name} must be a scalar, but it has the shape {array.shape}. Take its sum or mean")
    return float(array.item())


def arrays_in(variable: Variable) -> list[Any]:
    """In the order of the flat vector."""
    if isinstance(variable, Mapping):
        return [array for key in sorted(variable) for array in arrays_in(variable[key])]
    return [variable]


def mapped(function: Callable[..., Any], variable: Variable, *others: Variable) -> Variable:
    """A variable of the same form, from `function` of each array and of its counterparts."""
    if isinstance(variable, Mapping):
        return {key: mapped(function, variable[key], *(other[key] for other in others)) for key in variable}
    return function(variable, *others)


def flattened(variable: Variable, kept_axes: int = 0) -> np.ndarray:
    """The inverse of `Shape.shaped`."""
    arrays = map(np.asarray, arrays_in(variable))
    flat = [one.reshape(*one.shape[:kept_axes], math.prod(one.shape[kept_axes:])) for one in arrays]
    return np.concatenate(flat, axis=-1)


def shared_part(variable: Variable, private: Private) -> Variable:
    if isinstance(private, bool):
        return np.zeros(0) if private else variable
    return {key: part for key, part in variable.items() if key not in private}


def with_shared_part(variable: Variable, private: Private, shared: Variable) -> Variable:
    """The private part of `variable`, with that `shared` one."""
    if isinstance(private, bool):
        return variable if private else shared
    return {key: part if key in private else shared[key] for key, part in variable.items()}


def _kind(value: Any) -> str:
    return f"the type {type(value).__name__}"

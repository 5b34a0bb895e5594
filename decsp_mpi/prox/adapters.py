"""From what a user gives as a prox (an operator, a function, an object or a dict) to a `ProxOperator`."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import ProxKernel
from decsp_mpi.prox.protocol import METRICS, ProxOperator
from decsp_mpi.variables import Shape

if TYPE_CHECKING:
    from decsp_mpi.curvature.metric import Metric


def flat_operator(prox: Any, shape: Shape, name: str) -> ProxOperator | None:
    """For the flat form of a variable of that shape."""
    if prox is None:
        return None
    if type(prox).__module__.startswith(f"{__package__}."):  # One of ours, and no subclass.
        return prox.for_shape(shape)
    if isinstance(prox, Mapping):
        if not shape.parts or not prox.keys() <= shape.parts.keys():
            known = f"the keys {list(shape.parts)}" if shape.parts else "no keys"
            raise InputError(f"{name} has the keys {list(prox)}, but its variable has {known}")
        by_key = {key: flat_operator(prox[key], shape.parts[key], f"{name}[{key!r}]") for key in prox}
        spans = [(span, by_key.get(key)) for key, span in shape.spans.items() if shape.parts[key].size]
        return _ByKey([(span, own) for span, own in spans if own], shape.size)
    if isinstance(prox, type) or not (callable(prox) or callable(getattr(prox, "prox", None))):
        raise InputError(f"{name} must be a function prox(v, step), or an operator such as prox.Ball(1)")
    # What a class offers holds for its own formula, and not for one that a subclass puts in its place.
    own = next((set(vars(kind)) for kind in type(prox).__mro__ if {"__call__", "prox"} & {*vars(kind)}), ())
    if "for_shape" in own:
        return prox.for_shape(shape)
    if hasattr(prox, "proxdual"):
        return _Function(prox.prox, lambda v: _pyproximal_value(prox, v), Shape(shape.size), name)
    is_called = "__call__" in own and (not hasattr(type(prox), "prox") or _call_takes_step(prox))
    return _Function(prox if is_called else prox.prox, getattr(prox, "value", None), shape, name)


def _call_takes_step(prox: Any) -> bool:
    """Beside a method `prox`, the call may give the value instead."""
    rest = list(inspect.signature(prox).parameters.values())[1:]
    return any(argument.name == "step" or argument.default is argument.empty for argument in rest[:1])


def _pyproximal_value(operator: Any, v: np.ndarray) -> float | None:
    """PyProximal's operators take flat vectors. Their call gives g(v), or for a set whether v is in it."""
    try:
        value = operator(v)
    except NotImplementedError:
        return None
    return 0.0 if isinstance(value, bool | np.bool_) else float(value)


class _Function(ProxOperator):
    """A user's own `function`, and any for its `value`. Both take the variable in its `shape`."""

    def __init__(self, function: Any, value: Any, shape: Shape, name: str) -> None:
        self._function, self._value, self._shape, self._name = function, value, shape, f"the value of {name}"

    def __call__(self, v: np.ndarray, step: float = 1.0) -> np.ndarray:
        if self._shape.is_vector:
            return self._function(v, step)
        return self._shape.flat(self._function(self._shape.shaped(v), step), self._name)

    def for_shape(self, shape: Shape) -> ProxOperator:
        return self

    def value(self, v: np.ndarray) -> float | None:
        return self._value(self._shape.shaped(v)) if callable(self._value) else None


class _ByKey(ProxOperator):
    """An operator for each of some spans of a vector. It offers what they all do."""

    def __init__(self, operators: list[tuple[slice, ProxOperator]], size: int) -> None:
        self._operators = operators
        self._whole = next((own for span, own in operators if span == slice(0, size)), None)

    def __call__(self, v: np.ndarray, step: float = 1.0) -> np.ndarray:
        u = np.array(v, dtype=np.float64)
        for span, own in self._operators:
            u[span] = own(u[span].copy(), step)
        return u

    @property
    def richest_metric(self) -> str:
        """Any metric beyond a diagonal one would tie the spans together."""
        most = "full" if self._whole or self.is_identity else "diagonal"
        return min([most, *(own.richest_metric for _, own in self._operators)], key=METRICS.index)

    @property
    def is_identity(self) -> bool:
        return all(own.is_identity for _, own in self._operators)

    @property
    def ties_keys(self) -> bool:
        return False

    def restricted(self, mask: np.ndarray) -> ProxOperator:
        kept = [
            (slice(int(mask[: span.start].sum()), int(mask[: span.stop].sum())), own)
            for span, own in self._operators
            if mask[span.start]
        ]
        return _ByKey(kept, int(mask.sum()))

    def for_shape(self, shape: Shape) -> ProxOperator:
        return self

    def kernel(self, size: int, metric: Metric | None = None) -> ProxKernel:
        if self._whole:
            return self._whole.kernel(size, metric)
        parts = [
            (span, own.kernel(span.stop - span.start, metric and metric.diagonal(metric.scale[span])))
            for span, own in self._operators
        ]
        return _joined(parts, size)

    def diagonal_kernel(self, steps: np.ndarray) -> tuple[np.ndarray, ProxKernel]:
        if self._whole:
            return self._whole.diagonal_kernel(steps)
        allowed, parts = steps.copy(), []
        for span, own in self._operators:
            allowed[span], kernel = own.diagonal_kernel(steps[span])
            parts.append((span, kernel))
        return allowed, _joined(parts, steps.size)

    def tangent(self, direction: np.ndarray) -> np.ndarray:
        allowed = direction.copy()
        for span, own in self._operators:
            allowed[span] = own.tangent(direction[span])
        return allowed

    def value(self, v: np.ndarray) -> float | None:
        values: list[Any] = [own.value(v[span]) for span, own in self._operators]
        return None if None in values else sum(values)

    def describe(self) -> str | None:
        parts = [(span, own.describe()) for span, own in self._operators]
        named = [f"{words} on entries {span.start} to {span.stop - 1}" for span, words in parts if words]
        return ("; ".join(named) or "none") if len(named) == len(parts) else None


def _joined(parts: list[tuple[slice, ProxKernel]], size: int) -> ProxKernel:
    def apply(v: np.ndarray, step: float) -> np.ndarray:
        for span, kernel in parts:
            kernel.apply(v[span], step)
        return v

    return kernels.load().UserProx(size, apply)

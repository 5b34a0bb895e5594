"""A user's functions of shaped variables, as functions of flat vectors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.problems.layout import FormError, Layout, Variable, real_array
from decsp_mpi.prox import Prox, Separately, acts_on_entries, for_shape

ShapedProx = Callable[[Variable, float], Variable] | Mapping[str, Any]


def gradient_pair(parts: Any) -> Any:
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise FormError(f"the gradient must return the pair (grad_x, grad_y), not a {type(parts).__name__}")
    return parts


def one_number(value: Any, name: str) -> float:
    array = real_array(value, name)
    if array.size != 1:
        raise FormError(f"{name} must be a scalar, but it has the shape {array.shape}. Take its sum or mean")
    return float(array.item())


def flat_gradient(gradient: Callable[..., Any], of_x: Layout, of_y: Layout) -> Callable[..., Any]:
    if of_x.is_vector and of_y.is_vector:
        return gradient  # The kernel checks what it returns, at less cost.

    def flat(x: np.ndarray, y: np.ndarray, batch: Any) -> tuple[np.ndarray, np.ndarray]:
        grad_x, grad_y = gradient_pair(gradient(of_x.shaped(x), of_y.shaped(y), batch))
        return of_x.flat(grad_x, "grad_x"), of_y.flat(grad_y, "grad_y")

    return flat


def flat_prox(prox: ShapedProx | None, layout: Layout, name: str) -> Prox | None:
    if layout.is_vector and callable(prox) and not isinstance(prox, type):
        return prox
    return _flat_part(prox, layout, name)


def _flat_part(prox: ShapedProx | None, layout: Layout, name: str) -> Prox | None:
    if isinstance(prox, Mapping):
        if not layout.parts or not prox.keys() <= layout.parts.keys():
            known = f"the keys {list(layout.parts)}" if layout.parts else "no keys"
            raise InputError(f"{name} has the keys {list(prox)}, but its variable has {known}")
        parts = [
            (span, _flat_part(prox.get(key), layout.parts[key], f"{name}[{key!r}]"))
            for key, span in layout.spans.items()
        ]
        return Separately([(span, own) for span, own in parts if own and span.stop > span.start])
    if prox is None:
        return None
    if isinstance(prox, type) or not callable(prox):
        raise InputError(f"{name} must be a function prox(v, step), or an operator such as prox.Ball(1)")
    if acts_on_entries(prox):
        return prox if layout.parts else for_shape(prox, layout.shape)
    return _OnShapes(prox, layout, name)


class _OnShapes:
    def __init__(self, prox: Any, layout: Layout, name: str) -> None:
        self._prox, self._layout, self._name = prox, layout, f"the value of {name}"
        if hasattr(prox, "value"):
            self.value = lambda v: prox.value(layout.shaped(v))

    def __call__(self, v: np.ndarray, step: float) -> np.ndarray:
        return self._layout.flat(self._prox(self._layout.shaped(v), step), self._name)

"""Compiling a JAX function that needs its batch as a Python number, such as one that slices its data."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

_MOST_PROGRAMS = 32  # Each takes megabytes, and a good part of a second to compile.


class CompiledByBatch:
    """`function(x, y, batch)`, traced once for each batch.

    `jax.jit` with a static batch would compile a copy of the data into each batch's program. Here the arrays
    that a trace uses are arguments, and are held once. Batches that differ only in those share a program.
    """

    def __init__(self, jax: Any, function: Callable[[Any, Any, int], Any]) -> None:
        self._jax, self._function = jax, function
        self._by_batch: dict[int, Callable[[Any, Any], Any]] = {}
        self._programs: dict[object, Any] = {}
        self._arrays: dict[object, Any] = {}

    def __call__(self, x: Any, y: Any, batch: int) -> Any:
        if batch not in self._by_batch:
            self._by_batch[batch] = self._compile(x, y, batch)
        return self._by_batch[batch](x, y)

    def _compile(self, x: Any, y: Any, batch: int) -> Callable[[Any, Any], Any]:
        jax = self._jax

        def as_written(x: Any, y: Any) -> Any:
            return self._function(x, y, batch)

        def with_slices_taken(x: Any, y: Any) -> Any:
            with jax.ensure_compile_time_eval():
                return as_written(x, y)

        if len(self._programs) == _MOST_PROGRAMS:
            return as_written
        traced, shapes = jax.make_jaxpr(with_slices_taken, return_shape=True)(x, y)
        jaxpr, form = traced.jaxpr, jax.tree_util.tree_structure(shapes)

        def evaluate(arrays: list[Any], x: Any, y: Any) -> Any:
            return form.unflatten(jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree_util.tree_leaves((x, y))))

        arrays = [self._held_once(array) for array in traced.consts]
        lowered = jax.jit(evaluate, keep_unused=True).lower(arrays, x, y)
        text = lowered.as_text()
        key = batch if "callback" in text else text  # The text does not show which Python function is called.
        if key not in self._programs:
            self._programs[key] = lowered.compile()
        return partial(self._programs[key], arrays)

    def _held_once(self, array: Any) -> Any:
        jax = self._jax
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):  # NumPy has no such type.
            return array
        values = np.ascontiguousarray(array)
        key = array.shape, values.dtype, hashlib.sha256(values.reshape(-1).view(np.uint8).data).digest()
        if key not in self._arrays:
            self._arrays[key] = jax.numpy.asarray(array)
        return self._arrays[key]

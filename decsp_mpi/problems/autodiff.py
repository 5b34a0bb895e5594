"""Gradients of a loss that is written in PyTorch or in JAX. Neither is imported before it is asked for."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.kernels.tensors import as_array
from decsp_mpi.problems.jax_batches import CompiledByBatch
from decsp_mpi.variables import FormError, Variable, arrays_in, mapped, one_number, real_array

Loss = Callable[[Variable, Variable, Any], Any]


class Autodiff(ABC):
    """`loss` gets x and y as the library's arrays, with the shapes and the precision of x0 and y0.

    To the rest of the package, a named tuple is a dict of its fields.
    """

    library: str  # its module, and the extra that installs it

    def __init__(self, loss: Loss, x0: Variable, y0: Variable) -> None:
        try:
            self._module: Any = importlib.import_module(self.library)
        except ImportError as error:
            raise InputError(
                f"Problem.from_{self.library} cannot import {self.library} ({error}). It is the extra "
                f"`{self.library}`: run `pip install {self.library}`"
            ) from error
        if not callable(loss):
            raise InputError("`loss` must be a function loss(x, y, batch) that returns a scalar")
        y0 = np.zeros(0) if y0 is None else y0
        self._user_loss, self._forms = loss, (_form(x0), _form(y0))
        x0, y0 = _as_dicts(x0), _as_dicts(y0)
        self.x0, self.y0 = self._start(x0, "x0"), self._start(y0, "y0")
        self.frozen = mapped(self._is_frozen, x0), mapped(self._is_frozen, y0)  # a flag for each array
        flags = arrays_in(self.frozen[0]) + arrays_in(self.frozen[1])
        arrays = zip(arrays_in(self.x0) + arrays_in(self.y0), flags, strict=True)
        if any(flags) and all(flag or not array.size for array, flag in arrays):
            raise InputError("every parameter has requires_grad=False, so there is nothing to solve for")

    @abstractmethod
    def gradient(self, x: Variable, y: Variable, batch: Any) -> tuple[Variable, Variable]: ...

    @abstractmethod
    def value(self, x: Variable, y: Variable, batch: Any) -> float: ...

    @abstractmethod
    def _default_type(self) -> Any: ...

    def with_frozen(self, x: Variable, y: Variable) -> list[Variable]:
        """With the start's values in the frozen arrays."""
        return self._map_with_start(
            lambda values, start, fixed: start.astype(float) if fixed else values, x, y
        )

    def _map_with_start(
        self, function: Callable[[Any, np.ndarray, bool], Any], *parts: Variable
    ) -> list[Variable]:
        """`function(values, their start, whether they are frozen)` of each array of x and of y."""
        return [mapped(function, *own) for own in zip(parts, (self.x0, self.y0), self.frozen, strict=True)]

    def _is_frozen(self, start: Any) -> bool:
        return False

    def _loss(self, x: Variable, y: Variable, batch: Any) -> Any:
        return self._user_loss(self._forms[0](x), self._forms[1](y), batch)

    def _start(self, start: Variable, name: str) -> Variable:
        def floats(value: Any) -> np.ndarray:
            if isinstance(value, list | tuple) and any(hasattr(item, "shape") for item in value):
                raise FormError(f"{name} is a list of arrays. Give one array, or a dict of them by name")
            array = real_array(value, name)
            if str(getattr(value, "dtype", "")).endswith("float16"):
                raise FormError(f"{name} is in half precision, which is too coarse. Use float32 or float64")
            has_precision = hasattr(value, "dtype") and array.dtype.kind == "f"
            return array.astype(array.dtype if has_precision else self._default_type())

        try:
            return mapped(floats, start)
        except FormError as error:
            raise InputError(str(error)) from None


class Torch(Autodiff):
    library = "torch"

    def gradient(self, x: Variable, y: Variable, batch: Any) -> tuple[Variable, Variable]:
        torch = self._module
        with torch.inference_mode(False), torch.enable_grad():
            x, y = self._tensors(x, y)
            loss = self._loss(x, y, batch)
            one_number(loss, "the loss")
            if not getattr(loss, "requires_grad", False):
                raise FormError(
                    "the loss must be a tensor that is computed from x and y. Do not call item(), detach() "
                    "or NumPy on the way, and use a module through torch.func.functional_call"
                )
            inputs = [tensor for tensor in (*arrays_in(x), *arrays_in(y)) if tensor.requires_grad]
            loss.backward(inputs=inputs)
        if all(tensor.grad is None for tensor in inputs):
            raise FormError(
                "the loss depends on neither x nor y. Use a module through torch.func.functional_call"
            )
        return mapped(self._gradient_of, x), mapped(self._gradient_of, y)

    def value(self, x: Variable, y: Variable, batch: Any) -> float:
        with self._module.enable_grad():  # A loss may take derivatives of its own.
            x, y = self._tensors(x, y)
            return one_number(self._loss(x, y, batch), "the loss")

    def _tensors(self, x: Variable, y: Variable) -> list[Variable]:
        def tensor(values: np.ndarray, start: np.ndarray, is_frozen: bool) -> Any:
            typed = np.array(start if is_frozen else values, start.dtype)
            return self._module.from_numpy(typed).requires_grad_(not is_frozen)

        return self._map_with_start(tensor, x, y)

    def _is_frozen(self, start: Any) -> bool:
        """A plain tensor needs no gradient either, but it is only a start."""
        return isinstance(start, self._module.nn.Parameter) and not start.requires_grad

    def _gradient_of(self, tensor: Any) -> np.ndarray:
        return as_array(self._module.zeros_like(tensor) if tensor.grad is None else tensor.grad)

    def _default_type(self) -> Any:
        return np.float64 if self._module.get_default_dtype() == self._module.float64 else np.float32


class Jax(Autodiff):
    library = "jax"

    def __init__(self, loss: Loss, x0: Variable, y0: Variable, is_stream: bool) -> None:
        super().__init__(loss, x0, y0)
        jax = self._module
        self._cpu = jax.devices("cpu")[0]
        both = jax.value_and_grad(self._scalar_loss, argnums=(0, 1))
        # Fastest first: compiled once; traced for each batch, whose number may then index anything; and
        # as written, which may branch on x. A way is dropped when the loss cannot be traced in it.
        for_each_batch = [] if is_stream else [CompiledByBatch(jax, both)]
        self._ways = [jax.jit(both), *for_each_batch, both]

    def gradient(self, x: Variable, y: Variable, batch: Any) -> tuple[Variable, Variable]:
        grad_x, grad_y = self._evaluate(x, y, batch)[1]
        return mapped(np.asarray, grad_x), mapped(np.asarray, grad_y)

    def value(self, x: Variable, y: Variable, batch: Any) -> float:
        return float(self._evaluate(x, y, batch)[0])

    def _evaluate(self, x: Variable, y: Variable, batch: Any) -> Any:
        with self._module.default_device(self._cpu):
            while len(self._ways) > 1:
                try:
                    return self._ways[0](*self._typed(x, y), batch)
                except Exception:  # A tracer can cause any error. A true one comes again in the last way.
                    del self._ways[0]
            return self._ways[0](*self._typed(x, y), batch)

    def _typed(self, x: Variable, y: Variable) -> tuple[Variable, Variable]:
        x, y = self._map_with_start(lambda values, start, _: np.array(values, start.dtype), x, y)
        return x, y

    def _scalar_loss(self, x: Variable, y: Variable, batch: Any) -> Any:
        loss = self._loss(x, y, batch)
        if not isinstance(loss, self._module.Array):
            raise FormError(f"the loss must be a JAX scalar, but it has the type {type(loss).__name__}")
        one_number(np.broadcast_to(0.0, loss.shape), "the loss")  # A tracer has only its shape.
        return loss.reshape(())

    def _default_type(self) -> Any:
        return self._module.dtypes.canonicalize_dtype(np.float64)


def _is_named_tuple(variable: Variable) -> bool:
    return isinstance(variable, tuple) and hasattr(variable, "_asdict")


def _as_dicts(variable: Variable) -> Variable:
    variable = variable._asdict() if _is_named_tuple(variable) else variable
    if isinstance(variable, Mapping):
        return {key: _as_dicts(part) for key, part in variable.items()}
    return variable


def _form(variable: Variable) -> Callable[[Variable], Variable]:
    """The inverse of `_as_dicts`, for variables like this one."""
    make = type(variable) if _is_named_tuple(variable) else dict
    fields = variable._asdict() if _is_named_tuple(variable) else variable
    if not isinstance(fields, Mapping):
        return lambda array: array
    forms = {key: _form(part) for key, part in fields.items()}
    return lambda parts: make(**{key: form(parts[key]) for key, form in forms.items()})

"""Checked reading of `--set` values. They are the same on every rank, so every rank raises alike."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real

from decsp_mpi.errors import InputError
from decsp_mpi.methods.node import Node


def switch(node: Node, name: str) -> bool:
    return bool(_checked(node, name, lambda value: value in (0, 1), "0 or 1"))


def fraction(node: Node, name: str, default: float | None = None) -> float:
    return _checked(node, name, lambda value: 0 < value <= 1, "above 0, and at most 1", default)


def magnitude(node: Node, name: str, default: float) -> float:
    return _checked(node, name, lambda value: 0 <= value < math.inf, "finite, and 0 or more", default)


def count(node: Node, name: str, default: int, most: int) -> int:
    def is_valid(value: float) -> bool:
        return 1 <= value <= most and value.is_integer()

    return int(_checked(node, name, is_valid, f"a whole number from 1 to {most:,}", default))


def _checked(
    node: Node, name: str, is_valid: Callable[[float], bool], wanted: str, default: float | None = None
) -> float:
    """`default` stands in where the method's own default is None, because it depends on the run."""
    value = node.parameters[name]
    if value is None and default is not None:
        return default
    if not (isinstance(value, Real) and is_valid(float(value))):
        raise InputError(f"--set {name} is {value!r}, but it must be {wanted}")
    return float(value)

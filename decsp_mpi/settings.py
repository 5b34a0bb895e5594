"""Everything that configures a run. docs/options.md describes each field."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from decsp_mpi.errors import InputError

Pair = tuple[float, float]  # One value for x, and one for y.

CHOICES = {
    "steps": ("auto", "theory", "paper"),
    "coding": ("fixed", "entropy"),
    "init": ("zero", "random"),
    "sampling": ("uniform", "lipschitz"),
}
MOST_LOCAL_STEPS = 100_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a value to the method. The codec checks its own fields, and the graph its own."""

    topology: str | os.PathLike[str] = "torus"
    weights: Any = None
    bits: float | str | None = None
    coding: str = "fixed"
    block: int | None = None
    compressor: Any = None
    steps: str = "auto"
    step: float | Pair | None = None
    gamma: float | Pair | None = None
    alpha: float | Pair | None = None
    ref_prob: float | None = None
    local_steps: int | str = 1
    sampling: str = "uniform"
    parameters: Mapping[str, float] = field(default_factory=dict)
    init: str = "zero"
    seed: int = 0
    rounds: int | None = None
    tol: float | None = None
    monitor_every: int | None = None
    reference: Any = None
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_every: float | None = None
    time_limit: float | None = None
    hang_timeout: float = 600.0

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            self._require(name, getattr(self, name) in choices, f"one of {', '.join(choices)}")
        for name in ("seed", "rounds", "monitor_every"):
            value = getattr(self, name)
            self._require(name, value is None or _is_count(value, 0, 2**62), "a whole number, 0 or more")
        for name in ("tol", "checkpoint_every", "time_limit", "hang_timeout"):
            value = getattr(self, name)
            self._require(name, value is None or value == 0 or _is_positive(value), "a number, 0 or more")
        for name, most in (("step", math.inf), ("gamma", math.inf), ("alpha", 1.0)):
            value = getattr(self, name)
            pair = value if isinstance(value, tuple | list) else (value, value)
            valid = value is None or (len(pair) == 2 and all(_is_positive(part, most) for part in pair))
            self._require(name, valid, f"above 0{' and at most 1' * (most == 1)}, or two such (x and y)")
        self._require(
            "ref_prob", self.ref_prob is None or _is_positive(self.ref_prob, 1), "above 0, at most 1"
        )
        self._require(
            "local_steps",
            self.local_steps == "auto" or _is_count(self.local_steps, 1, MOST_LOCAL_STEPS),
            f"auto, or a whole number from 1 to {MOST_LOCAL_STEPS}",
        )
        if self.out is None and (self.resume or self.checkpoint_every):
            raise InputError("--resume and --checkpoint-every need --out, the file that holds the run")
        if self.resume and self.overwrite:
            raise InputError("--resume continues --out and --overwrite replaces it; give one of them")

    def _require(self, name: str, valid: bool, wanted: str) -> None:
        if not valid:
            raise InputError(f"{flag(name)} is {getattr(self, name)!r}, but it must be {wanted}")


def flag(name: str) -> str:
    """The command line's spelling of a field."""
    return "--set" if name == "parameters" else "--" + name.replace("_", "-")


def as_pair(value: float | Pair) -> Pair:
    x, y = value if isinstance(value, tuple | list) else (value, value)
    return float(x), float(y)


def _is_count(value: Any, least: int, most: int) -> bool:
    return isinstance(value, Integral) and least <= int(value) <= most


def _is_positive(value: Any, most: float = math.inf) -> bool:
    return isinstance(value, Real) and math.isfinite(value) and 0 < float(value) <= most

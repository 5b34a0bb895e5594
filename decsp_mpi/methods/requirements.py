"""Checking that a method can serve the options and the problem that it is given."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.methods import built_in_method
from decsp_mpi.methods.base import Method
from decsp_mpi.options import declared, flag
from decsp_mpi.problems.base import Problem
from decsp_mpi.prox import Prox
from decsp_mpi.settings import TUNABLE, Settings

_FOR_GOSSIP = ("steps", "metric", "momentum", "compressor")  # A line search and a sum have no use for them.
_FEWEST_SUMMED_BITS = 2  # With fewer, a message may add more error than it removes.


def method_class(method: Any) -> type[Method]:
    if isinstance(method, str):
        return built_in_method(method)
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise InputError("the method must be a name, or a subclass of decsp_mpi.Method")
    return method


def method_name(method: type[Method]) -> str:
    return vars(method).get("name", method.__name__)


def _untouched(field: str) -> list[Any]:
    """One local step and uniform batches are what every method takes."""
    default = getattr(Settings, field)
    return [default, {"local_steps": 1, "sampling": "uniform"}.get(field, default)]


def settings_for(method: type[Method], problem: Problem, settings: Settings) -> Settings:
    """The settings with the method's defaults, once it is clear that the method can do what is asked."""
    name = method_name(method)
    for field in (*declared(Settings, TUNABLE), *(_FOR_GOSSIP if method.sums_along_tree else ())):
        if field not in method.tunables and getattr(settings, field) not in _untouched(field):
            raise InputError(f"{name} has no use for {flag(field)}; leave it out")
    if (
        method.sums_along_tree
        and isinstance(settings.bits, int | float)
        and settings.bits < _FEWEST_SUMMED_BITS
    ):
        raise InputError(f"{name} needs --bits {_FEWEST_SUMMED_BITS} or more; without --bits it chooses them")
    for unknown in settings.parameters.keys() - method.default_parameters.keys():
        known = ", ".join(method.default_parameters) or "none"
        raise InputError(f"{name} has no parameter {unknown!r}; it has {known}")
    if problem.sampler is not None and not method.takes_streams:
        raise InputError(
            f"{name} needs a finite number of batches, but this problem is a stream. "
            "Use crdpsg, dposg or dmhsgd"
        )
    if problem.has_private and not method.takes_private:
        raise InputError(
            f"{name} sends all of x and y, so it cannot keep any private. Use tree-qn, cdpsvrg, crdpsg or "
            "cdpssg, or leave out private_x and private_y"
        )
    if not method.takes_penalties:
        for block in problem.variable_blocks().nonempty:
            if _depends_on_step(block.prox, block.size):
                raise InputError(
                    f"{name} handles constraints, but no l1, elastic-net or other penalty, and "
                    f"prox_{block.name} is one: its value depends on the step. Use cdpsvrg or optimal-vi"
                )
    if settings.needs_constants and settings.link_failures:
        raise InputError(
            f"--steps {settings.steps} is proven for a fixed graph. With --link-failures use auto or plain"
        )
    if settings.needs_constants and settings.local_steps == "auto":
        raise InputError(f"--local-steps auto goes with --steps auto; under {settings.steps}, give a number")
    return replace(
        settings,
        bits=method.default_bits if settings.bits is None and settings.compressor is None else settings.bits,
        local_steps=settings.local_steps or 1,
        sampling=settings.sampling or "uniform",
        rounds=method.default_rounds if settings.rounds is None else settings.rounds,
        tol=method.default_tol if settings.tol is None else settings.tol,
    )


def _depends_on_step(prox: Prox, size: int) -> bool:
    """Of all proxes, only a projection ignores its step. A long step brings out even a faint penalty."""
    rng = np.random.default_rng(0)
    for scale in (1e-3, 1.0, 1e3, 1e6):
        noise = scale * rng.normal(size=size)
        for v in (noise, np.abs(noise), -np.abs(noise)):  # A penalty may act on one side only.
            with np.errstate(all="ignore"):
                # Copies, since a prox may work in place or reuse its output.
                short, *longer = (np.array(prox(v.copy(), step), np.float64) for step in (1e-3, 1.0, 1e6))
                if any((np.abs(u - short) > 1e-6 * (scale + np.abs(short))).any() for u in longer):
                    return True
    return False

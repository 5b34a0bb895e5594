"""A run from its set-up to its result."""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from decsp_mpi.compression import Compressor
from decsp_mpi.errors import InputError
from decsp_mpi.methods import built_in_method
from decsp_mpi.methods.base import Method
from decsp_mpi.network.exchange import Exchange
from decsp_mpi.network.watchdog import Watchdog
from decsp_mpi.network.world import World
from decsp_mpi.problems.base import Problem
from decsp_mpi.runtime import config as records
from decsp_mpi.runtime.alarms import Signals
from decsp_mpi.runtime.assembly import build_graph, build_node, completed
from decsp_mpi.runtime.checkpoint import Store
from decsp_mpi.runtime.loop import Loop
from decsp_mpi.runtime.monitor import Monitor
from decsp_mpi.runtime.observer import Observer
from decsp_mpi.runtime.reference import find_reference
from decsp_mpi.runtime.result import Result
from decsp_mpi.settings import Pair, Settings

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def solve(
    problem: Problem,
    method: str | type[Method] = "cdpsvrg",
    comm: Intracomm | None = None,
    *,
    topology: str | os.PathLike[str] = "torus",
    weights: ArrayLike | os.PathLike[str] | None = None,
    bits: float | str | None = None,
    coding: Literal["fixed", "entropy"] = "fixed",
    block: int | None = None,
    compressor: Compressor | str | None = None,
    steps: Literal["auto", "theory", "paper"] = "auto",
    step: float | Pair | None = None,
    gamma: float | Pair | None = None,
    alpha: float | Pair | None = None,
    ref_prob: float | None = None,
    local_steps: int | Literal["auto"] = 1,
    sampling: Literal["uniform", "lipschitz"] = "uniform",
    parameters: Mapping[str, float] | None = None,
    init: Literal["zero", "random"] = "zero",
    seed: int = 0,
    rounds: int | None = None,
    tol: float | None = None,
    monitor_every: int | None = None,
    reference: ArrayLike | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    checkpoint_every: float | None = None,
    time_limit: float | None = None,
    hang_timeout: float = 600.0,
) -> Result:
    """Solve the saddle-point problem of which each rank of `comm` holds its own `problem`.

    Every rank calls this with the same settings, which are the command line's (see docs/options.md), and
    gets the result. Nothing is written unless `out` is given. A run that fails to converge still returns:
    look at `result.stop_reason`. Bad input raises `InputError` on every rank. Any other exception ends the
    whole job with its traceback, since the other ranks could only wait.
    """
    parameters = parameters or {}
    chosen = {name: value for name, value in locals().items() if name not in ("problem", "method", "comm")}
    started = time.monotonic()
    with World(comm) as world:
        with world.together():
            settings = Settings(**chosen)
        with Store(world, settings) as store:
            result = run(world, problem, method, settings, store, store.claim(), Observer(), started)
        if world.is_root and result.stop_reason in ("stalled", "diverged"):
            Observer().warned(f"{result.method} {result.stop_reason}: {result.message}")
        return result


def run(
    world: World,
    problem: Problem,
    method: str | type[Method],
    settings: Settings,
    store: Store,
    earlier: Result | None,
    observer: Observer,
    started: float,
) -> Result:
    """`earlier` is the run to resume, as the `store` found it."""
    observer = observer if world.is_root else _Silence()
    world.bytes_sent.clear()
    with ExitStack() as stack:
        stack.callback(Signals.forget)
        if settings.out is not None:  # With no file to save to, a signal keeps its usual meaning.
            stack.enter_context(Signals.catching(signal.SIGUSR1))
        with world.together():
            method = _checked(world, problem, method)
            settings = completed(settings, method, problem)
            config = records.requested_config(world, problem, method, settings)
            if earlier is not None and world.is_root:
                records.require_same_config(earlier, config)
        records.require_agreement(world, config)
        store.require_space(problem.size)

        exchange = stack.enter_context(closing(Exchange(world, build_graph(world, settings))))
        stack.enter_context(Watchdog(exchange, settings.hang_timeout))
        state = store.load_state() if earlier else None
        node = build_node(exchange, problem, method, settings, state and state["measured"])
        identity = records.identity(node) if settings.out is not None else {}
        with world.together():
            if earlier and state:
                records.require_same_node(earlier, node, state["identity"], identity)
        if earlier and _is_finished(earlier, settings):
            observer.noticed(f"{earlier.path} is finished. More --rounds or a smaller --tol would extend it")
            return earlier

        solver = method(node)
        reference = earlier.reference if earlier else find_reference(node)
        world.purpose = "setup"
        config["setup"] = earlier.config["setup"] if earlier else records.derived_config(solver)
        loop = Loop(solver, Monitor(solver, reference), store, observer, config, identity)
        observer.started(config)
        if earlier and state:
            loop.restore(state, earlier)
            observer.noticed(f"resuming {earlier.path} at round {earlier.rounds:,}")
        if settings.out is not None:  # Until now there was nothing to save, so these ended the run at once.
            stack.enter_context(Signals.catching(signal.SIGTERM, signal.SIGINT))
        return loop.run(started)


def _checked(world: World, problem: Any, method: Any) -> type[Method]:
    if not isinstance(problem, Problem):
        raise InputError(f"the problem must be a decsp_mpi.Problem, not a {type(problem).__name__}")
    if problem.nodes not in (None, world.size):
        raise InputError(
            f"the problem was made for {problem.nodes} ranks, but the communicator has {world.size}"
        )
    if isinstance(method, str):
        return built_in_method(method)
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise InputError("the method must be a name, or a subclass of decsp_mpi.Method")
    return method


def _is_finished(earlier: Result, settings: Settings) -> bool:
    assert settings.rounds is not None and settings.tol is not None
    if earlier.stop_reason in records.UNFINISHED:
        return False
    no_stricter = settings.tol == earlier.config["tol"] or 0 < earlier.config["tol"] < settings.tol
    no_longer = settings.rounds <= earlier.config["rounds"]
    return earlier.rounds >= settings.rounds or (no_stricter and (earlier.converged or no_longer))


class _Silence(Observer):
    def _ignore(self, *_: Any, **__: Any) -> None:
        pass

    started = progressed = noticed = warned = _ignore

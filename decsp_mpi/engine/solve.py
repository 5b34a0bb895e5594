"""A run from its set-up to its result."""

from __future__ import annotations

import inspect
import signal
import time
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from decsp_mpi.control.run_control import Watcher
from decsp_mpi.engine.callback import Function
from decsp_mpi.engine.interrupts import Signals
from decsp_mpi.engine.observer import Observer, Terminal
from decsp_mpi.engine.recorder import Functions, require_functions
from decsp_mpi.engine.recovery.history import History
from decsp_mpi.engine.run import Job, run_once
from decsp_mpi.engine.wording import named
from decsp_mpi.errors import InputError
from decsp_mpi.methods.base import Method
from decsp_mpi.network.faults import abort, ulfm
from decsp_mpi.network.faults.call_entry import enter
from decsp_mpi.network.faults.watchdog import Watchdog
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.problems.base import Problem
from decsp_mpi.results.checkpoint import Store
from decsp_mpi.results.result import Result
from decsp_mpi.settings import Settings

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_OPTIONS = inspect.signature(Settings)


def solve(
    problem: Problem,
    method: str | type[Method] | None = None,
    comm: Intracomm | None = None,
    *,
    callback: Function | None = None,
    record: Functions | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Solve the saddle-point problem of which each rank of `comm` holds its own `problem`.

    Every rank calls this with the same settings, which are the command line's (see docs/options.md), and
    gets the result. Nothing is written unless `out` is given. A run that fails to converge still returns:
    look at `result.stop_reason`. Bad input raises `InputError` on every rank. Any other exception ends the
    whole job with its traceback, since the other ranks could only wait.

    Without a `method`, the run starts as C-DPSVRG, and hands over to `tree-qn` wherever that pays.
    `callback(reading)` is called on rank 0 at each row of the trace, and stops the run if it returns True.
    `record` has functions f(x, y) by name. The trace keeps the mean of each over the ranks that give it.
    `progress` prints the command line's header and progress to stderr.
    """
    if options.keys() - _OPTIONS.parameters.keys():
        _OPTIONS.bind(**options)  # A misspelt option is a TypeError, on this rank alone.
    started = time.monotonic()
    try:
        settings, refusal = Settings(**options), None
    except InputError as error:
        settings, refusal = Settings(), error
    # A rank may spend any time on its data, so the default timeout begins only when all have come.
    with enter("solve", comm, settings.hang_timeout if "hang_timeout" in options else 0.0) as world:
        observer = Terminal(world, quiet=False) if progress else Observer()
        with Store(world, settings) as store:
            with Watchdog(world, settings.hang_timeout if settings.out is not None else 0.0):  # for the disk
                with world.sharing_errors():
                    if refusal:
                        raise refusal
                    if not (callback is None or callable(callback)):
                        raise InputError(f"the callback must be a function, not a {type(callback).__name__}")
                    require_functions(record := {} if record is None else record)
                earlier = store.claim()
            result = run(
                world, problem, method, settings, store, earlier, observer, started, callback, record
            )
        abort.take_status_as_deliberate()
        if world.is_root and result.stop_reason in ("stalled", "diverged"):
            observer.warned(f"{result.summary['finished_by']} {result.stop_reason}: {result.message}")
        return result


# So that `help` and editors list the options, which `Settings` declares.
*_own, _ = inspect.signature(solve).parameters.values()
solve.__signature__ = inspect.Signature([*_own, *_OPTIONS.parameters.values()])  # type: ignore[attr-defined]


def run(
    world: World,
    problem: Problem,
    method: str | type[Method] | None,
    settings: Settings,
    store: Store,
    earlier: Result | None,
    observer: Observer,
    started: float,
    callback: Function | None = None,
    record: Functions | None = None,
    watcher: Watcher | None = None,
) -> Result:
    """`earlier` is the run to resume, as the `store` found it."""
    with ExitStack() as stack:
        stack.callback(Signals.forget)
        stack.callback(observer.clear)
        if settings.out is not None:  # With no file to save to, a signal keeps its usual meaning.
            stack.enter_context(Signals.catching(signal.SIGUSR1))
        watchdog = stack.enter_context(Watchdog(world, settings.hang_timeout))
        survive = world.any(settings.survive)
        with world.sharing_errors():
            _require_fit(problem, world, survive and earlier is None)
        job = Job(
            world,
            problem,
            method,
            settings,
            store,
            earlier,
            observer,
            started,
            callback,
            record or {},
            watchdog,
            History(world),
            watcher,
        )
        if survive:
            ulfm.require(world.mpi)
            from decsp_mpi.engine.recovery.survival import run_surviving  # It imports the readers of data.

            return run_surviving(job)
        watchdog.connect()
        return run_once(job)


def _require_fit(problem: Any, world: World, may_lack_ranks: bool) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"the problem must be a decsp_mpi.Problem, not a {type(problem).__name__}")
    if world.group.lost and not may_lack_ranks:
        raise InputError(
            f"{named(world.group.lost)} died earlier. Only a new run with `survive` can do without"
        )
    if problem.nodes is not None and not world.size <= problem.nodes <= world.size + len(world.group.lost):
        raise InputError(
            f"the problem was made for {problem.nodes} ranks, but the communicator has {world.size}"
        )

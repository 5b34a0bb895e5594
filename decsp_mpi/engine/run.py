"""From a problem to a result, on one set of ranks. A run that loses some passes through here again."""

from __future__ import annotations

import signal
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from decsp_mpi.control.run_control import Watcher
from decsp_mpi.engine import resume_check
from decsp_mpi.engine.callback import Callback, Function
from decsp_mpi.engine.config_check import requested_config, require_agreement, require_proxes_agree_at
from decsp_mpi.engine.interrupts import Signals
from decsp_mpi.engine.loop import Loop
from decsp_mpi.engine.observer import Observer, QuietObserver
from decsp_mpi.engine.recorder import Functions, Recorder
from decsp_mpi.engine.recovery.history import History
from decsp_mpi.engine.reference import find_reference
from decsp_mpi.engine.setup import build_graph, build_node, is_adaptive, under_auto
from decsp_mpi.errors import InputError
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.requirements import method_class, settings_for
from decsp_mpi.network.faults.watchdog import Watchdog
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.network.messages.exchange import Exchange
from decsp_mpi.problems.base import Problem
from decsp_mpi.results.checkpoint import Store
from decsp_mpi.results.result import Result
from decsp_mpi.settings import Settings


@dataclass(frozen=True)
class Job:
    """What was asked for, and what outlasts a segment."""

    world: World
    problem: Problem
    method: str | type[Method] | None  # None leaves it to the run
    settings: Settings
    store: Store
    earlier: Result | None  # the run to resume, as the store found it
    observer: Observer
    started: float  # the moment from which the time limit counts
    callback: Function | None
    record: Functions
    watchdog: Watchdog
    history: History
    watcher: Watcher | None

    @property
    def speaker(self) -> Observer:
        """The observer on whichever rank is the root now."""
        return self.observer if self.world.is_root else QuietObserver()


def run_once(job: Job) -> Result:
    world, problem, store, earlier, history = job.world, job.problem, job.store, job.earlier, job.history
    observer, is_first = job.speaker, not history.losses.ranks
    world.meter.clear()
    with world.sharing_errors():
        method = method_class("cdpsvrg" if job.method is None else job.method)
        asked = settings_for(method, problem, job.settings)
        adaptive = is_adaptive(method, job.settings, earlier)
        if adaptive:
            asked = under_auto(asked, job.settings, problem, earlier)
        config = requested_config(world, problem, method, asked) | {"named": job.method is not None}
        if earlier is not None and world.is_root:
            resume_check.require_same_config(earlier, config)
        if earlier is not None:
            resume_check.require_same_private(earlier, problem, world.rank)
    require_agreement(world, config, observer.warned)
    problem.adopt_constants(world.share)
    recorder = Recorder(world, problem, _recorded_functions(job))
    if is_first:
        store.require_space(int(world.mean(problem.size)) if problem.has_private else problem.size)

    if earlier:
        history.learn_losses(earlier)
        history.reference = earlier.reference
    elif asked.reference is not None and world.any(history.reference is None):
        history.reference = find_reference(world, problem, asked, partial(_solve_aside, job))
    settings = history.segment_settings(asked)
    world.meter.purpose = "setup"
    with ExitStack() as stack:
        exchange = stack.enter_context(world.group.owning(Exchange(world, build_graph(world, settings))))
        stack.enter_context(job.watchdog.watching(exchange))
        state = store.load_state() if earlier else None
        node = build_node(exchange, problem, method, settings, adaptive, state)
        node.is_named = job.method is not None
        require_proxes_agree_at(world, problem, node.start)
        identity = resume_check.identity(node) if settings.out is not None else {}
        with world.sharing_errors():
            if earlier and state:
                resume_check.require_same_node(earlier, node, state["identity"], identity)
                resume_check.require_same_proxes(earlier, problem, state)
        if earlier and resume_check.is_finished(earlier, asked):
            observer.noticed(f"{earlier.path} is finished. More --rounds or a smaller --tol would extend it")
            return earlier

        callback = Callback(world, problem, job.callback)
        loop = Loop(method(node), history, store, observer, config, identity, callback, recorder, job.watcher)
        if earlier and state:
            loop.restore(state, history.last_segment_of(earlier))
        history.begin_segment(loop.method, earlier)
        if settings.out is not None:  # Until now there was nothing to save, so these ended the run at once.
            stack.enter_context(Signals.catching(signal.SIGTERM, signal.SIGINT))
        return loop.run(job.started)


def _recorded_functions(job: Job) -> Functions:
    """The root alone reads and scores the test rows."""
    if (path := job.settings.test_data) is None:
        return job.record
    from decsp_mpi.results.held_out import held_out_figures  # It imports the readers of data.

    with job.world.sharing_errors():
        tests = held_out_figures(job.problem, path, job.speaker.noticed) if job.world.is_root else {}
        for name in tests.keys() & job.record.keys():
            raise InputError(f"record has the name {name!r}, which --test-data uses. Choose another")
    return {**job.record, **tests}


def _solve_aside(job: Job, settings: Settings) -> Result:
    own = World(job.world.comm)
    with Signals.held_back(), job.world.group.owning(own.group), Store(own, settings) as store:
        quiet: dict[str, Any] = {"observer": QuietObserver(), "callback": None, "record": {}, "watcher": None}
        fresh: dict[str, Any] = {"world": own, "store": store, "history": History(own)}
        started = time.monotonic()
        return run_once(replace(job, method=None, settings=settings, started=started, **quiet, **fresh))

"""Many runs of one problem in one MPI job, each of them made only once. Every rank takes part."""

from __future__ import annotations

import hashlib
import io
import json
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from decsp_mpi import __version__, kernels
from decsp_mpi.control.part import Stop
from decsp_mpi.control.run_control import Watcher
from decsp_mpi.control.trace import Monitor
from decsp_mpi.engine.observer import QuietObserver
from decsp_mpi.engine.recorder import Functions
from decsp_mpi.engine.resume_check import fingerprint
from decsp_mpi.engine.setup import build_graph, build_node
from decsp_mpi.engine.solve import run, solve
from decsp_mpi.errors import InputError
from decsp_mpi.figures.files import write_whole
from decsp_mpi.methods import built_in_method
from decsp_mpi.methods.base import NO_ROUND, Method
from decsp_mpi.methods.node import State
from decsp_mpi.methods.requirements import settings_for
from decsp_mpi.network.faults.abort import abort_job
from decsp_mpi.network.graphs.named import is_named
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.network.messages.control_meter import WATCH
from decsp_mpi.network.messages.exchange import Exchange
from decsp_mpi.problems.base import Problem
from decsp_mpi.results.checkpoint import Store
from decsp_mpi.results.result import Result, plain, write_result
from decsp_mpi.settings import Settings
from decsp_mpi.studies.distance_trace import DistanceTrace, Trace
from decsp_mpi.studies.runs import Run

Options = dict[str, Any]
Record = dict[str, Any]

# The study says when a run has arrived, so no method pays for readings that it does not need for its steps.
_USUAL: Options = {"init": "random", "steps": "plain", "tol": 0, "monitor_every": 0}


class Watched(NamedTuple):
    record: Functions
    test_data: str | None = None


class Runner:
    """A run is filed under a digest of all that decides it: settings, problem, rows, graph and release.

    The key of the run in progress stands in the file `running`. If the job dies, its launcher starts
    another with that key among the `crashed`. `own` has the user's methods, and `watched` what each
    reported run records.
    """

    def __init__(
        self,
        world: World,
        problem: Problem,
        folder: Path,
        running: Path,
        crashed: Mapping[str, str],
        own: Mapping[str, type[Method]] | None = None,
        watched: Watched | None = None,
    ) -> None:
        if world.any(problem.has_private):
            raise InputError(
                "a study compares methods that send all of x and y, so none of it may be private"
            )
        self.world, self.problem = world, problem
        self._folder, self._running, self._crashed = folder, running, crashed
        self._own, self._watched = own or {}, watched or Watched({})
        # It depends on the rows alone, and costs more than a short trial.
        problem.known_curvature = cache(problem.known_curvature)  # type: ignore[method-assign]
        self.made = 0  # the runs that were not on file
        self.most_batches = int(world.max(problem.batches))
        found = solve(problem, comm=world.comm, topology="ring", rounds=0, reference="solve").reference
        self.reference = np.asarray(found)
        shards = world.gather(plain(fingerprint(problem)))
        self._identity = _digest([__version__, kernels.backend(), problem.description(), shards, found])
        self._measured: State | None = None
        self._figures = self._figures_near_answer() if any(self._watched) else {}

    def method(self, name: str) -> type[Method]:
        return self._own.get(name) or built_in_method(name)

    def start_of(self, method: str, **options: Any) -> Result:
        """A run of no rounds, which shows the constants and the steps. Bad input raises."""
        return self._solve(method, options | {"rounds": 0}, None)

    def run(self, method: str, name: str, options: Options, goal: float, at: Sequence[int] = ()) -> Run:
        """Until the distance is within `goal`. It leaves a result file whose name starts with `name`."""
        traces: list[DistanceTrace] = []

        def watcher(running: Method, monitor: Monitor) -> DistanceTrace:
            def has_arrived(trace: Trace) -> bool:
                return bool(goal and (trace["distance"] <= goal).any())

            traces.append(
                DistanceTrace(running, self.reference, has_arrived, monitor, at, bool(self._figures))
            )
            return traces[0]

        def make(key: str) -> Record:
            result, file = self._solve(method, options, watcher), f"results/{name}-{key[:8]}.h5"
            trace = traces[0].trace
            self.world.on_root(lambda: write_whole(self._folder / file, self._as_hdf5(result, trace)))
            made = Run(
                stop_reason=result.stop_reason,
                message=result.message,
                trace=plain(trace),
                steps=result.config["setup"]["steps"],
                bits_per_coordinate=result.summary["bits_per_coordinate"],
                file=file,
            )
            return asdict(made)

        return Run(**self._once(method, options, ["run", goal, at, *self._figures.items()], make))

    def try_out(
        self,
        method: str,
        options: Options,
        is_enough: Callable[[Trace], bool],
        score: Callable[[Trace], float],
        terms: Any,
    ) -> tuple[float | None, int]:
        """The score of a trial, or None if it fails, and its rounds. The functions depend on `terms` alone.

        It makes no result, which with a whole set-up would take longer than most trials do.
        """

        def make(_: str) -> Record:
            kind, world = self.method(method), self.world
            with world.sharing_errors():
                settings = settings_for(kind, self.problem, _settings(kind, options))
            with world.group.owning(Exchange(world, build_graph(world, settings))) as exchange:
                node = build_node(exchange, self.problem, kind, settings, False, self._measured)
                self._measured = {"measured": node.state()["measured"]}
                distances = DistanceTrace(running := kind(node), self.reference, is_enough)
                _follow(running, distances)
            return (
                {"score": float(score(distances.trace)), "rounds": exchange.rounds} if world.is_root else {}
            )

        record = self._once(method, options, ["trial", terms], make)
        return record.get("score"), record.get("rounds", 0)

    def _solve(self, method: str, options: Options, watcher: Watcher | None) -> Result:
        kind, (record, test_data) = self.method(method), self._watched if watcher else Watched({})
        settings = _settings(kind, options | {"test_data": test_data})
        quiet, started = QuietObserver(), time.monotonic()
        with World(self.world.comm) as own, Store(own, settings) as store:
            return run(own, self.problem, kind, settings, store, None, quiet, started, None, record, watcher)

    def _figures_near_answer(self) -> dict[str, Any]:
        """Other functions or test rows give other values, so these tell which runs are out of date."""
        record, test_data = self._watched
        start = self.problem.unflatten(self.reference * np.linspace(0.5, 1.5, self.reference.size))
        options: Options = {"rounds": 0, "topology": "ring", "start": start, "test_data": test_data}
        return solve(self.problem, "cdpsvrg", self.world.comm, record=record, **_USUAL | options).summary[
            "recorded"
        ]

    def _once(self, method: str, options: Options, terms: Any, make: Callable[[str], Record]) -> Record:
        """Every rank calls `make`, unless its record is on file, and every rank gets the root's record."""
        key, record = self.world.on_root(lambda: self._find(method, options, terms))
        if record is not None:
            return record
        self.made += 1
        try:
            made = make(key)
        except InputError as error:
            self.world.on_root(self._running.unlink)
            return {"stop_reason": "failed", "message": str(error), "is_refused": True}
        return self.world.on_root(lambda: self._file(key, made))

    def _find(self, method: str, options: Options, terms: Any) -> tuple[str, Record | None]:
        edges = None if is_named(options["topology"]) else Path(options["topology"]).read_bytes().hex()
        code = [_source(self._own[method])] if method in self._own else []
        key = _digest([self._identity, method, options, edges, terms, *code])
        if key in self._crashed:
            return key, {"stop_reason": "failed", "message": self._crashed[key]}
        try:
            record = json.loads(self._record_path(key).read_bytes())
            if "score" in record or (self._folder / str(Run(**record).file)).is_file():
                return key, record
        except (OSError, ValueError, TypeError):
            pass  # Missing or damaged: either way it must be made.
        write_whole(self._running, key)
        return key, None

    def _file(self, key: str, record: Record) -> Record:
        write_whole(self._record_path(key), json.dumps(record))
        self._running.unlink()
        return record

    def _record_path(self, key: str) -> Path:
        return self._folder / "finished" / f"{key}.json"

    def _as_hdf5(self, result: Result, trace: Trace) -> bytes:
        """With the distance trace's rows, and without the nodes' states, which only resuming needs."""
        import h5py

        _, rows, readings = np.intersect1d(trace["round"], result.trace["round"], return_indices=True)
        read = [name for name in result.trace if name not in trace and name not in WATCH]
        sparse = {name: np.full(trace["round"].size, np.nan) for name in read}
        for name, column in sparse.items():
            column[rows] = result.trace[name][readings]
        summary = result.summary | plain({"distance": trace["distance"][-1]})
        buffer = io.BytesIO()
        with h5py.File(buffer, "w") as file:
            write_result(
                file, replace(result, trace=trace | sparse, summary=summary, reference=self.reference)
            )
        return buffer.getvalue()


def _follow(method: Method, distances: DistanceTrace) -> None:
    meter, limit, stop = method.node.exchange.meter, method.node.settings.rounds or 0, distances.act()
    try:
        with np.errstate(all="ignore"):
            while stop is None and meter.rounds < limit:
                before = meter.rounds
                method.step()
                if meter.rounds == before:
                    raise RuntimeError(NO_ROUND)
                stop = distances.act() if meter.rounds >= distances.memory.next_round else None
    except InputError as error:
        abort_job(method.node.world.group, error)  # The other ranks know nothing of it.
        raise
    distances.conclude(Stop("rounds", ""))


def _settings(method: type[Method], options: Options) -> Settings:
    rule: Options = {"steps": "auto"} if method.sums_along_tree else {}
    return Settings(**_USUAL | rule | options)


def _source(method: type[Method]) -> list[str]:
    """Of the files that define the user's classes, so that an edit makes the runs again."""
    modules = dict.fromkeys(kind.__module__ for kind in method.__mro__)
    files = [getattr(sys.modules.get(name), "__file__", None) for name in modules]
    return [hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files if file]


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:32]

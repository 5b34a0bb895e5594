"""Many runs of one problem in one MPI job, each of them made only once. Every rank takes part."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

from decsp_mpi import __version__, kernels
from decsp_mpi.errors import InputError
from decsp_mpi.network.graph import is_named
from decsp_mpi.network.world import World
from decsp_mpi.problems.base import Problem
from decsp_mpi.runtime.config import _fingerprint
from decsp_mpi.runtime.result import Result, plain, write_result
from decsp_mpi.runtime.solve import solve
from decsp_mpi.studies.files import write_whole
from decsp_mpi.studies.runs import Run

Namer = Callable[[Run], str | None]


class Runner:
    """A run is filed under a digest of all that decides it: settings, problem, rows, graph and release.

    The key of the run in progress stands in the file `running`. If the job dies, its launcher starts
    another with that key among the `crashed`.
    """

    def __init__(
        self, world: World, problem: Problem, folder: Path, running: Path, crashed: Mapping[str, str]
    ) -> None:
        self.world, self.problem = world, problem
        self._folder, self._running, self._crashed = folder, running, crashed
        # It depends on the rows alone, and costs more than a short trial.
        problem._curvature = cache(problem._curvature)  # type: ignore[method-assign]
        self.made = 0  # the runs that were not on file
        self.reference = solve(
            problem, comm=world.comm, topology="ring", rounds=0, reference="solve"
        ).reference
        shards = world.gather(plain(_fingerprint(problem)))
        self._identity = _digest(
            [__version__, kernels.backend(), problem._description(), shards, self.reference]
        )

    def start_of(self, method: str, **options: Any) -> Result:
        """A run of no rounds, which shows the constants and the steps. Bad input raises."""
        return self._solve(method, options | {"rounds": 0})

    def run(self, method: str, *, name: Namer | None = None, **options: Any) -> Run:
        """If `name` has one for the finished run, that also leaves a result file whose name starts so."""
        key, run = self.world.on_root(lambda: self._find(method, options, name is not None))
        if run is not None:
            return run
        self.made += 1
        try:
            result = self._solve(method, options)
        except InputError as error:
            self.world.on_root(self._running.unlink)
            return Run(stop_reason="failed", message=str(error))
        return self.world.on_root(lambda: self._file(key, result, name))

    def _solve(self, method: str, options: dict[str, Any]) -> Result:
        return solve(
            self.problem, method, self.world.comm, init="random", reference=self.reference, **options
        )

    def _find(self, method: str, options: dict[str, Any], is_named_run: bool) -> tuple[str, Run | None]:
        edges = None if is_named(options["topology"]) else Path(options["topology"]).read_bytes().hex()
        key = _digest([self._identity, method, options, edges, is_named_run])
        if key in self._crashed:
            return key, Run(stop_reason="failed", message=self._crashed[key])
        try:
            run = Run(**json.loads(self._record_path(key).read_bytes()))
            if run.file is None or (self._folder / run.file).is_file():
                return key, run
        except (OSError, ValueError, TypeError):
            pass  # Missing or damaged: either way it must be made.
        write_whole(self._running, key)
        return key, None

    def _file(self, key: str, result: Result, name: Namer | None) -> Run:
        run = Run(
            stop_reason=result.stop_reason,
            message=result.message,
            trace=plain(result.trace),
            steps=result.config["setup"]["steps"],
            bits_per_coordinate=result.summary["bits_per_coordinate"],
        )
        if name and (stem := name(run)):
            file = f"results/{stem}-{key[:8]}.h5"
            write_whole(self._folder / file, _as_hdf5(result))
            run = replace(run, file=file)
        write_whole(self._record_path(key), json.dumps(asdict(run)))
        self._running.unlink()
        return run

    def _record_path(self, key: str) -> Path:
        return self._folder / "finished" / f"{key}.json"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:32]


def _as_hdf5(result: Result) -> bytes:
    """Without the nodes' states, which only resuming needs and which are most of the size."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        write_result(file, result)
    return buffer.getvalue()

"""Starting a study's MPI jobs, from a process that has not started MPI."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from decsp_mpi.errors import InputError
from decsp_mpi.figures.files import write_whole
from decsp_mpi.network.launching.mpirun import finish_job, start_job
from decsp_mpi.studies.plan import Plan
from decsp_mpi.studies.runs import Series

ORDER, ANSWER, RUNNING = "order.json", "answer.json", "running"  # in a job's scratch folder

_MARK = ".decsp-study"
_MOST_CRASHES = 3


@dataclass
class JobResults:
    """What the jobs brought back. `config` is that of a run, for its problem and data."""

    series: list[Series] = field(default_factory=list)
    config: dict[str, Any] = field(default_factory=dict)
    troubles: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # why some steps were

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> JobResults:
        series = [Series.from_json(one) for one in stored["series"]]
        return cls(series, stored["config"], stored["troubles"], stored.get("skipped", []))


def prepare_folder(folder: Path) -> None:
    """A study replaces its own reports, so it keeps out of a folder that holds anything else."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / _MARK).exists() and any(folder.iterdir()):
            raise InputError(f"{folder} holds files that no study wrote. Give --out a new or empty folder")
        (folder / _MARK).touch()
        for name in ("finished", "results"):
            (folder / name).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {folder} as a folder: {error.strerror}. Choose another --out") from None


def run_jobs(
    plan: Plan, folder: Path, worker: str, arguments: dict[str, Any], say: Callable[[str], None]
) -> JobResults:
    """Run the module `worker` once for each number of nodes. It builds the problem from `arguments`."""
    results = JobResults()
    tuned: dict[str, Any] = {}
    for nodes, studies in plan.jobs().items():
        say(f"Starting {nodes} ranks for: {', '.join(studies)}")
        order = {"plan": asdict(plan), "studies": studies, "arguments": arguments, "tuned": tuned}
        answer = _run_job(nodes, folder, worker, order, results.troubles)
        if "error" in answer and not results.series:
            raise InputError(answer["error"])
        if "error" in answer:
            results.troubles.append(f"The job of {nodes} ranks stopped: {answer['error']}")
        results.series += [Series.from_json(series) for series in answer.get("series", ())]
        results.config = results.config or answer.get("config", {})
        results.skipped = list(dict.fromkeys(results.skipped + answer.get("skipped", [])))
        tuned = answer.get("tuned", tuned)
    results.series.sort(key=lambda series: plan.studies.index(series.study))
    return results


def _run_job(
    nodes: int, folder: Path, worker: str, order: dict[str, Any], troubles: list[str]
) -> dict[str, Any]:
    """A run that brings the job down is left out of the next attempt."""
    crashed: dict[str, str] = {}
    while True:
        with tempfile.TemporaryDirectory(prefix=".job-", dir=folder.resolve()) as name:
            scratch = Path(name)
            write_whole(scratch / ORDER, json.dumps(order | {"crashed": crashed}))
            status = finish_job(start_job(nodes, ["-m", worker, name]), None).returncode
            answer = json.loads((scratch / ANSWER).read_bytes()) if (scratch / ANSWER).exists() else {}
            if status == 0 and answer:
                return answer
            if not (scratch / RUNNING).exists() or len(crashed) == _MOST_CRASHES:
                troubles.append(f"The job of {nodes} ranks died with status {status}, so runs are missing.")
                return answer
            crashed[(scratch / RUNNING).read_text()] = f"the MPI job died in this run, with status {status}"
            troubles.append(f"A run brought down the job of {nodes} ranks, with status {status}.")

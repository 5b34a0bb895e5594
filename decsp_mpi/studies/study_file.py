"""All that studies have measured on one problem, and its file."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from decsp_mpi.errors import InputError
from decsp_mpi.figures.files import write_whole
from decsp_mpi.studies.claims import Finding, findings
from decsp_mpi.studies.costs import OPEN, cost
from decsp_mpi.studies.launch import JobResults
from decsp_mpi.studies.plan import COMPRESSED, GOSSIP, Plan
from decsp_mpi.studies.runs import MODERATE, Series, grouped, select

_LARGEST_FILE = 2**30


@dataclass(frozen=True)
class Study:
    """`config` is that of one of the runs, for its problem and data."""

    plan: Plan
    config: dict[str, Any]
    series: list[Series]
    commands: list[str]

    @property
    def subject(self) -> str:
        source = self.config.get("data", {}).get("source", self.config["problem"]["name"])
        return f"{source} (generated)" if source.startswith("synthetic") else Path(source).name

    @property
    def name(self) -> str:
        lam = self.config["problem"].get("lam")
        return self.subject if lam is None else f"{self.subject} at lam {lam:g}"

    @cached_property
    def findings(self) -> list[Finding]:
        return findings(self.plan, self.series, self.config.get("data", {}).get("features", 0))

    @property
    def is_decisive(self) -> bool:
        """Whether its budget decides most of the claims that it bears on."""
        return 2 * sum(one.verdict != OPEN for one in self.findings) > len(self.findings)

    @cached_property
    def contest(self) -> list[Series]:
        """The tuned methods and the default, on the first graph that has any."""
        entrants = [one for one in select(self.series, study="methods") if one.steps in ("tuned", "default")]
        on_first = next(iter(grouped(entrants, "topology", "nodes").values()), [])
        return [one for one in on_first if one.variant != MODERATE]

    @cached_property
    def best_rival(self) -> Series | None:
        """The uncompressed method of the contest that sends the fewest bytes."""
        rivals = [one for one in self.contest if one.method in GOSSIP and one.method not in COMPRESSED]
        sent = [cost(one, "bytes", self.plan.target) for one in rivals]
        return rivals[sent.index(min(sent, key=lambda one: (one.high, one.low)))] if rivals else None


def write_study(path: Path, plan: Plan, results: JobResults, command: str) -> Study:
    write_whole(path, json.dumps({"plan": asdict(plan), "command": command, **asdict(results)}))
    return Study(plan, results.config, results.series, [command])


def read_studies(paths: Iterable[Path]) -> list[Study]:
    """One for each problem, in the order of the files. Of two equal configurations, the later counts."""
    by_problem: dict[str, Study] = {}
    for path in paths:
        new = _read(path)
        key = json.dumps([new.config["problem"], new.config.get("data")], sort_keys=True)
        if new.plan.target != next(iter(by_problem.values()), new).plan.target:
            raise InputError(f"{path} has another --target than the studies before it")
        if old := by_problem.get(key):
            same = grouped([*old.series, *new.series], "study", "steps", "topology", "nodes", "label")
            latest = [group[-1] for group in same.values()]
            new = Study(old.plan, old.config, latest, old.commands + new.commands)
        elif any(one.name == new.name for one in by_problem.values()):
            raise InputError(
                f"{path} is of another problem that is also {new.name}. Give it a page of its own"
            )
        by_problem[key] = new
    return list(by_problem.values())


def _read(path: Path) -> Study:
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise InputError("it is over 1 GiB, which no study's file is")
        stored = json.loads(path.read_bytes())
        results = JobResults.from_json(stored)
        measured = Study(Plan(**stored["plan"]), results.config, results.series, [str(stored["command"])])
        _ = measured.name, measured.findings, measured.contest  # They read every part of it.
        return measured
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        raise InputError(f"{path} is not the NAME.json of a study, or it is damaged") from None

"""What a study runs, and with which budgets."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from decsp_mpi.errors import InputError
from decsp_mpi.methods import METHODS
from decsp_mpi.settings import flag

TITLES = {
    "cdpsvrg": "C-DPSVRG",
    "crdpsg": "C-RDPSG",
    "cdpssg": "C-DPSSG",
    "dposg": "DPOSG",
    "dmhsgd": "DM-HSGD",
    "similarity": "Min-Max similarity",
    "extrastep": "Extra step",
    "gteg": "GT-EG",
    "optimal-vi": "Optimal VI",
    "dspawla": "DSPAwLA",
}
COMPRESSED = ("cdpsvrg", "crdpsg", "cdpssg")
IN_THE_PAPER = ("cdpsvrg", "crdpsg", "dposg", "dmhsgd", "similarity")

STEPS = ("tuned", "auto", "paper")
# Automatic steps are tuned by us, so they serve only where a method is compared with itself.
STUDY_STEPS = {
    "methods": ("tuned", "paper"),
    "bits": ("auto", "paper"),
    "compression-error": ("auto", "paper"),
    "ref-prob": ("auto", "paper"),
    "nodes": ("tuned", "paper"),
}
STUDY_METHODS = {
    "methods": tuple(TITLES),
    "bits": ("cdpsvrg", "crdpsg"),
    "compression-error": ("cdpsvrg", "crdpsg"),
    "ref-prob": ("cdpsvrg",),
    "nodes": IN_THE_PAPER,
}
QUICK: dict[str, Any] = {
    "node_counts": (8, 20),
    "seeds": 2,
    "rounds": 400,
    "paper_rounds": 400,
    "trials": 10,
    "trial_rounds": 150,
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """docs/studies.md describes each field."""

    name: str
    topologies: tuple[str, ...] = ("torus", "ring")
    methods: tuple[str, ...] = tuple(TITLES)
    steps: tuple[str, ...] = STEPS
    nodes: int = 20
    node_counts: tuple[int, ...] = (20, 56, 110, 210)
    seed: int = 0
    seeds: int = 3
    target: float = 1e-8
    rounds: int = 2000
    paper_rounds: int = 20_000
    trials: int = 30
    trial_rounds: int = 1000

    def __post_init__(self) -> None:
        for name in ("topologies", "methods", "steps"):
            object.__setattr__(self, name, tuple(dict.fromkeys(getattr(self, name))))
        object.__setattr__(self, "node_counts", tuple(sorted(set(self.node_counts))))
        _require_among("the study", [self.name], (*STUDY_STEPS, "all"))
        _require_among("--methods", self.methods, tuple(METHODS))
        _require_among("--steps", self.steps, STEPS)
        leasts = {"nodes": 2, "seed": 0, "seeds": 1, "rounds": 1, "paper_rounds": 1, "trials": 2}
        for name, least in (leasts | {"trial_rounds": 1}).items():
            if getattr(self, name) < least:
                raise InputError(f"{flag(name)} is {getattr(self, name)}, but it must be {least} or more")
        if min(self.node_counts, default=0) < 2:
            raise InputError("--node-counts must each be 2 or more, since one node sends nothing")
        if not 0 < self.target < math.inf:
            raise InputError(f"--target is {self.target}, but it must be a distance above 0")
        if not self.studies:
            name = "methods" if self.name == "all" else self.name
            raise InputError(
                f"that leaves nothing to run: the study {name} takes --steps "
                f"{' or '.join(STUDY_STEPS[name])}, and --methods from {', '.join(STUDY_METHODS[name])}"
            )

    @property
    def studies(self) -> list[str]:
        names = STUDY_STEPS if self.name == "all" else [self.name]
        return [name for name in names if self.steps_of(name) and self.methods_of(name)]

    @property
    def moderate(self) -> float:
        """The paper's "moderate accuracy", for which it gives no number."""
        return max(self.target, 1e-4)

    def steps_of(self, study: str) -> list[str]:
        return [steps for steps in STUDY_STEPS[study] if steps in self.steps]

    def methods_of(self, study: str) -> list[str]:
        return [method for method in STUDY_METHODS[study] if method in self.methods]

    def rounds_for(self, steps: str) -> int:
        return self.paper_rounds if steps == "paper" else self.rounds

    def jobs(self) -> dict[int, list[str]]:
        """The studies of each MPI job, by its number of ranks, smallest first."""
        jobs: dict[int, list[str]] = {}
        for study in self.studies:
            for nodes in self.node_counts if study == "nodes" else [self.nodes]:
                jobs.setdefault(nodes, []).append(study)
        return dict(sorted(jobs.items()))


def title(method: str) -> str:
    return TITLES.get(method, method)


def _require_among(name: str, given: Any, choices: tuple[str, ...]) -> None:
    for value in given:
        if value not in choices:
            raise InputError(f"{name} cannot be {value!r}. Choose from {', '.join(choices)}")

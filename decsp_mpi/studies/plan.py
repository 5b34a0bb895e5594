"""What a study runs, and with which budgets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from decsp_mpi import options as o
from decsp_mpi.errors import InputError
from decsp_mpi.methods import METHODS
from decsp_mpi.studies.runs import MODERATE, Series

TREE_QN = "tree-qn"  # Its line search leaves nothing to tune, and it has no published steps.
GOSSIP = tuple(name for name in METHODS if name != TREE_QN)
OWN = "module:Class"  # stands for any method of the user's
COMPRESSED = ("cdpsvrg", "crdpsg", "cdpssg")
IN_THE_PAPER = ("cdpsvrg", "crdpsg", "dposg", "dmhsgd", "similarity")

STEPS = ("tuned", "default", "auto", "paper")
_BOTH = ("cdpsvrg", "crdpsg")
# The methods of each study, by their steps. Untuned steps, `auto`, never set one method against another.
STUDIES: dict[str, dict[str, tuple[str, ...]]] = {
    "methods": {
        "tuned": (*METHODS, OWN),
        "default": ("cdpsvrg",),
        "auto": ("crdpsg", "dposg", "dmhsgd"),
        "paper": GOSSIP,
    },
    "bits": {"auto": _BOTH, "paper": _BOTH},
    "compression-error": {"auto": _BOTH, "paper": _BOTH},
    "ref-prob": {"auto": ("cdpsvrg",), "paper": ("cdpsvrg",)},
    "nodes": {"tuned": (*IN_THE_PAPER, OWN), "default": ("cdpsvrg",), "paper": IN_THE_PAPER},
}
QUICK: dict[str, Any] = {
    "node_counts": (8, 20),
    "seeds": 2,
    "rounds": 400,
    "paper_rounds": 400,
    "trials": 10,
    "trial_rounds": 150,
}

_study = partial(o.option, "study")
_NAMES = o.Values("A,B", o.words)
_DISTANCE = o.Values("DISTANCE", float, "a distance above 0", o.is_positive)
_COUNTS = o.Values(
    "N,N",
    lambda text: list(map(o.whole_number, o.words(text))),
    "counts of 2 or more, since one node sends nothing",
    lambda counts: min(counts, default=0) >= 2,
)


def _budget(default: int, least: int, meaning: str) -> Any:
    return o.option("budgets", default, o.count(least), f"{meaning} (default {default})")


@dataclass(frozen=True, kw_only=True)
class Plan:
    """docs/studies.md describes each field."""

    name: str = o.option("", "all", o.TEXT, "the study")
    topologies: tuple[str, ...] = _study(("torus", "ring"), _NAMES, "each as for --topology (torus,ring)")
    methods: tuple[str, ...] = _study(tuple(METHODS), _NAMES, f"run only these; your own as {OWN}")
    steps: tuple[str, ...] = _study(STEPS, _NAMES, f"run only these of {', '.join(STEPS)}")
    nodes: int = _budget(20, 2, "MPI ranks")
    node_counts: tuple[int, ...] = o.option("budgets", (20, 56, 110, 210), _COUNTS, "of the nodes study")
    seed: int = _study(0, o.count(), "of the data's partition, and of the first run (default 0)")
    seeds: int = _budget(3, 1, "runs of each configuration")
    target: float = _study(1e-8, _DISTANCE, "to compare costs at (default 1e-08)")
    rounds: int = _budget(2000, 1, "the most for a run on any but the published steps")
    paper_rounds: int = _budget(20_000, 1, "the most for a run on published steps")
    trials: int = _budget(30, 2, "whole trials for each method; a short one counts for less")
    trial_rounds: int = _budget(1000, 1, "the most for a trial")

    def __post_init__(self) -> None:
        for name in ("topologies", "methods", "steps"):
            object.__setattr__(self, name, tuple(dict.fromkeys(getattr(self, name))))
        object.__setattr__(self, "node_counts", tuple(sorted(set(self.node_counts))))
        _require_among("the study", [self.name], (*STUDIES, "all"))
        _require_among("--methods", map(_kind, self.methods), (*METHODS, OWN))
        _require_among("--steps", self.steps, STEPS)
        o.check_values(self)
        if not self.studies:
            name = "methods" if self.name == "all" else self.name
            takes = (f"--steps {steps} for {', '.join(methods)}" for steps, methods in STUDIES[name].items())
            raise InputError(f"that leaves nothing to run: the study {name} takes {'; '.join(takes)}")

    @property
    def studies(self) -> list[str]:
        return [name for name in STUDIES if self.name in (name, "all") and self.steps_of(name)]

    @property
    def moderate(self) -> float:
        """The paper's "moderate accuracy", for which it gives no number."""
        return max(self.target, 1e-4)

    def target_of(self, series: Series) -> float:
        return self.moderate if series.variant == MODERATE else self.target

    def steps_of(self, study: str) -> list[str]:
        return [steps for steps in STUDIES[study] if steps in self.steps and self.methods_of(study, steps)]

    def methods_of(self, study: str, steps: str) -> list[str]:
        takes = STUDIES[study][steps]
        return [method for kind in takes for method in self.methods if _kind(method) == kind]

    def rounds_for(self, steps: str) -> int:
        return self.paper_rounds if steps == "paper" else self.rounds

    def jobs(self) -> dict[int, list[str]]:
        """The studies of each MPI job, by its number of ranks, smallest first."""
        jobs: dict[int, list[str]] = {}
        for study in self.studies:
            for nodes in self.node_counts if study == "nodes" else [self.nodes]:
                jobs.setdefault(nodes, []).append(study)
        return dict(sorted(jobs.items()))


def _kind(method: str) -> str:
    return OWN if ":" in method else method


def _require_among(name: str, given: Any, choices: tuple[str, ...]) -> None:
    for value in given:
        if value not in choices:
            raise InputError(f"{name} cannot be {value!r}. Choose from {', '.join(choices)}")

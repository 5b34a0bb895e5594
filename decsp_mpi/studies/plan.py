"""What a study runs, and with which budgets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from decsp_mpi import options as o
from decsp_mpi.errors import InputError
from decsp_mpi.methods import METHODS
from decsp_mpi.studies.runs import MODERATE, OLD_PLAIN, Series, steps_meant_by

TREE_QN = "tree-qn"  # Its line search leaves nothing to tune, and it has no published steps.
GOSSIP = tuple(name for name in METHODS if name != TREE_QN)
OWN = "module:Class"  # stands for any method of the user's
COMPRESSED = ("cdpsvrg", "crdpsg", "cdpssg")
IN_THE_PAPER = ("cdpsvrg", "crdpsg", "dposg", "dmhsgd", "similarity")

STEPS = ("tuned", "default", "plain", "paper")
_BOTH = ("cdpsvrg", "crdpsg")
# The methods of each study, by their steps. Untuned steps, `plain`, never set one method against another.
STUDIES: dict[str, dict[str, tuple[str, ...]]] = {
    "methods": {
        "tuned": (*METHODS, OWN),
        "default": ("cdpsvrg",),
        "plain": ("crdpsg", "dposg", "dmhsgd"),
        "paper": GOSSIP,
    },
    "bits": {"plain": _BOTH, "paper": _BOTH},
    "compression-error": {"plain": _BOTH, "paper": _BOTH},
    "ref-prob": {"plain": ("cdpsvrg",), "paper": ("cdpsvrg",)},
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
    topologies: tuple[str, ...] = _study(
        ("torus", "ring"), _NAMES, "the graphs, each as for a run's --topology (default torus,ring)"
    )
    methods: tuple[str, ...] = _study(
        tuple(METHODS), _NAMES, f"run only these methods; name your own as {OWN}"
    )
    steps: tuple[str, ...] = _study(
        ("tuned", "default", OLD_PLAIN, "paper"),
        _NAMES,
        "use only these steps: tuned (by a search), default (a run's --steps auto), plain (measured once) "
        "or paper (the published ones)",
    )
    nodes: int = _budget(20, 2, "the number of MPI ranks")
    node_counts: tuple[int, ...] = o.option(
        "budgets",
        (20, 56, 110, 210),
        _COUNTS,
        "the numbers of ranks in the study nodes (default 20,56,110,210)",
    )
    seed: int = _study(0, o.count(), "the seed of the data's partition and of the first run (default 0)")
    seeds: int = _budget(3, 1, "the number of runs of each configuration")
    target: float = _study(1e-8, _DISTANCE, "compare costs at this distance from the answer (default 1e-08)")
    rounds: int = _budget(2000, 1, "the most rounds of a run, except on published steps")
    paper_rounds: int = _budget(20_000, 1, "the most rounds of a run on published steps")
    trials: int = _budget(30, 2, "the budget for tuning each method, in trial runs of full length")
    trial_rounds: int = _budget(1000, 1, "the most rounds of a trial run")

    def __post_init__(self) -> None:
        for name in ("topologies", "methods", "steps"):
            object.__setattr__(self, name, tuple(dict.fromkeys(getattr(self, name))))
        object.__setattr__(self, "node_counts", tuple(sorted(set(self.node_counts))))
        _require_among("the study", [self.name], (*STUDIES, "all"))
        _require_among("--methods", map(_kind, self.methods), (*METHODS, OWN))
        _require_among("--steps", map(steps_meant_by, self.steps), STEPS)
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
        wanted = set(map(steps_meant_by, self.steps))
        return [steps for steps in STUDIES[study] if steps in wanted and self.methods_of(study, steps)]

    def spelled(self, steps: str) -> str:
        """For file names and CSV, where a script that never asked for `plain` looks for its old name."""
        return OLD_PLAIN if steps == "plain" and steps not in self.steps else steps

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

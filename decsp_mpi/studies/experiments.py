"""The runs of the five studies, at one number of nodes. Every rank takes part."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

from decsp_mpi.errors import InputError
from decsp_mpi.studies.costs import outcome
from decsp_mpi.studies.plan import IN_THE_PAPER, TREE_QN, Plan
from decsp_mpi.studies.runner import Options, Runner
from decsp_mpi.studies.runs import FLOAT32, MODERATE, Series
from decsp_mpi.studies.tuning import Tuning, tune

BITS = ("auto", 2, 4, 8, 16, 32)
_RULES: dict[str, Options] = {
    "paper": {"steps": "paper"},
    "default": {"steps": "auto", "monitor_every": None},
}


class Experiments:
    """`tuned` holds the nodes study's tunings by "METHOD TOPOLOGY": its smallest job passes them on.

    `names` has the own name of each module:Class in the plan.
    """

    def __init__(
        self,
        runner: Runner,
        plan: Plan,
        names: dict[str, str],
        tuned: dict[str, Any],
        say: Callable[[str], None],
    ) -> None:
        self._runner, self._plan, self._names, self._say = runner, plan, names, say
        self.tuned = dict(tuned)
        starts = [runner.start_of("cdpsvrg", topology=name, seed=plan.seed) for name in plan.topologies]
        self.config = starts[0].config
        self.skipped: list[str] = []  # why, once for each reason

    def run(self, studies: list[str], keep: Callable[[Series], None]) -> None:
        cases, kept = list(self._cases(studies)), 0
        for number, case in enumerate(cases, 1):
            began, made = time.monotonic(), self._runner.made
            series = self._measured(case)
            took = f"{time.monotonic() - began:.1f} s" if self._runner.made > made else "already finished"
            # Published steps need constants, which a problem may lack. That is no failure of a method.
            if series.steps == "paper" and series.runs[0].is_refused:
                self._skip(f"Published steps are skipped: {series.runs[0].message.partition('. ')[0]}.")
                continue
            keep(series)
            kept, what = kept + 1, ", ".join([series.study, series.steps, series.topology, series.label])
            self._say(
                f"[{number}/{len(cases)}] {what}: {outcome(series, self._plan.target_of(series))} ({took})"
            )
        if not kept:
            raise InputError(f"that leaves nothing to run. {' '.join(self.skipped)}")

    def _skip(self, reason: str) -> None:
        if reason not in self.skipped:
            self.skipped.append(reason)
            self._say(reason)

    def _cases(self, studies: list[str]) -> Iterator[Series]:
        plan, nodes = self._plan, self._runner.world.size
        for study in studies:
            for steps, topology in product(plan.steps_of(study), plan.topologies):
                for method in plan.methods_of(study, steps):
                    for variant, options in self._variants(study, steps, method).items():
                        yield Series(
                            study=study,
                            steps=steps,
                            topology=topology,
                            nodes=nodes,
                            method=self._names.get(method, method),
                            variant=variant,
                            options={"topology": topology, **_RULES.get(steps, {}), **options},
                            runs=[],
                        )

    def _measured(self, case: Series) -> Series:
        plan = self._plan
        if case.steps == "tuned" and case.method != TREE_QN:
            options, gain = self._tuning(case)
            horizon = plan.trial_rounds if case.study == "methods" else None
            case = replace(case, options=case.options | options, horizon=horizon, late_gain=gain)
        options = case.options | {"rounds": plan.rounds_for(case.steps)}
        words = f"{case.method} {plan.spelled(case.steps)} {case.topology[-24:]} {case.nodes} {case.variant}"
        name = re.sub(r"[^\w.]+", "-", words, flags=re.A).strip("-")
        goal, at = (
            (0, self._restart(case)) if case.study == "compression-error" else (plan.target_of(case), [])
        )
        runs = [
            self._runner.run(case.method, f"{name}-seed{seed}", options | {"seed": seed}, goal, at)
            for seed in range(plan.seed, plan.seed + plan.seeds)
        ]
        return replace(case, options=options, runs=runs)

    def _tuning(self, case: Series) -> Tuning:
        key = f"{case.method} {case.topology}"
        if case.study == "nodes" and key in self.tuned:
            return Tuning(self.tuned[key])
        tuning = tune(self._runner, self._plan, case.method, self._plan.target_of(case), **case.options)
        if case.study == "nodes":
            self.tuned[key] = tuning.options
        return tuning

    def _variants(self, study: str, steps: str, method: str) -> dict[str, Options]:
        if study == "bits":
            return {f"b = {bits}": {"bits": bits} for bits in BITS}
        if study == "ref-prob":
            return {f"p = {name}": {"ref_prob": p} for name, p in self._reference_probabilities().items()}
        if study == "compression-error":
            return {"b = auto": {"bits": "auto"}}
        variants: dict[str, Options] = {"": {}}
        if (study, steps) == ("methods", "tuned"):
            if method == "cdpsvrg":
                variants[FLOAT32] = {"bits": "float32"}
            if method in IN_THE_PAPER and self._plan.moderate > self._plan.target:
                variants[MODERATE] = {}
        return variants

    def _reference_probabilities(self) -> dict[str, float]:
        """k is the paper's condition number, or the measured one for a problem that has no constants."""
        try:
            start = self._runner.start_of("cdpsvrg", topology=self._plan.topologies[0], steps="paper")
            known = start.config["setup"]["constants"]
        except InputError:
            known = self.config["setup"]["curvature"]
        L = max(value for name, value in known.items() if name.startswith("L"))
        k, n = L / min(known["mu_x"], known["mu_y"]), self._runner.most_batches
        values = {
            "1/n": 1 / n,
            "(k n^3)^(-1/4)": (k * n**3) ** -0.25,
            "(k n)^(-1/2)": (k * n) ** -0.5,
            "(k^3 n)^(-1/4)": (k**3 * n) ** -0.25,
            "1/k": 1 / k,
        }
        return {name: min(float(f"{p:.3g}"), 1.0) for name, p in values.items()}

    def _restart(self, case: Series) -> list[int]:
        """The rounds just before and just after C-RDPSG's first restart, which only published steps make."""
        if (case.method, case.steps) != ("crdpsg", "paper"):
            return []
        try:
            steps = self._runner.start_of(case.method, **case.options).config["setup"]["steps"]
        except InputError:
            return []
        return [steps["stage_rounds"], steps["stage_rounds"] + 2]

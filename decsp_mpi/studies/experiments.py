"""The runs of the five studies, at one number of nodes. Every rank takes part."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable
from itertools import product
from typing import Any

from decsp_mpi.errors import InputError
from decsp_mpi.studies.costs import outcome
from decsp_mpi.studies.plan import Plan, title
from decsp_mpi.studies.runner import Runner
from decsp_mpi.studies.runs import Run, Series
from decsp_mpi.studies.tuning import tune

Options = dict[str, Any]

BITS = ("auto", 2, 4, 8, 16, 32)
_OVERSHOOT = 10  # in the residual, so that a run passes the target before it stops
_SPARSE_ROWS_UNTIL = 200  # rounds, below which a trace's rows are over 5% apart


class Experiments:
    """`tuned` holds the nodes study's options by "METHOD TOPOLOGY": its smallest job passes them on."""

    def __init__(
        self, runner: Runner, plan: Plan, tuned: dict[str, Options], say: Callable[[str], None]
    ) -> None:
        self._runner, self._plan, self._say = runner, plan, say
        self.tuned = dict(tuned)
        self._tuned_here: dict[str, Options] = {}
        starts = [runner.start_of("cdpsvrg", topology=name, seed=plan.seed) for name in plan.topologies]
        self.config = starts[0].config
        first_distance = runner.world.share(starts[0].trace["distance"][0] if runner.world.is_root else 0)
        self._tol = float(f"{math.sqrt(plan.target / max(first_distance, plan.target)) / _OVERSHOOT:.1g}")

    def cases(self, studies: list[str]) -> list[tuple[str, str, str, str, str, Options]]:
        plan = self._plan
        return [
            (study, steps, topology, method, variant, options)
            for study in studies
            for steps, topology, method in product(
                plan.steps_of(study), plan.topologies, plan.methods_of(study)
            )
            for variant, options in self._variants(study, steps, topology, method).items()
        ]

    def run(self, studies: list[str], keep: Callable[[Series], None]) -> None:
        plan, nodes, cases = self._plan, self._runner.world.size, self.cases(studies)
        for number, (study, steps, topology, method, variant, options) in enumerate(cases, 1):
            began, made = time.monotonic(), self._runner.made
            if steps == "tuned":
                options = options | self._tuning(study, method, topology)
            name = re.sub(r"[^\w.]+", "-", f"{method} {steps} {topology[-24:]} {nodes} {variant}", flags=re.A)
            given = {"topology": topology, "steps": "paper" if steps == "paper" else "auto", "tol": self._tol}
            given |= {"rounds": plan.rounds_for(steps), **options}
            runs = [
                self._measure(
                    method, f"{name.strip('-')}-seed{seed}", given | {"seed": seed}, study == "methods"
                )
                for seed in range(plan.seed, plan.seed + plan.seeds)
            ]
            series = Series(
                study=study,
                steps=steps,
                topology=topology,
                nodes=nodes,
                method=method,
                variant=variant,
                options=given,
                horizon=plan.trial_rounds if (study, steps) == ("methods", "tuned") else None,
                runs=runs,
            )
            keep(series)
            took = f"{time.monotonic() - began:.1f} s" if self._runner.made > made else "already finished"
            what = ", ".join(filter(None, [study, steps, topology, title(method), variant]))
            self._say(f"[{number}/{len(cases)}] {what}: {outcome(series, plan.target)} ({took})")

    def _tuning(self, study: str, method: str, topology: str) -> Options:
        key = f"{method} {topology}"
        if study == "nodes" and key in self.tuned:
            return self.tuned[key]
        if key not in self._tuned_here:
            self._tuned_here[key] = tune(self._runner, self._plan, method, topology)
        if study == "nodes":
            self.tuned[key] = self._tuned_here[key]
        return self._tuned_here[key]

    def _measure(self, method: str, name: str, options: Options, every_round: bool) -> Run:
        """A run that reaches the target early is repeated with more rows, which changes no iterate."""

        def early_round(run: Run) -> int:
            row = None if "monitor_every" in options else run.first_row_within(self._plan.target)
            return run.trace["round"][row] if row and run.trace["round"][row] <= _SPARSE_ROWS_UNTIL else 0

        run = self._runner.run(method, name=lambda run: None if early_round(run) else name, **options)
        if not (reached := early_round(run)):
            return run
        finer = {"monitor_every": 1 if every_round else max(reached // 20, 1)}
        finer["rounds"] = min(run.trace["round"][-1], 3 * reached // 2)
        return self._runner.run(method, name=lambda _: name, **options | finer)

    def _variants(self, study: str, steps: str, topology: str, method: str) -> dict[str, Options]:
        if study == "bits":
            return {f"b = {bits}": {"bits": bits} for bits in BITS}
        if study == "ref-prob":
            return {f"p = {name}": {"ref_prob": p} for name, p in self._reference_probabilities().items()}
        if study == "compression-error":
            rows = self._row_spacing(steps, topology, method)
            return {"b = auto": {"bits": "auto", "tol": 1e-15, "monitor_every": rows}}
        return {"": {}}

    def _reference_probabilities(self) -> dict[str, float]:
        """k is the paper's condition number, or the measured one for a problem that has no constants."""
        try:
            start = self._runner.start_of("cdpsvrg", topology=self._plan.topologies[0], steps="paper")
            known = start.config["setup"]["constants"]
        except InputError:
            known = self.config["setup"]["curvature"]
        L = max(value for name, value in known.items() if name.startswith("L"))
        k, n = L / min(known["mu_x"], known["mu_y"]), self._runner.problem.batches
        n = int(self._runner.world.max(n))
        values = {
            "1/n": 1 / n,
            "(k n^3)^(-1/4)": (k * n**3) ** -0.25,
            "(k n)^(-1/2)": (k * n) ** -0.5,
            "(k^3 n)^(-1/4)": (k**3 * n) ** -0.25,
            "1/k": 1 / k,
        }
        return {name: min(float(f"{p:.3g}"), 1.0) for name, p in values.items()}

    def _row_spacing(self, steps: str, topology: str, method: str) -> int | None:
        """Such that a row comes just after C-RDPSG's first restart, if the run gets that far."""
        if (method, steps) != ("crdpsg", "paper"):
            return None
        try:
            start = self._runner.start_of(method, topology=topology, steps=steps, bits="auto")
        except InputError:
            return None
        after_restart = start.config["setup"]["steps"]["stage_rounds"] + 2
        if after_restart > self._plan.paper_rounds:
            return None
        return math.ceil(after_restart / min(50, math.ceil(1000 * after_restart / self._plan.paper_rounds)))

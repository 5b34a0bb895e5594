"""The paper's findings, each beside what a study measured. Pure functions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from decsp_mpi.methods import title
from decsp_mpi.studies import costs
from decsp_mpi.studies.costs import FAILS, HOLDS, OPEN, Interval, cost, cost_range, factor, outcome, typical
from decsp_mpi.studies.plan import Plan
from decsp_mpi.studies.runs import MODERATE, Series, grouped, select

VERDICT_RULE = "A verdict must hold on every seed, and even if longer tuning saved either method another 20%."

# How many times fewer the paper says its method needs than the rival.
_SAVINGS = (
    ("cdpsvrg", "bytes", {"similarity": 1000, "dposg": 1000, "dmhsgd": 10}),
    ("cdpsvrg", "round", {"similarity": 100, "dposg": 100}),
    ("crdpsg", "bytes", {"similarity": 1000, "dposg": 1000}),
    ("crdpsg", "round", {"similarity": 100, "dposg": 100, "dmhsgd": 10}),
)
_NOUNS = {"bytes": "bits", "round": "rounds", "gradients": "gradients"}
_CLEARLY = 1.5  # the ratio that separates "barely changes" from "grows", for which the paper has no number
_MANY_FEATURES = 1000  # The paper finds few bits slow only on its widest data.
_TINY_ERROR = 1e-25


@dataclass(frozen=True)
class Finding:
    study: str
    steps: str
    topology: str
    claim: str
    paper: str
    measured: str
    verdict: str


_Claim = tuple[str, str, str, str]  # the claim, the paper's figure, ours, and the verdict


def findings(plan: Plan, series: Sequence[Series], features: int) -> list[Finding]:
    found = []
    for (study, steps, topology), group in grouped(series, "study", "steps", "topology").items():
        if steps == "default":  # The paper says nothing of it.
            continue
        group = [one for one in group if one.traced]
        claims = {
            "methods": _methods(plan, group, select(series, study=study, steps=steps, topology="torus")),
            "bits": _bits(plan, group, features),
            "compression-error": _compression_error(group),
            "ref-prob": _reference_probability(plan, group),
            "nodes": _nodes(plan, group),
        }[study]
        found += [Finding(study, steps, topology, *claim) for claim in claims]
    return found


def _methods(plan: Plan, group: list[Series], on_torus: list[Series]) -> Iterator[_Claim]:
    usual = {one.method: one for one in select(group, variant="")}
    if not select(group, steps="plain"):
        yield from _savings(plan, usual, usual | {one.method: one for one in select(group, variant=MODERATE)})
    if not select(group, steps="tuned"):  # These claims are about batches, which the search may not choose.
        if "crdpsg" in usual:
            yield _slowing(usual["crdpsg"], plan)
        for method in sorted({"dposg", "dmhsgd"} & usual.keys()):
            yield f"On batches, {title(method)} levels off", "yes", *_levelling(usual[method], plan.target)
    for ring in select(group, method="cdpsvrg", topology="ring", variant=""):
        for torus in select(on_torus, method="cdpsvrg", variant=""):
            ratio, text = _ratio(ring, torus, "round", plan.target)
            yield "C-DPSVRG needs more rounds than on the torus", "yes", text, ratio.at_least(1)


def _savings(plan: Plan, precise: dict[str, Series], moderate: dict[str, Series]) -> Iterator[_Claim]:
    """By the paper's own account, C-RDPSG and DPOSG reach only a moderate accuracy."""
    for ours, column, savings in _SAVINGS:
        for rival, claimed in savings.items():
            is_precise = ours == "cdpsvrg" and rival != "dposg"
            among, distance = (precise, plan.target) if is_precise else (moderate, plan.moderate)
            if {ours, rival} <= among.keys():
                ratio, text = _ratio(among[rival], among[ours], column, distance)
                saving = f"{claimed:,} times fewer {_NOUNS[column]}"
                claim = f"{title(ours)} needs {saving} than {title(rival)}, to {costs.power(distance)}"
                yield claim, f"{claimed}x", text, ratio.at_least(claimed)


def _ratio(above: Series, below: Series, column: str, distance: float) -> tuple[Interval, str]:
    """All that it could be, which decides a claim, and the ratio of the medians as a text."""
    medians = cost(above, column, distance) / cost(below, column, distance)
    text = "not reached" if medians.is_unknown else medians.text("x", factor)
    return cost_range(above, column, distance) / cost_range(below, column, distance), text


def _slowing(series: Series, plan: Plan) -> _Claim:
    """Slow means that the second half gains under a tenth of the decades a round of the first hundredfold."""
    claim, paper = "On batches, C-RDPSG slows down after a fast start", "near 1e-8"
    first, middle, last = typical(series, 0, 0), typical(series, 0.4, 0.6), typical(series, 0.8, 1)
    early, rounds = cost(series, "round", first / 100), series.traced[0].trace["round"][-1]
    if not early.is_exact or not 0 < 4 * early.low <= rounds:
        return claim, paper, outcome(series, plan.moderate), OPEN
    is_slow = math.log(middle / last) / (0.4 * rounds) < 0.1 * math.log(100) / early.low
    return claim, paper, f"at {costs.power(last)}", HOLDS if is_slow else FAILS


def _has_levelled(series: Series, column: str = "distance") -> bool:
    """It has fallen a hundredfold, and its second half gained less than a factor of 2."""
    highest = max(float(np.nanmax(run.column(column)[:2])) for run in series.traced)
    middle, last = typical(series, 0.4, 0.6, column), typical(series, 0.8, 1, column)
    return middle < 2 * last < highest / 50


def _levelling(series: Series, target: float) -> tuple[str, str]:
    if _has_levelled(series):
        return f"at {costs.power(typical(series, 0.8, 1))}", HOLDS
    return outcome(series, target), FAILS if cost_range(series, "round", target).high < math.inf else OPEN


def _bits(plan: Plan, group: list[Series], features: int) -> Iterator[_Claim]:
    if svrg := {one.variant: one for one in select(group, method="cdpsvrg")}:
        claim = "b = 1 + log2(sqrt d) needs the fewest bits for C-DPSVRG"
        yield claim, "yes", *_cheapest(svrg, "b = auto", "bytes", plan.target)
    for variant in ("b = 2", "b = 4"):
        if features >= _MANY_FEATURES and {variant, "b = auto"} <= svrg.keys():
            ratio, text = _ratio(svrg[variant], svrg["b = auto"], "round", plan.target)
            claim = f"With many features, {variant} needs clearly more rounds than b = 1 + log2(sqrt d)"
            yield claim, "on sido", text, ratio.at_least(_CLEARLY)
    if len(finer := [one for one in select(group, method="crdpsg") if one.variant != "b = 2"]) > 1:
        ends = [typical(one, 0.8, 1) for one in finer]
        verdict = OPEN if not min(ends) <= plan.moderate else HOLDS if max(ends) <= 2 * min(ends) else FAILS
        text = "ends at " + Interval(min(ends), max(ends)).text(form=costs.power)
        yield "C-RDPSG hardly depends on b above 2", "yes", text, verdict


def _cheapest(variants: dict[str, Series], claimed: str, column: str, distance: float) -> tuple[str, str]:
    """It ties if the seeds do not tell it from another."""
    others = {name: one for name, one in variants.items() if name != claimed}
    if claimed not in variants or not others:
        return "its runs failed", OPEN
    rival = min(
        others, key=lambda name: (cost(others[name], column, distance).high, costs.least(others[name]))
    )
    ratios = {name: _ratio(variants[claimed], one, column, distance) for name, one in others.items()}
    verdicts, (closest, text) = {ratio.at_most(1) for ratio, _ in ratios.values()}, ratios[rival]
    undecided = costs.TIES if 0 < closest.low <= closest.high < math.inf else OPEN
    verdict = FAILS if FAILS in verdicts else undecided if OPEN in verdicts else HOLDS
    return f"{text} those of {rival}" if text.endswith("x") else text, verdict


def _compression_error(group: list[Series]) -> Iterator[_Claim]:
    for series in select(group, method="cdpsvrg"):
        error = costs.least(series, "compression_error")
        is_final = _has_levelled(series, "compression_error") or series.runs[0].stop_reason != "rounds"
        verdict = HOLDS if error <= _TINY_ERROR else FAILS if is_final else OPEN
        claim = f"C-DPSVRG's compression error falls to {costs.power(_TINY_ERROR)}"
        yield claim, "yes", f"to {costs.power(error)}", verdict
    for series in select(group, method="crdpsg", steps="paper"):  # No other steps start afresh.
        yield "C-RDPSG's compression error jumps at a restart", "yes", *_jump(series)


def _jump(series: Series) -> tuple[str, str]:
    restart, factors = series.traced[0].steps["stage_rounds"] + 1, []
    for run in series.traced:
        after = int(np.searchsorted(run.column("round"), restart, side="right"))
        errors = run.column("compression_error")
        if not 1 < after < errors.size:
            return f"not reached: the first restart is at round {restart:,}", OPEN
        factors.append(errors[after] / errors[after - 1])
    jumps = {not 1 / 3 < one < 3 for one in factors}
    verdict = OPEN if len(jumps) > 1 else HOLDS if True in jumps else FAILS
    change = float(np.median(factors))
    direction = f"up {factor(change)}x" if change >= 1 else f"down {factor(1 / max(change, 1e-300))}x"
    return f"{direction} at round {restart:,}", verdict


def _reference_probability(plan: Plan, group: list[Series]) -> Iterator[_Claim]:
    variants = {one.variant: one for one in group}
    claim = "p = 1/n needs the fewest gradients"
    yield claim, "yes", *_cheapest(variants, "p = 1/n", "gradients", plan.target)


def _nodes(plan: Plan, group: list[Series]) -> Iterator[_Claim]:
    sizes = sorted(select(group, method="cdpsvrg"), key=lambda one: one.nodes)
    if len(sizes) < 2 or sizes[0].topology not in ("torus", "ring"):
        return
    span = f"from {sizes[0].nodes} to {sizes[-1].nodes} nodes"
    ratio, text = _ratio(sizes[-1], sizes[0], "round", plan.target)
    if sizes[0].topology == "torus":
        yield f"C-DPSVRG's rounds barely change {span}", "yes", text, ratio.at_most(_CLEARLY)
    else:
        yield f"C-DPSVRG's rounds grow {span}", "yes", text, ratio.at_least(_CLEARLY)

"""The paper's findings, each beside what a study measured. Pure functions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from decsp_mpi.studies.costs import (
    FAILS,
    HOLDS,
    OPEN,
    Interval,
    common_distance,
    cost,
    least,
    number,
    outcome,
    typical,
)
from decsp_mpi.studies.plan import Plan, title
from decsp_mpi.studies.runs import Series, grouped, select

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
    by_method = {one.method: one for one in group}
    for ours, column, savings in _SAVINGS:
        distance = plan.target if ours == "cdpsvrg" else plan.moderate
        for rival, claimed in savings.items():
            if ours in by_method and rival in by_method:
                ratio, text = _ratio(by_method[rival], by_method[ours], column, distance)
                claim = f"{title(ours)} needs fewer {_NOUNS[column]} than {title(rival)}, to {distance:g}"
                yield claim, f"{claimed}x", text, ratio.at_least(claimed)
    if "crdpsg" in by_method:
        yield _slowing(by_method["crdpsg"], plan)
    for method in ("dposg", "dmhsgd"):
        if method in by_method:
            yield f"{title(method)} levels off", "yes", *_levelling(by_method[method], plan.target)
    for ring in select(group, method="cdpsvrg", topology="ring"):
        for torus in select(on_torus, method="cdpsvrg"):
            ratio, text = _ratio(ring, torus, "round", plan.target)
            yield (
                "C-DPSVRG needs more rounds on the ring than on the torus",
                "yes",
                text,
                ratio.at_least(1.05),
            )


def _ratio(
    above: Series, below: Series, column: str, distance: float, unit: str = "x"
) -> tuple[Interval, str]:
    """Where neither got there, the text gives the ratio as far as both got. That decides nothing."""
    ratio = cost(above, column, distance) / cost(below, column, distance)
    if not ratio.is_unknown:
        return ratio, ratio.text(unit)
    common = common_distance([above, below])
    early = cost(above, column, common) / cost(below, column, common)
    return ratio, "not reached" + (f"; to {common:.1e}, {early.text(unit)}" if early.is_exact else "")


def _slowing(series: Series, plan: Plan) -> _Claim:
    """Slow means under a tenth of the decades a round that it made until the moderate distance."""
    claim, paper = "C-RDPSG slows down after a fast start", "near 1e-08"
    early, rounds = cost(series, "round", plan.moderate), series.traced[0].trace["round"][-1]
    if not early.is_exact or not 0 < 4 * early.low <= rounds:
        return claim, paper, outcome(series, plan.moderate), OPEN
    first, middle, last = typical(series, 0, 0), typical(series, 0.4, 0.6), typical(series, 0.8, 1)
    is_slow = math.log(middle / last) / (0.4 * rounds) < 0.1 * math.log(first / plan.moderate) / early.low
    text = f"{plan.moderate:g} after {early.text()} rounds, {last:.1e} after {rounds:,}"
    return claim, paper, text, HOLDS if is_slow else FAILS


def _has_levelled(series: Series, column: str = "distance") -> bool:
    """It has fallen a hundredfold, and its second half gained less than a factor of 2."""
    highest = max(float(np.nanmax(run.column(column)[:2])) for run in series.traced)
    middle, last = typical(series, 0.4, 0.6, column), typical(series, 0.8, 1, column)
    return middle < 2 * last < highest / 50


def _levelling(series: Series, target: float) -> tuple[str, str]:
    if _has_levelled(series):
        return f"at {typical(series, 0.8, 1):.1e}", HOLDS
    if all(run.stop_reason == "converged" for run in series.runs):
        return f"not above {least(series):.1e}", FAILS
    return outcome(series, target), OPEN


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
        yield (
            "C-RDPSG hardly depends on b above 2",
            "yes",
            f"ends at {min(ends):.1e} to {max(ends):.1e}",
            verdict,
        )


def _cheapest(variants: dict[str, Series], claimed: str, column: str, distance: float) -> tuple[str, str]:
    others = {name: one for name, one in variants.items() if name != claimed}
    if claimed not in variants or not others:
        return "its runs failed", OPEN
    costs = {name: cost(one, column, distance) for name, one in others.items()}
    rival = min(costs, key=lambda name: (costs[name].high, least(others[name])))
    _, text = _ratio(variants[claimed], others[rival], column, distance, f"x those of {rival}")
    verdicts = {(cost(variants[claimed], column, distance) / other).at_most(1) for other in costs.values()}
    verdict = FAILS if FAILS in verdicts else OPEN if OPEN in verdicts else HOLDS
    return text, verdict


def _compression_error(group: list[Series]) -> Iterator[_Claim]:
    for series in select(group, method="cdpsvrg"):
        error = least(series, "compression_error")
        is_final = _has_levelled(series, "compression_error") or series.runs[0].stop_reason != "rounds"
        verdict = HOLDS if error <= _TINY_ERROR else FAILS if is_final else OPEN
        text = f"{error:.1e} within {max(run.trace['round'][-1] for run in series.traced):,} rounds"
        yield "C-DPSVRG's compression error vanishes", f"{_TINY_ERROR:g}", text, verdict
    for series in select(group, method="crdpsg", steps="paper"):  # Automatic steps never start afresh.
        yield "C-RDPSG's compression error jumps at a restart", "yes", *_jump(series)


def _jump(series: Series) -> tuple[str, str]:
    restart, factors = series.traced[0].steps["stage_rounds"] + 1, []
    for run in series.traced:
        after = int(np.searchsorted(run.column("round"), restart, side="right"))
        errors = run.column("compression_error")
        if not 1 < after < errors.size:
            return f"not reached: the first restart is at round {restart:,}", OPEN
        factors.append(errors[after] / errors[after - 1])
    factor = float(np.median(factors))
    return f"{number(factor)}x at round {restart:,}", FAILS if 1 / 3 < factor < 3 else HOLDS


def _reference_probability(plan: Plan, group: list[Series]) -> Iterator[_Claim]:
    variants = {one.variant: one for one in group}
    yield (
        "p = 1/n needs the fewest gradients",
        "yes",
        *_cheapest(variants, "p = 1/n", "gradients", plan.target),
    )


def _nodes(plan: Plan, group: list[Series]) -> Iterator[_Claim]:
    sizes = sorted(select(group, method="cdpsvrg"), key=lambda one: one.nodes)
    if len(sizes) < 2 or sizes[0].topology not in ("torus", "ring"):
        return
    unit = f"x from {sizes[0].nodes} to {sizes[-1].nodes} nodes"
    ratio, text = _ratio(sizes[-1], sizes[0], "round", plan.target, unit)
    if sizes[0].topology == "torus":
        yield "C-DPSVRG's rounds barely change with the nodes", "yes", text, ratio.at_most(_CLEARLY)
    else:
        yield "C-DPSVRG's rounds grow with the nodes", "yes", text, ratio.at_least(_CLEARLY)

"""A study's report: one HTML page, and its findings and costs as CSV."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any

from decsp_mpi import __version__
from decsp_mpi.studies import figure
from decsp_mpi.studies.costs import cost, least, outcome
from decsp_mpi.studies.curves import curve_of
from decsp_mpi.studies.files import csv_text, write_whole
from decsp_mpi.studies.findings import Finding, findings
from decsp_mpi.studies.launch import Harvest
from decsp_mpi.studies.page import element, page, picture, table
from decsp_mpi.studies.plan import COMPRESSED, Plan, title
from decsp_mpi.studies.runs import Series, grouped

_STEPS = {"tuned": "tuned steps", "auto": "automatic steps", "paper": "published steps"}
_COSTS = {"round": "rounds", "gradients": "gradients", "bytes": "bytes"}
_SHOWN_OPTIONS = ("step", "gamma", "alpha", "ref_prob")


def write_report(plan: Plan, harvest: Harvest, folder: Path, command: str) -> Path:
    """The JSON comes first: it holds all that the other files are made from."""
    stored = {"plan": asdict(plan), "command": command, **asdict(harvest)}
    write_whole(folder / f"{plan.name}.json", json.dumps(stored))
    data = harvest.config.get("data", {})
    found = findings(plan, harvest.series, data.get("features", 0))
    header = [field.name for field in fields(Finding)]
    write_whole(folder / f"{plan.name}-findings.csv", csv_text([header, *map(astuple, found)]))
    write_whole(folder / f"{plan.name}-costs.csv", csv_text(_cost_records(plan, harvest.series)))

    parts = [element("pre", command), *_introduction(plan, harvest), element("h2", "Findings")]
    parts.append(
        element(
            "p",
            "A finding is open where the budget does not decide it. A bound, such as > 50x, comes from a run "
            "that did not reach the distance: its cost is more than all it spent, or, if it was tuned "
            "against other methods, than it spent in the rounds of one trial.",
        )
    )
    for (study,), of_study in grouped(harvest.series, "study").items():
        if rows := [astuple(finding)[1:] for finding in found if finding.study == study]:
            parts += [element("h3", study), table([name.title() for name in header[1:]], rows)]
        parts += _missing_runs(of_study)
    for (study,), of_study in grouped(harvest.series, "study").items():
        parts += [element("h2", f"Study: {study}"), *_sections(plan, of_study)]
    path = folder / f"{plan.name}.html"
    write_whole(path, page(f"Study {plan.name}: {_subject(harvest.config)}", parts))
    return path


def headline(plan: Plan, group: Sequence[Series]) -> str:
    """C-DPSVRG's measured bytes beside those of the cheapest uncompressed method."""
    sent = {one.method: cost(one, "bytes", plan.target) for one in group}
    rivals = [method for method in sent if method not in COMPRESSED and sent[method].is_exact]
    if not (rivals and "cdpsvrg" in sent):
        return ""
    best = min(rivals, key=lambda method: sent[method].low)
    ratio = sent[best] / sent["cdpsvrg"]
    return (
        f"Bytes to {plan.target:g}: C-DPSVRG {sent['cdpsvrg'].text()}. Of the uncompressed methods that got "
        f"there, {title(best)} sent the fewest, {sent[best].text()}: {ratio.text('x')} as many."
    )


def _subject(config: dict[str, Any]) -> str:
    source = config.get("data", {}).get("source", config["problem"]["name"])
    return f"{source} (generated)" if source.startswith("synthetic") else Path(source).name


def _introduction(plan: Plan, harvest: Harvest) -> Iterator[str]:
    config, used = harvest.config, {one.steps for one in harvest.series}
    problem = dict(config["problem"])
    rows = {"Problem": f"{problem.pop('name')}: {_listed(problem)}"}
    if data := config.get("data"):
        rows["Data"] = f"{_subject(config)}: {data['rows']:,} rows, {data['features']:,} features"
    rows["Seeds"] = (
        f"{plan.seeds}, each with its own random start. Figures are medians; a band is their range"
    )
    rows["Distance"] = "The sum over the nodes of the squared distance to the centrally solved saddle point"
    rows["Messages"] = "Measured. 4 bits for the compressed methods unless b is given, float32 for the others"
    budgets = {
        "tuned": f"Each method, on each graph, got the same search: {plan.trials} trials of at most "
        f"{plan.trial_rounds:,} rounds, on a seed of their own, charged to no one. Runs of at most "
        f"{plan.rounds:,} rounds",
        "auto": f"The defaults, only where a method is compared with itself. At most {plan.rounds:,} rounds",
        "paper": f"Each method's published formulas, on the paper's constants. At most {plan.paper_rounds:,} "
        "rounds",
    }
    rows |= {_STEPS[steps].capitalize(): text for steps, text in budgets.items() if steps in used}
    rows["Software"] = f"decsp_mpi {__version__}, {config['kernels']} kernels, {config['setup']['mpi']}"
    yield table(["Setting", ""], rows.items())
    for trouble in harvest.troubles:
        yield element("p", f"Warning: {trouble}")
    if not figure.can_draw():
        yield element("p", f"This report has only tables: {figure.MISSING}, and repeat the command.")


def _missing_runs(series: Sequence[Series]) -> list[str]:
    failed = sum(not run.trace for one in series for run in one.runs)
    return [element("p", f"{failed} runs failed. The study's own tables say why.")] if failed else []


def _sections(plan: Plan, series: Sequence[Series]) -> Iterator[str]:
    study = series[0].study
    y = "compression_error" if study == "compression-error" else "distance"
    apart = ("method",) if study in ("bits", "nodes") else ()
    for (steps, topology, *method), group in grouped(series, "steps", "topology", *apart).items():
        nodes = [] if study == "nodes" else [f"{group[0].nodes} nodes"]
        heading = ", ".join([*map(title, method), topology, *nodes, _STEPS[steps]])
        yield element("h3", heading)
        if study == "methods" and (sentence := headline(plan, group)):
            yield element("p", sentence)
        if png := _figure(plan, group, y):
            yield picture(png, f"The {y.replace('_', ' ')} against each cost: {heading}")
        costs = [f"{name.title()} to {plan.target:g}" for name in _COSTS.values()]
        header = ["Run", "Outcome", *costs, "Bits a coordinate", "Parameters"]
        yield table(header, (_cost_row(plan, one) for one in group))


def _figure(plan: Plan, group: Sequence[Series], y: str) -> bytes | None:
    curves = [
        curve_of(_label(one), one.method, [{n: run.column(n) for n in run.trace} for run in one.traced], y)
        for one in group
        if one.traced
    ]
    if not (figure.can_draw() and any((curve.median[1:] > 0).any() for curve in curves)):
        return None
    target = plan.target if y == "distance" else None
    return figure.draw(curves, ["gradients", "rounds", "bits"], y, "png", log_x=True, target=target, dpi=150)


def _label(series: Series) -> str:
    if series.study == "nodes":
        return f"{series.nodes} nodes"
    return series.variant if series.study in ("bits", "ref-prob") else title(series.method)


def _cost_row(plan: Plan, series: Series) -> list[str]:
    bits = next((run.bits_per_coordinate for run in series.runs if run.bits_per_coordinate), None)
    return [
        _label(series),
        outcome(series, plan.target),
        *(cost(series, column, plan.target).text() for column in _COSTS),
        f"{bits:.2f}" if bits else "",
        _parameters(series),
    ]


def _parameters(series: Series) -> str:
    chosen = {name: series.options[name] for name in _SHOWN_OPTIONS if name in series.options}
    if "step" not in chosen and series.traced:
        chosen = {"step": [series.traced[0].steps[name] for name in ("s_x", "s_y")], **chosen}
    return _listed(chosen | series.options.get("parameters", {}))


def _listed(values: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return ",".join(map(text, value))
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    return "; ".join(f"{name} {text(value)}" for name, value in values.items())


def _cost_records(plan: Plan, series: Sequence[Series]) -> Iterator[Sequence[object]]:
    """Where `reached` is 0, the costs are lower bounds."""
    names = ("study", "steps", "topology", "nodes", "method", "variant")
    yield [*names, "target", "reached", *_COSTS.values(), "least_distance", "outcome", "parameters", "files"]
    for one in series:
        costs = [cost(one, column, plan.target) for column in _COSTS]
        yield [
            *(getattr(one, name) for name in names),
            plan.target,
            int(costs[0].is_exact),
            *(interval.low for interval in costs),
            least(one),
            outcome(one, plan.target),
            _parameters(one),
            " ".join(run.file for run in one.runs if run.file),
        ]

"""A study's report: one HTML page, and its findings and costs as CSV."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import astuple, fields, replace
from pathlib import Path
from typing import Any

from decsp_mpi import __version__
from decsp_mpi.engine.wording import size
from decsp_mpi.figures import figure
from decsp_mpi.figures.files import csv_text, write_whole
from decsp_mpi.methods import title
from decsp_mpi.studies.claims import VERDICT_RULE, Finding
from decsp_mpi.studies.costs import cost, least, outcome, power
from decsp_mpi.studies.launch import JobResults
from decsp_mpi.studies.plan import Plan
from decsp_mpi.studies.reports.conclusions import conclusions
from decsp_mpi.studies.reports.html_elements import bullets, element, page, picture, table
from decsp_mpi.studies.reports.pictures import contest_picture, picture_of, row_name
from decsp_mpi.studies.runs import MODERATE, Series, grouped
from decsp_mpi.studies.study_file import Study, write_study

_STEPS = {
    "tuned": "tuned steps",
    "default": "default steps",
    "plain": "plain steps",
    "paper": "published steps",
}
_COSTS = {"round": "rounds", "gradients": "gradients", "bytes": "bytes"}
_SHOWN_OPTIONS = ("step", "gamma", "alpha", "ref_prob")
_HOW_TO_READ = (
    f"{VERDICT_RULE} It is open where the budget does not decide it. A bound, such as > 50x, comes from a "
    "run that did not reach the distance."
)


def write_report(plan: Plan, results: JobResults, folder: Path, command: str) -> Path:
    """The JSON comes first: it holds all that the other files are made from."""
    measured = write_study(folder / f"{plan.name}.json", plan, results, command)
    header = [field.name for field in fields(Finding)]
    verdicts = (astuple(replace(one, steps=plan.spelled(one.steps))) for one in measured.findings)
    write_whole(folder / f"{plan.name}-findings.csv", csv_text([header, *verdicts]))
    write_whole(folder / f"{plan.name}-costs.csv", csv_text(_cost_records(plan, results.series)))

    parts = [
        *_opening(measured, results.troubles),
        *(element("p", reason) for reason in results.skipped),
        element("h2", "The paper's claims"),
        element("p", _HOW_TO_READ),
    ]
    for (study,), of_study in grouped(results.series, "study").items():
        if rows := [astuple(finding)[1:] for finding in measured.findings if finding.study == study]:
            parts += [element("h3", study), table([name.title() for name in header[1:]], rows)]
        parts += _missing_runs(of_study)
    parts += [element("h2", "How it was measured"), element("pre", command), _setting(measured)]
    for (study,), of_study in grouped(results.series, "study").items():
        parts += [element("h2", f"Study: {study}"), *_sections(plan, of_study)]
    path = folder / f"{plan.name}.html"
    write_whole(path, page(f"Study {plan.name}: {measured.name}", parts))
    return path


def _opening(measured: Study, troubles: Sequence[str]) -> Iterator[str]:
    yield from (element("p", f"Warning: {trouble}") for trouble in troubles)
    yield bullets(conclusions([measured]) or ["This budget decides none of the paper's claims."])
    lead = measured.contest or next(iter(_compared(measured.series).values()))
    target = measured.plan.target
    if png := contest_picture(measured) if measured.contest else picture_of(target, lead, ["bytes", "hops"]):
        yield picture(png, f"Progress against bytes and hops, on the {lead[0].topology}")
    elif not figure.can_draw():
        yield element("p", f"This report has only tables: {figure.MISSING}, and repeat the command.")


def _setting(measured: Study) -> str:
    plan, config, used = measured.plan, measured.config, {one.steps for one in measured.series}
    problem = dict(config["problem"])
    rows = {"Problem": f"{problem.pop('name')}: {_listed(problem)}"}
    if data := config.get("data"):
        rows["Data"] = f"{measured.subject}: {data['rows']:,} rows, {data['features']:,} features"
    rows["Seeds"] = (
        f"{plan.seeds}, each with its own random start. Figures are medians, and a band is their range"
    )
    rows["Distance"] = "The sum over the nodes of the squared distance to the saddle point"
    rows["Bytes"] = (
        "Payload plus control. The paper's methods send 4 bits unless b is given, the baselines float32, "
        "and any other method what it does by default"
    )
    budgets = {
        "tuned": f"Each method, on each graph, got the same search, worth {plan.trials} trials of "
        f'{plan.trial_rounds:,} rounds, on a seed of their own, charged to no one. The variant "moderate" is '
        f"tuned for a distance of {power(plan.moderate)}. tree-qn has a line search, and is not tuned",
        "default": "C-DPSVRG under --steps auto, which may add a preconditioner and local steps",
        "plain": "Each method's formulas on the measured curvature, and on batches",
        "paper": "Each method's published formulas, on the paper's constants",
    }
    for steps in filter(used.__contains__, budgets):
        rows[_STEPS[steps].capitalize()] = (
            f"{budgets[steps]}. A run has at most {plan.rounds_for(steps):,} rounds"
        )
    rows["Software"] = f"decsp_mpi {__version__}, {config['kernels']} kernels, {config['setup']['mpi']}"
    return table(["Setting", ""], rows.items())


def _missing_runs(series: Sequence[Series]) -> list[str]:
    failed = sum(not run.trace for one in series for run in one.runs)
    return [element("p", f"{failed} runs failed. The study's own tables say why.")] if failed else []


def _compared(series: Sequence[Series]) -> dict[tuple[str, str], list[Series]]:
    """Those that share a figure and a table, by their study and heading."""
    groups: dict[tuple[str, str], list[Series]] = {}
    for one in series:
        words = [title(one.method)] * (one.study in ("bits", "nodes")) + [one.topology]
        words += [f"{one.nodes} nodes"] * (one.study != "nodes") + [_STEPS[one.steps]]
        groups.setdefault((one.study, ", ".join(words)), []).append(one)
    return groups


def _sections(plan: Plan, series: Sequence[Series]) -> Iterator[str]:
    header = ["Run", "Outcome", *map(str.title, _COSTS.values()), "Hops", "Bits a coordinate", "Parameters"]
    for (_, heading), group in _compared(series).items():
        yield element("h3", heading)
        drawn = [one for one in group if one.variant != MODERATE]
        if png := picture_of(plan.target, drawn, ["gradients", "rounds", "bits"]):
            yield picture(png, f"Progress against each cost: {heading}")
        searched = ["Gained by the search's second half"] * any(one.late_gain is not None for one in group)
        yield table(header + searched, (_cost_row(one, plan.target_of(one)) for one in group))


def _cost_row(series: Series, target: float) -> list[str]:
    bits = next((run.bits_per_coordinate for run in series.runs if run.bits_per_coordinate), None)
    return [
        row_name(series),
        outcome(series, target),
        cost(series, "round", target).text(),
        cost(series, "gradients", target).text(),
        cost(series, "bytes", target).text(form=lambda sent: size(round(min(sent, 1e18)))),
        cost(series, "hops", target).text(),
        f"{bits:.2f}" if bits else "",
        _parameters(series),
        *([] if series.late_gain is None else [f"{series.late_gain:.0%}"]),
    ]


def _parameters(series: Series) -> str:
    chosen = {name: series.options[name] for name in _SHOWN_OPTIONS if name in series.options}
    own_steps = [run.steps[name] for run in series.traced[:1] for name in ("s_x", "s_y") if name in run.steps]
    chosen = {"step": own_steps, **chosen} if own_steps else chosen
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
    yield [
        *names,
        "target",
        "reached",
        *_COSTS.values(),
        "least_distance",
        "outcome",
        "parameters",
        "files",
        "hops",
    ]
    for one in series:
        target = plan.target_of(one)
        costs = [cost(one, column, target) for column in _COSTS]
        yield [
            *(plan.spelled(one.steps) if name == "steps" else getattr(one, name) for name in names),
            target,
            int(costs[0].is_exact),
            *(interval.low for interval in costs),
            least(one),
            outcome(one, target),
            _parameters(one),
            " ".join(run.file for run in one.runs if run.file),
            cost(one, "hops", target).low,
        ]

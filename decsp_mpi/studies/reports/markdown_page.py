"""One short Markdown page for several studies, such as docs/findings.md."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

from decsp_mpi.engine.wording import size
from decsp_mpi.results.text import printable
from decsp_mpi.studies.claims import VERDICT_RULE, Finding
from decsp_mpi.studies.costs import OPEN, cost, least, number, power
from decsp_mpi.studies.plan import STUDIES
from decsp_mpi.studies.reports.conclusions import conclusions, listed
from decsp_mpi.studies.runs import Series, grouped, select
from decsp_mpi.studies.study_file import Study

Block = list[str]  # of lines


def digest(studied: Sequence[Study], picture: str | None, command: str) -> str:
    """`picture` is the address of the first contest's figure, and `command` writes this page."""
    blocks = [["# Findings"], [f"- {text(sentence)}" for sentence in conclusions(studied)]]
    if picture:
        shown = next(one.name for one in studied if one.contest)
        blocks.append(
            [f"![The leading methods' median runs against bytes and hops, on {text(shown)}]({picture})"]
        )
    blocks += [*_costs(studied), *_verdicts(studied), *_nodes(studied), ["## Commands"]]
    blocks.append(code([*(line for one in studied for line in one.commands), command]))
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _costs(studied: Sequence[Study]) -> Iterator[Block]:
    columns = [one for one in studied if one.contest]
    if not columns:
        return
    plan, first = columns[0].plan, columns[0].contest[0]
    cells: dict[str, dict[str, str]] = {}
    for measured in columns:
        published = select(measured.series, study="methods", steps="paper", topology=first.topology)
        for one in [*measured.contest, *published]:
            name = f"{one.label}, published steps" if one.steps == "paper" else one.label
            cells.setdefault(name, {})[measured.name] = _cost_text(one, plan.target)
    yield [f"## Bytes, rounds and hops to a distance of {power(plan.target)}"]
    yield [
        f"The distance is the sum of the squared errors of {first.nodes} nodes on a {text(first.topology)}.",
        "A cell gives the bytes and the rounds, and in brackets the hops, which are the messages that had to "
        "follow one another.",
        "Bytes and hops include the set-up and the control. A method that missed shows how near it came.",
        "Steps are tuned unless the row names others, but tree-qn has none to tune.",
        f"An empty cell was not run. {_seeds(columns)}",
        *_search(columns),
    ]
    yield _by_problem("Method", columns, cells)


def _seeds(studied: Sequence[Study]) -> str:
    def counts(series: list[Series]) -> str:
        return " or ".join(map(str, sorted({len(one.runs) for one in series})))

    series = [one for measured in studied for one in measured.series]
    usual = counts([one for one in series if one.steps != "paper"])
    published = counts(select(series, steps="paper", study="methods"))
    exception = "" if published in ("", usual) else f" ({published} on published steps)"
    return f"Figures are medians over the seeds, of which there are {usual}{exception}."


def _search(studied: Sequence[Study]) -> Iterator[str]:
    if gains := [one.late_gain for each in studied for one in each.series if one.late_gain is not None]:
        yield f"The second half of the budget for tuning improved no method by over {max(gains):.0%}."


def _cost_text(series: Series, target: float) -> str:
    sent, rounds, hops = (cost(series, column, target) for column in ("bytes", "round", "hops"))
    if rounds.is_exact:
        return f"{size(round(sent.low))}, {number(rounds.low)}" + f" ({number(hops.low)})" * hops.is_exact
    if not series.traced:
        return "failed"
    return f"{power(least(series))} at round {max(run.trace['round'][-1] for run in series.traced):,}"


def _verdicts(studied: Sequence[Study]) -> Iterator[Block]:
    columns = [one for one in studied if one.is_decisive]
    found = [(measured, one) for measured in columns for one in measured.findings]
    found.sort(key=lambda pair: list(STUDIES).index(pair[1].study))
    decided = {_claim(one) for _, one in found if one.verdict != OPEN}
    cells: dict[str, dict[str, str]] = {}
    for measured, one in found:
        if _claim(one) in decided:
            figure = "" if one.measured.startswith("not reached") else f": {one.measured}"
            cells.setdefault(_claim(one), {})[measured.name] = one.verdict + figure
    left_out = [f"most claims on {text(one.name)}" for one in studied if one.findings and not one.is_decisive]
    if undecided := len({_claim(one) for _, one in found} - decided):
        left_out.append(f"{undecided} more claims")
    if cells or left_out:
        yield ["## The paper's claims"]
        yield [
            f"{VERDICT_RULE} The graph is the torus unless another is named.",
            "After each verdict stands the measured factor, or the distance or error that was reached.",
            *[f"The budget cannot decide {listed(left_out)}, so those are left out."] * bool(left_out),
        ]
    if cells:
        yield _by_problem("Claim", columns, cells)


def _claim(finding: Finding) -> str:
    notes = [finding.topology] * (finding.topology != "torus") + ["published steps"] * (
        finding.steps == "paper"
    )
    return f"{finding.claim} ({', '.join(notes)})" if notes else finding.claim


def _nodes(studied: Sequence[Study]) -> Iterator[Block]:
    for measured in studied:
        if series := select(measured.series, study="nodes"):
            counts, rows = sorted({one.nodes for one in series}), []
            for (topology, steps, label), group in grouped(series, "topology", "steps", "label").items():
                rounds = {one.nodes: cost(one, "round", measured.plan.target).text() for one in group}
                name = ", ".join([label, *["published steps"] * (steps == "paper"), topology])
                rows.append([name, *(rounds.get(count, "") for count in counts)])
            yield [f"## Rounds on more nodes, on {text(measured.name)}"]
            yield table(["Method", *(f"{count} nodes" for count in counts)], rows)


def _by_problem(corner: str, columns: Sequence[Study], cells: dict[str, dict[str, str]]) -> Block:
    rows = [[name, *(row.get(one.name, "") for one in columns)] for name, row in cells.items()]
    return table([corner, *(one.name for one in columns)], rows)


def text(words: str) -> str:
    return re.sub(r"[\\`*_\[\]|&$~]|<(?! )", r"\\\g<0>", printable(words))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    head, *body = ("| " + " | ".join(map(text, row)) + " |" for row in [header, *rows])
    return [head, "|---" * len(header) + "|", *body]


def code(lines: Iterable[str]) -> list[str]:
    return [f"    {printable(line)}" for line in lines]

"""The figures of a study's reports: which runs they show, and under which names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from decsp_mpi.figures import figure
from decsp_mpi.figures.curves import curve_of
from decsp_mpi.studies.plan import GOSSIP, TREE_QN
from decsp_mpi.studies.runs import Run, Series, select
from decsp_mpi.studies.study_file import Study

_MOST_CURVES = 5  # that a reader tells apart at a glance
_LINEAR_SPAN = 20  # between the methods' bytes. Beyond it, a linear axis would hide the cheapest.


def row_name(series: Series) -> str:
    if series.study == "nodes":
        return f"{series.nodes} nodes"
    return series.variant if series.study in ("bits", "ref-prob") else series.label


def contest_picture(measured: Study) -> bytes | None:
    """Each method's median run, against bytes and hops, since it may save the one and pay in the other."""

    def name(one: Series) -> str:
        return f"{one.label}, tuned" if one.steps == "tuned" and one.method != TREE_QN else one.label

    target = measured.plan.target
    shown = [
        replace(one, runs=[_median_run(one, target)]) for one in leading_entrants(measured) if one.traced
    ]
    sent = [one.runs[0].column("bytes")[-1] for one in shown]
    log_x = max(sent, default=0) > _LINEAR_SPAN * min(sent, default=0)
    return picture_of(target, shown, ["bytes", "hops"], name, log_x)


def _median_run(series: Series, target: float) -> Run:
    runs = sorted(series.traced, key=lambda run: run.column("bytes")[run.first_row_within(target) or -1])
    return runs[len(runs) // 2]


def leading_entrants(measured: Study) -> list[Series]:
    """In a large contest, only the best rival stands for the baselines, and no variant is shown."""
    if len(measured.contest) <= _MOST_CURVES:
        return measured.contest
    rival = measured.best_rival
    return [
        one
        for one in select(measured.contest, variant="")
        if one is rival or one.method in ("cdpsvrg", "crdpsg") or one.method not in GOSSIP
    ]


def picture_of(
    target: float,
    group: Sequence[Series],
    x: Sequence[str],
    name: Callable[[Series], str] = row_name,
    log_x: bool = True,
) -> bytes | None:
    """A PNG, or None without matplotlib or with nothing to draw."""
    y = "compression_error" if group and group[0].study == "compression-error" else "distance"
    curves = [
        curve_of(name(one), one.method, [run.totals() for run in one.traced], y)
        for one in group
        if one.traced
    ]
    if not (figure.can_draw() and any((curve.median[1:] > 0).any() for curve in curves)):
        return None
    return figure.draw(curves, x, y, "png", log_x=log_x, target=target if y == "distance" else None, dpi=150)

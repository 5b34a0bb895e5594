"""What studies found, in a few plain sentences and one figure."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice

from decsp_mpi.figures import figure
from decsp_mpi.figures.curves import curve_of
from decsp_mpi.studies.costs import FAILS, OPEN, Interval, cost, factor, power
from decsp_mpi.studies.plan import COMPRESSED, GOSSIP
from decsp_mpi.studies.runs import FLOAT32, Series, select
from decsp_mpi.studies.study_file import Study

_MOST = 6

_Choice = Callable[[Study], Series | None]


def conclusions(studied: Sequence[Study]) -> list[str]:
    """Where the studies hold no contest of methods, the paper's claims fill the list."""
    sentences = chain(_contest(studied), _published(studied), _tally(studied), _claims(studied))
    return list(islice(sentences, _MOST))


def picture_of(target: float, group: Sequence[Series], x: Sequence[str]) -> bytes | None:
    """A PNG, or None without matplotlib or with nothing to draw."""
    y = "compression_error" if group and group[0].study == "compression-error" else "distance"
    curves = [
        curve_of(row_name(one), one.method, [run.totals() for run in one.traced], y)
        for one in group
        if one.traced
    ]
    if not (figure.can_draw() and any((curve.median[1:] > 0).any() for curve in curves)):
        return None
    return figure.draw(curves, x, y, "png", log_x=True, target=target if y == "distance" else None, dpi=150)


def row_name(series: Series) -> str:
    if series.study == "nodes":
        return f"{series.nodes} nodes"
    return series.variant if series.study in ("bits", "ref-prob") else series.label


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _ours(measured: Study, variant: str = "", steps: str = "tuned") -> Series | None:
    return next(iter(select(measured.contest, method="cdpsvrg", steps=steps, variant=variant)), None)


def _best_rival(measured: Study) -> Series | None:
    rivals = [one for one in measured.contest if one.method in GOSSIP and one.method not in COMPRESSED]
    sent = [cost(one, "bytes", measured.plan.target) for one in rivals]
    return rivals[sent.index(min(sent, key=lambda one: (one.high, one.low)))] if rivals else None


def _times(studied: Sequence[Study], above: _Choice, below: _Choice) -> str:
    """The ratios, as in "3 times as many bytes on a4a and 4 times on a9a", or ""."""
    texts: list[str] = []
    for measured in studied:
        if (one := above(measured)) and (other := below(measured)):
            ratio = cost(one, "bytes", measured.plan.target) / cost(other, "bytes", measured.plan.target)
            if not ratio.is_unknown:
                texts.append(
                    f"{_in_words(ratio)} times{'' if texts else ' as many bytes'} on {measured.name}"
                )
    return listed(texts)


def _in_words(ratio: Interval) -> str:
    return ratio.text(form=factor).replace("> ", "over ").replace("< ", "under ")


def _entrant(measured: Study, method: str) -> Series | None:
    return next(iter(select(measured.contest, method=method)), None)


def _contest(studied: Sequence[Study]) -> Iterator[str]:
    others = dict.fromkeys(one.method for each in studied for one in each.contest if one.method not in GOSSIP)
    against = [(name, _times(studied, partial(_entrant, method=name), _ours)) for name in reversed(others)]
    if sentences := [f"Against tuned C-DPSVRG, {name} sends {times}." for name, times in against if times]:
        yield " ".join(sentences)
    if times := _times(studied, _best_rival, _ours):
        rivals = dict.fromkeys(rival.label for measured in studied if (rival := _best_rival(measured)))
        yield (
            f"With every method tuned alike, the best uncompressed rival is {' or '.join(rivals)}. Against "
            f"C-DPSVRG, to a distance of {power(studied[0].plan.target)}, it sends {times}."
        )
    if times := _times(studied, lambda measured: _ours(measured, FLOAT32), _ours):
        yield f"To see what compression alone saves, give C-DPSVRG float32 messages. It then sends {times}."
    if times := _times(studied, lambda measured: _ours(measured, steps="default"), _ours):
        yield f"The default needs no tuning. Against tuned C-DPSVRG, it sends {times}."


def _published(studied: Sequence[Study]) -> Iterator[str]:
    for measured in studied:
        target, tuned = measured.plan.target, _ours(measured)
        for series in select(measured.series, study="methods", steps="paper", method="cdpsvrg"):
            rounds = cost(series, "round", target)
            if tuned and tuned.topology == series.topology and not rounds.is_unknown:
                yield (
                    f"On the paper's own steps, C-DPSVRG takes {_in_words(rounds)} rounds on "
                    f"{measured.name}. Tuned, it takes {_in_words(cost(tuned, 'round', target))}."
                )
                return


def _tally(studied: Sequence[Study]) -> Iterator[str]:
    decisive = [measured for measured in studied if measured.is_decisive]
    decided = [one for measured in decisive for one in measured.findings if one.verdict != OPEN]
    savings = [one for one in decided if one.paper.endswith("x")]
    sentences = []
    for subject, among in (
        ("The savings that the paper claims over its rivals", savings),
        ("Its other claims" if savings else "The paper's claims", [f for f in decided if f not in savings]),
    ):
        if among:
            held = sum(one.verdict != FAILS for one in among)
            sentences.append(f"{subject} stand in {held} of the {len(among)} cases that were decided.")
    if sentences:
        yield " ".join(sentences)


def _claims(studied: Sequence[Study]) -> Iterator[str]:
    for measured in studied:
        for one in measured.findings:
            if one.verdict != OPEN:
                yield f'On the {one.topology}, the claim "{one.claim}" {one.verdict}: {one.measured}.'

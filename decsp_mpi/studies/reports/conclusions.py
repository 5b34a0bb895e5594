"""What studies found, in a few plain sentences."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from statistics import geometric_mean

from decsp_mpi.studies.costs import FAILS, OPEN, Interval, cost, factor, power
from decsp_mpi.studies.plan import GOSSIP
from decsp_mpi.studies.runs import FLOAT32, Series, select
from decsp_mpi.studies.study_file import Study

_MOST = 6

_Choice = Callable[[Study], Series | None]


def conclusions(studied: Sequence[Study]) -> list[str]:
    """Where the studies hold no contest of methods, the paper's claims fill the list."""
    sentences = chain(_contest(studied), _published(studied), _tally(studied), _claims(studied))
    return list(islice(sentences, _MOST))


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _ours(measured: Study, variant: str = "", steps: str = "tuned") -> Series | None:
    return next(iter(select(measured.contest, method="cdpsvrg", steps=steps, variant=variant)), None)


def _times(studied: Sequence[Study], above: _Choice, below: _Choice, column: str = "bytes") -> str:
    """The ratio of two costs, or "". Several problems give one mean, unless a ratio is only a bound."""
    ratios: dict[str, Interval] = {}
    for measured in studied:
        if (one := above(measured)) and (other := below(measured)):
            ratio = cost(one, column, measured.plan.target) / cost(other, column, measured.plan.target)
            if not ratio.is_unknown:
                ratios[measured.name] = ratio
    if len(ratios) > 1 and all(ratio.is_exact and ratio.low for ratio in ratios.values()):
        values = [ratio.low for ratio in ratios.values()]
        mean, least, most = map(factor, (geometric_mean(values), min(values), max(values)))
        return (
            f"{mean} times as many {column} (the geometric mean of {len(values)} problems, {least} to {most})"
        )
    return listed(
        [
            f"{_in_words(ratio)} times{'' if position else f' as many {column}'} on {name}"
            for position, (name, ratio) in enumerate(ratios.items())
        ]
    )


def _in_words(ratio: Interval) -> str:
    return ratio.text(form=factor).replace("> ", "over ").replace("< ", "under ")


def _entrant(measured: Study, method: str) -> Series | None:
    return next(iter(select(measured.contest, method=method)), None)


def _against_ours(studied: Sequence[Study], method: str) -> Iterator[str]:
    entrant = partial(_entrant, method=method)
    if times := _times(studied, entrant, _ours):
        yield f"Against tuned C-DPSVRG, {method} sends {times}."
    if times := _times(studied, entrant, _ours, "hops"):
        yield f"It takes {times}."


def _contest(studied: Sequence[Study]) -> Iterator[str]:
    others = dict.fromkeys(one.method for each in studied for one in each.contest if one.method not in GOSSIP)
    if sentences := [sentence for name in reversed(others) for sentence in _against_ours(studied, name)]:
        yield " ".join(sentences)
    if times := _times(studied, lambda measured: measured.best_rival, _ours):
        rivals = dict.fromkeys(rival.label for measured in studied if (rival := measured.best_rival))
        yield (
            f"With every method tuned alike, the best uncompressed rival is {' or '.join(rivals)}. Against "
            f"C-DPSVRG, to a distance of {power(studied[0].plan.target)}, it sends {times}."
        )
    if times := _times(studied, lambda measured: _ours(measured, FLOAT32), _ours):
        yield f"With float32 messages, C-DPSVRG sends {times}. That is what compression alone saves."
    if times := _times(studied, lambda measured: _ours(measured, steps="default"), _ours):
        yield f"The default steps need no tuning. Against its tuned steps, C-DPSVRG then sends {times}."


def _published(studied: Sequence[Study]) -> Iterator[str]:
    for measured in studied:
        target, tuned = measured.plan.target, _ours(measured)
        for series in select(measured.series, study="methods", steps="paper", method="cdpsvrg"):
            if not tuned or tuned.topology != series.topology:
                continue
            if not (ratio := cost(series, "round", target) / cost(tuned, "round", target)).is_unknown:
                yield (
                    f"On its published steps, C-DPSVRG takes {_in_words(ratio)} times as many rounds as on "
                    f"tuned ones, on {measured.name}."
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

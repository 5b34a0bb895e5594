"""Which label is +1."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import takewhile

from decsp_mpi.data.labels import label_name, label_number, matcher, quoted
from decsp_mpi.data.preprocessing import Classes
from decsp_mpi.data.source import Survey
from decsp_mpi.errors import InputError

_RARE = 0.05
_MOST_LISTED = 8


def choose_classes(survey: Survey, positive: object, source: str) -> tuple[Classes, list[str]]:
    """The larger of two labels is +1, unless `positive` names another. It comes with notices."""
    first_seen = survey.labels
    numeric = all(label_number(name) is not None for name in first_seen)
    names = sorted(first_seen, key=float) if numeric else sorted(first_seen)
    _refuse_lookalikes(first_seen)
    if len(names) == 1:
        raise InputError(
            f"{source}: every row has the label {quoted(names)}, and training needs two classes; "
            f"add rows of the other class, or in a table check --label-column{survey.label_hint}"
        )
    if positive is None and len(names) > 2:
        third = list(first_seen)[2]
        raise InputError(
            f"{first_seen[third]}: {quoted([third])} is a third label, of {len(names)} ({quoted(names)}); "
            "correct it, set one class against the rest with --positive, "
            f"or in a table check --label-column{survey.label_hint}"
        )
    chosen = names[-1] if positive is None else matcher(names)(label_name(positive))
    if chosen is None:
        raise InputError(
            f"{source}: no row has the label {label_name(positive)!r}; give --positive one of {quoted(names)}"
        )
    classes = Classes(chosen, tuple(name for name in names if name != chosen), against_rest=len(names) > 2)
    if classes.against_rest:
        return classes, _against_rest(survey, classes)
    is_usual = (chosen, classes.negative) in (("1", "-1"), ("1", "0"))
    return classes, [] if is_usual else [f"Label {chosen!r} is +1 and {classes.negative!r} is -1."]


def _against_rest(survey: Survey, classes: Classes) -> list[str]:
    """A mistyped label would pass for one of the rest, so the rarest are shown, and sure slips refused."""
    counts, positive = survey.counts, classes.positive
    rest = sorted(classes.negatives, key=counts.__getitem__)
    slips = [name for name in rest if _is_slip(name, positive)]
    if len(rest) - len(slips) == 1 and slips and counts[slips[-1]] <= max(1, _RARE * counts[positive]):
        raise InputError(
            f"{survey.labels[slips[0]]}: the label {quoted(slips[:1])} looks like a mistyped "
            f"{quoted([positive])}, and would count as -1; correct it, or rename it if it is a class"
        )
    listed = ", ".join(f"{quoted([name])} ({counts[name]:,})" for name in rest[:_MOST_LISTED])
    more = f" and {len(rest) - _MOST_LISTED:,} more" if len(rest) > _MOST_LISTED else ""
    notices = [
        f"Label {positive!r} ({counts[positive]:,} rows) is +1 and every other label is -1: {listed}{more}."
    ]
    if slips:
        notices.append(
            f"Check that {quoted(slips)} ({survey.labels[slips[0]]}) is not a mistyped {positive!r}."
        )
    return notices


def _is_slip(text: str, meant: str) -> bool:
    """Whether one letter is added, lost or changed, or two are swapped. Other digits make another class."""
    if len(meant) < 3 or [*filter(str.isdigit, text)] != [*filter(str.isdigit, meant)]:
        return False
    if label_number(text) is not None:
        return False
    for _ in range(2):  # Take off what both start with, and then what both end with.
        same = len([*takewhile(bool, map(str.__eq__, text, meant))])
        text, meant = text[same:][::-1], meant[same:][::-1]
    return max(len(text), len(meant)) == 1 or (len(text) == 2 and text == meant[::-1])


def _refuse_lookalikes(first_seen: Mapping[str, str]) -> None:
    spelled: dict[str, str] = {}
    for name, place in first_seen.items():
        if (other := spelled.setdefault(name.casefold(), name)) != name:
            raise InputError(
                f"{place}: the labels {quoted([name, other])} differ only in case; use one spelling"
            )

"""What the search may choose for a method of the user's: what its `search_space` says."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import product
from numbers import Real
from typing import Any

from decsp_mpi.errors import InputError
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.requirements import method_name
from decsp_mpi.options import is_positive
from decsp_mpi.studies.search_space import Axis, SearchSpace

_OPTIONS = {"gamma": math.inf, "alpha": 1.0, "ref_prob": 1.0}  # that a method may obey, and the most of each
_MOST_FORMS = 16  # Each takes a turn of trials before any gets a second.


def own_search_spaces(method: type[Method], Lx: float = 1.0, Ly: float = 1.0) -> list[SearchSpace]:
    """Where it names no step, one step serves x and y, since not every method can take two."""
    try:
        entries = _entries(method.search_space or ())
        steps = {"step_x": 1 / Lx, "step_y": 1 / Ly}
        steps = steps if entries.keys() & steps else {"step": 1 / max(Lx, Ly)}
        steps = steps if "step" in method.tunables else {}
        options = {name: None for name in _OPTIONS if name in method.tunables}
        defaults = {**steps, **options, **method.default_parameters}
        for name in entries.keys() - defaults.keys():
            raise InputError(f"names {name!r}, but it can vary only {', '.join(defaults) or 'nothing'}")
        choices = _choices(entries)
        axes = {
            name: _axis(
                name, entries.get(name), defaults[name], _OPTIONS[name] if name in options else math.inf
            )
            for name in (*steps, *entries)
            if name not in choices
        }
    except InputError as error:
        raise InputError(f"{method_name(method)}.search_space {error}") from None
    of_steps = tuple(axes.pop(name) for name in steps if name in axes)
    return [
        SearchSpace(method, dict(zip(choices, values, strict=True)), tuple(axes.values()), of_steps)
        for values in product(*choices.values())
    ]


def _entries(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise InputError("must be a list of names, or a dict")
    return dict.fromkeys(names)


def _choices(entries: dict[str, Any]) -> dict[str, list[float]]:
    choices = {name: values for name, values in entries.items() if isinstance(values, list)}
    for name, values in choices.items():
        if name in ("step_x", "step_y") or not (values and all(isinstance(one, Real) for one in values)):
            raise InputError(f"cannot choose {name!r} from {values}: give numbers, and for x or y a range")
    if math.prod(map(len, choices.values())) > _MOST_FORMS:
        raise InputError(f"has lists with over {_MOST_FORMS} combinations; give a range (least, most)")
    return choices


def _axis(name: str, given: Any, default: Any, most: float) -> Axis:
    """`given` is a start, a pair (least, most), or None. A parameter that is all whole numbers stays so."""
    ends = given if isinstance(given, tuple) else (default if given is None else given,)
    if not (len(ends) in (1, 2) and all(map(is_positive, ends)) and ends[0] <= ends[-1]):
        raise InputError(f"needs for {name!r} a start above 0, a range (least, most), or a list of choices")
    is_whole = all(isinstance(number, int) for number in (*ends, default))
    if len(ends) == 1:
        return Axis(name, ends[0], most, is_whole=is_whole)
    is_inside = is_positive(default) and ends[0] < default < ends[1]
    start = default if is_inside else math.sqrt(ends[0] * ends[1])
    return Axis(name, start, min(ends[1], most), is_whole=is_whole, least=ends[0])

"""Which results are seeds of one curve, and what to call each curve."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.figures.curves import Curve, curve_of
from decsp_mpi.methods import title
from decsp_mpi.options import declared
from decsp_mpi.results.plotting import figure_names
from decsp_mpi.results.result import Result
from decsp_mpi.settings import MAY_CHANGE, Settings

# What does not change the path that a run takes.
_IGNORED = {
    *declared(Settings, MAY_CHANGE),
    *("seed", "monitor_every", "reference", "setup", "version", "method", "named", "hand_over"),
    *("problem", "data", "parameters"),  # These are unpacked.
}
# Methods differ in their own settings as a matter of course, so only these tell two methods' curves apart.
_SHARED = ("data", "problem", "nodes", "topology", "steps", "init")


def curves_from(results: Sequence[Result], y: str, labels: Sequence[str] = ()) -> list[Curve]:
    """One curve for each configuration, in the order of the first result of each."""
    groups: list[list[Result]] = []
    for result in results:
        _require_column(result, y)
        for group in groups:
            if _is_another_seed(result, group):
                group.append(result)
                break
        else:
            groups.append([result])
    names = _labels([group[0] for group in groups])
    if labels and len(labels) != len(groups):
        raise InputError(
            f"give one --label for each curve, or none. There are {len(groups)}: {'; '.join(names)}"
        )
    return [
        curve_of(name, group[0].method, [result.trace for result in group], y)
        for name, group in zip(labels or names, groups, strict=True)
    ]


def _is_another_seed(result: Result, group: list[Result]) -> bool:
    """The same seed twice must differ in something that no config shows, such as the partition."""
    first = group[0]
    return (
        _solvers(result) == _solvers(first)
        and _settings(result) == _settings(first)
        and all(result.config["seed"] != other.config["seed"] for other in group)
    )


def _solvers(result: Result) -> str:
    names = dict.fromkeys([result.method, result.summary.get("finished_by", result.method)])
    return " then ".join(map(title, names))


def _settings(result: Result) -> dict[str, Any]:
    config = result.config
    problem = dict(config["problem"])
    settings = {"problem": problem.pop("name"), **problem}
    settings |= {
        f"set {name}": value for name, value in config["parameters"].items()
    }  # Both may have a beta.
    if data := config.get("data"):
        settings |= {"data": Path(data["source"]).name, "rows": data["rows"], "features": data["features"]}
    settings |= {name: value for name, value in config.items() if name not in _IGNORED}
    return settings | {"steps": "by hand"} if config.get("step") is not None else settings


def _labels(results: Sequence[Result]) -> list[str]:
    labels = []
    for result in results:
        own, differing = _settings(result), set()
        for other in results:
            theirs = _settings(other)
            names = own if other.method == result.method else [*_SHARED, *result.config["problem"]]
            names = [name for name in names if (name, other.method) != ("steps", "tree-qn")]
            differing |= {name for name in names if own.get(name) != theirs.get(name)}
        if "data" in differing:
            differing -= {"rows", "features"}
        if ("step" in differing and own["step"] is not None) or result.method == "tree-qn":
            differing -= {"steps"}  # The step says more, and a line search has no rule.
        shown = [_phrase(name, value) for name, value in own.items() if name in differing]
        labels.append(", ".join([_solvers(result), *filter(None, shown)]))
    return [
        f"{label} ({result.path.name})" if labels.count(label) > 1 and result.path else label
        for label, result in zip(labels, results, strict=True)
    ]


def _phrase(name: str, value: Any) -> str:
    if value is None or name in ("data", "problem", "topology"):
        return value or ""
    parts = value if isinstance(value, list) else [value]
    return f"{name} " + ",".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)


def _require_column(result: Result, y: str) -> None:
    if y == "distance" and y not in result.trace:
        raise InputError(
            f"{result.path} has no distance, since its run had no --reference. Use --y residual, or run it "
            "again with --reference solve"
        )
    if y not in (known := figure_names(result.trace)):
        raise InputError(
            f"{result.path} has no figure {y!r}, only {', '.join(known)}. A run adds others with "
            "--test-data, --record, or its problem's `objective`"
        )
    columns = [
        np.asarray(result.trace.get(name))
        for name in ("round", "gradients", "bytes", "seconds", *result.trace)
    ]
    if not all(column.dtype.kind in "fiu" and column.shape == (columns[0].size,) for column in columns):
        raise InputError(f"the trace of {result.path} is damaged. Use another copy of it")

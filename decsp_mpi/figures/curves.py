"""From the traces of several seeds to one curve with a band, and curves as a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from decsp_mpi.figures.files import csv_text
from decsp_mpi.results.plotting import ERRORS, USUAL_X, X_TITLES, costs, is_logarithmic

Trace = Mapping[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Curve:
    """Medians over the runs at equal rounds, and the least and the largest value. `method` picks a style."""

    label: str
    method: str
    x: dict[str, np.ndarray]
    median: np.ndarray
    low: np.ndarray
    high: np.ndarray
    runs: np.ndarray  # how many were still going


def curve_of(label: str, method: str, traces: Sequence[Trace], y: str) -> Curve:
    """It follows the longest run's rows, for as long as more than half of the runs go on."""
    usable = [_finite_rows(trace, y) for trace in traces]
    ends = np.array([trace["rounds"].max(initial=-1) for trace in usable])
    rounds = usable[int(ends.argmax())]["rounds"]
    end = np.sort(ends)[(len(ends) - 1) // 2]
    rounds = np.append(rounds[rounds < end], [end] if end >= 0 else [])

    def stacked(column: str) -> np.ndarray:
        geometric = column == y and is_logarithmic(y, np.concatenate([trace[y] for trace in usable]))
        return np.array([_at(rounds, trace["rounds"], trace[column], geometric) for trace in usable])

    values = stacked(y)
    return Curve(
        label=label,
        method=method,
        x={name: _median(stacked(name)) for name in X_TITLES},
        median=_median(values),
        low=np.fmin.reduce(values),
        high=np.fmax.reduce(values),
        runs=np.isfinite(values).sum(axis=0),
    )


def curves_csv(curves: Sequence[Curve], y: str) -> str:
    """Hops come last, since a script may read the columns by their place."""
    rows: list[Sequence[object]] = [["curve", *USUAL_X, y, f"{y}_min", f"{y}_max", "runs", "hops"]]
    for curve in curves:
        values = curve.median, curve.low, curve.high, curve.runs
        columns = [*(curve.x[name] for name in USUAL_X), *values, curve.x["hops"]]
        for row in zip(*(column.tolist() for column in columns), strict=True):
            rows.append([curve.label, *(int(v) if abs(v) < 2**53 and v == int(v) else v for v in row)])
    return csv_text(rows)


def _finite_rows(trace: Trace, y: str) -> Trace:
    """Those before a run overflowed. A row may lack a figure, and in a study its whole reading."""
    is_finite = np.isfinite(trace[y])
    is_unread = np.isnan(trace[y]) & (np.isfinite(trace.get("distance", np.nan)) | (y not in ERRORS))
    kept = is_finite & np.logical_and.accumulate(is_finite | is_unread)
    return {name: np.asarray(one, dtype=float)[kept] for name, one in (costs(trace) | {y: trace[y]}).items()}


def _at(wanted: np.ndarray, rounds: np.ndarray, values: np.ndarray, geometric: bool) -> np.ndarray:
    """NaN after the run's end. A round that has a row gets that row's value, bit for bit."""
    if not rounds.size:
        return np.full(wanted.size, np.nan)
    if geometric:
        result = np.exp(np.interp(wanted, rounds, np.log(np.maximum(values, 1e-300)), right=np.nan))
    else:
        result = np.interp(wanted, rounds, values, right=np.nan)
    _, here, there = np.intersect1d(wanted, rounds, return_indices=True)
    result[here] = values[there]
    return result


def _median(values: np.ndarray) -> np.ndarray:
    return np.nanmedian(values, axis=0) if values.size else np.zeros(0)

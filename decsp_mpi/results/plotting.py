"""A look at one run's trace. `figures` compares runs, for print."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.results.migration import with_hops

X_TITLES = {
    "gradients": "Sample gradients",
    "rounds": "Communication rounds",
    "bits": "Bits sent, control included",
    "seconds": "Seconds",
    "hops": "Hops, control included",
    "bytes": "Bytes sent, control included",
}
USUAL_X = ("gradients", "rounds", "bits", "seconds")
ERRORS = {
    "distance": "Distance to the saddle point",
    "residual": "Relative residual",
    "consensus": "Consensus error",
    "compression_error": "Compression error",
}
Y_TITLES = ERRORS | {"objective": "Objective", "test_accuracy": "Test accuracy", "test_auc": "Test AUC"}
MISSING = "figures need matplotlib, which is not installed. Run `pip install 'decsp_mpi[plot]'`"

_COSTS = ("round", "control_bytes", "watch_bytes", "watch_hops", "watch_seconds", *X_TITLES)
_LINEAR_SPAN = 1000.0  # A linear axis shows nothing below this share of its height.


def costs(trace: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each of X_TITLES. Bytes are payload plus control, and no cost includes the watching of the run."""
    trace = with_hops(trace)
    own = {name: trace[name] - trace.get(f"watch_{name}", 0) for name in ("bytes", "hops", "seconds")}
    sent = own["bytes"] + trace.get("control_bytes", 0)  # Format 1 has the payload alone.
    return own | {
        "gradients": trace["gradients"],
        "rounds": trace["round"],
        "bytes": sent,
        "bits": 8.0 * sent,
    }


def figure_names(trace: Mapping[str, np.ndarray]) -> list[str]:
    return [name for name in trace if name not in _COSTS]


def is_logarithmic(y: str, values: np.ndarray) -> bool:
    """An error always is. Any other figure is, if it falls or rises by orders of magnitude."""
    values = values[np.isfinite(values)]
    return y in ERRORS or bool(values.size and 0 < _LINEAR_SPAN * values.min() < values.max())


def plot_trace(trace: Mapping[str, np.ndarray], x: str, y: str, ax: Any, label: str) -> Any:
    for name, asked, known in (("x", x, list(X_TITLES)), ("y", y, figure_names(trace))):
        if asked not in known:
            raise InputError(f"{name} is {asked!r}, but this result can draw only {', '.join(known)}")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise InputError(MISSING) from None
        _, ax = pyplot.subplots(figsize=(5.5, 3.5), layout="constrained")
    shown = np.isfinite(trace[y]) & ((trace[y] > 0) | (y not in ERRORS))
    ax.plot(costs(trace)[x][shown], trace[y][shown], marker=".", markersize=3, label=label)
    drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.get_lines()])
    if shown.any():
        ax.set_yscale("log" if is_logarithmic(y, drawn) else "linear")
    ax.set_xlabel(X_TITLES[x])
    ax.set_ylabel(Y_TITLES.get(y, y), parse_math=False)
    ax.grid(True, alpha=0.25)
    for text in ax.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    return ax

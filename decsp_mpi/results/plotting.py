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
}
USUAL_X = ("gradients", "rounds", "bits", "seconds")
Y_TITLES = {
    "distance": "Distance to the saddle point",
    "residual": "Relative residual",
    "consensus": "Consensus error",
    "compression_error": "Compression error",
}
X_COLUMNS = {name: name for name in X_TITLES} | {"rounds": "round", "bits": "bytes"}
MISSING = "figures need matplotlib, which is not installed. Run `pip install 'decsp_mpi[plot]'`"


def total_bytes(trace: Mapping[str, np.ndarray]) -> np.ndarray:
    """Payload plus control. The trace of format 1 has the payload alone."""
    return np.add(trace["bytes"], trace.get("control_bytes", 0))


def plot_trace(trace: Mapping[str, np.ndarray], x: str, y: str, ax: Any, label: str) -> Any:
    for name, asked, known in (("x", x, list(X_TITLES)), ("y", y, [one for one in Y_TITLES if one in trace])):
        if asked not in known:
            raise InputError(f"{name} is {asked!r}, but this result can draw only {', '.join(known)}")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise InputError(MISSING) from None
        _, ax = pyplot.subplots(figsize=(5.5, 3.5), layout="constrained")
    along = 8.0 * total_bytes(trace) if x == "bits" else with_hops(trace)[X_COLUMNS[x]]
    shown = np.isfinite(trace[y]) & (trace[y] > 0)
    ax.plot(along[shown], trace[y][shown], marker=".", markersize=3, label=label)
    ax.set(xlabel=X_TITLES[x], ylabel=Y_TITLES[y], yscale="log" if shown.any() else ax.get_yscale())
    ax.grid(True, alpha=0.25)
    for text in ax.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    return ax

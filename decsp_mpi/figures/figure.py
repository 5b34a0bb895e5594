"""Drawing curves. Only this module needs matplotlib."""

from __future__ import annotations

import importlib.util
import io
import textwrap
import warnings
from collections.abc import Sequence
from itertools import chain, count
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.figures.curves import Curve
from decsp_mpi.methods import METHODS
from decsp_mpi.results.plotting import MISSING, X_TITLES, Y_TITLES, is_logarithmic
from decsp_mpi.results.text import printable

FORMATS = ("png", "svg", "pdf")

# Markers and dashes tell the curves apart in grey, and for readers who do not see the colours.
_COLOURS = [
    "#0072b2",
    "#d55e00",
    "#56b4e9",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#7a5195",
    "#000000",
    "#8c564b",
    "#7f7f7f",
    "#999933",
    "#c8102e",
]
_MARKERS = "osD^vP<X>*hp"
_DASHES = ("-", "-", "-", "--", "-.", ":", "--", "-.")
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": True,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.hashsalt": "decsp",
    "text.usetex": False,
}
_NO_DATES: dict[str, Any] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_LABEL_WIDTH = 110  # characters across a page


def can_draw() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def draw(
    curves: Sequence[Curve],
    x: Sequence[str],
    y: str,
    file_format: str,
    *,
    title: str = "",
    log_x: bool = False,
    target: float | None = None,
    dpi: int = 300,
) -> bytes:
    """One panel for each of `x`, a page or a column wide. `target` is marked, and ends the axis."""
    if not can_draw():
        raise InputError(MISSING)
    import matplotlib
    from matplotlib.figure import Figure

    width = 3.5 if len(x) == 1 else 7.0
    characters = int(_LABEL_WIDTH * width / 7)
    labels = [textwrap.fill(printable(curve.label), characters - 8) for curve in curves]
    columns = min(max(characters // (max(map(len, labels)) + 6), 1), 5, len(curves))
    legend_rows = -(-sum(label.count("\n") + 1 for label in labels) // columns)
    shape = (2, -(-len(x) // 2)) if len(x) > 3 else (1, len(x))
    height = 2.3 * shape[0] + 0.17 * legend_rows + 0.1

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Data has no positive values")
        figure = Figure(figsize=(width, height + 0.2 * bool(title)), layout="constrained")
        body = (0, (0.17 * legend_rows + 0.1) / figure.get_figheight(), 1, 1)
        figure.set_layout_engine("constrained", rect=(*body[:3], 1 - body[1]))
        panels = figure.subplots(*shape, sharey=True, squeeze=False)
        for panel, name in zip(panels.flat, x, strict=False):
            lines = _draw_panel(panel, curves, name, y, log_x, target)
        for spare in panels.flat[len(x) :]:
            spare.remove()
        for panel in panels[:, 0]:
            panel.set_ylabel(printable(Y_TITLES.get(y, y)), parse_math=False)
        legend = figure.legend(lines, ["."] * len(lines), loc="lower center", ncols=columns, frameon=False)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)  # Set late, or a leading underscore would hide it.
        if title:
            figure.suptitle(textwrap.fill(printable(title), characters - 8), fontsize=9, parse_math=False)
        image = io.BytesIO()
        figure.savefig(image, format=file_format, dpi=dpi, metadata=_NO_DATES[file_format])
    return image.getvalue()


def _styles(curves: Sequence[Curve]) -> list[int]:
    """A built-in method looks the same in every figure of methods. A user's takes a style that is left."""
    methods, usual = [curve.method for curve in curves], {name: style for style, name in enumerate(METHODS)}
    if len(set(methods)) < len(methods):
        return list(range(len(methods)))
    left = chain(
        [len(usual)], (usual[name] for name in reversed(usual) if name not in methods), count(len(usual) + 1)
    )
    return [usual[name] if name in usual else next(left) for name in methods]


def _draw_panel(
    panel: Any, curves: Sequence[Curve], x: str, y: str, log_x: bool, target: float | None
) -> list[Any]:
    values = np.concatenate([curve.median for curve in curves])
    log_y, lines = is_logarithmic(y, values), []
    for position, (curve, style) in enumerate(zip(curves, _styles(curves), strict=True)):
        colour = _COLOURS[style % len(_COLOURS)]
        shown = ((curve.median > 0) | (not log_y)) & ((curve.x[x] > 0) | (not log_x))
        along = curve.x[x][shown]
        lines += panel.plot(
            along,
            curve.median[shown],
            color=colour,
            linestyle=_DASHES[style % len(_DASHES)],
            linewidth=1.2,
            marker=_MARKERS[style % len(_MARKERS)],
            markersize=3.5,
            markevery=(0.04 * (style % 5), 0.22) if along.size > 2 else None,
            zorder=3 - position / 100,
        )
        panel.fill_between(along, curve.low[shown], curve.high[shown], color=colour, alpha=0.18, linewidth=0)
    panel.set(xlabel=X_TITLES[x], xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
    panel.grid(alpha=0.25, linewidth=0.5)
    if log_x:  # The labels between powers of ten would overlap, so two powers must be in view.
        low, high = np.log10(panel.get_xlim())
        if np.floor(high) - np.ceil(low) < 1:
            panel.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
        panel.tick_params(axis="x", which="minor", labelbottom=False)
    else:
        panel.set_xlim(left=0)  # Or the set-up's cost would be hidden.
        panel.ticklabel_format(axis="x", scilimits=(-3, 4))
        panel.set_xlabel(X_TITLES[x], labelpad=9)  # below the axis's power of ten
    if target and values.size and values.min() < 1e4 * target < values.max():
        panel.axhline(target, color="0.4", linewidth=0.6, linestyle=(0, (1, 2)))
        first = max(curve.median[0] for curve in curves if curve.median.size)
        panel.set_ylim(target / 100, 5 * min(values.max(), 1e3 * first))
    return lines

"""What a person sees of a run: its header, its progress and its summary."""

from __future__ import annotations

import json
import math
import sys
from typing import TYPE_CHECKING, Any

from decsp_mpi.runtime.observer import Observer, Progress

if TYPE_CHECKING:
    from decsp_mpi.runtime.result import Result


class Terminal(Observer):
    """Writes to stderr. Under mpirun that is a pipe, where progress comes as lines, ever more rarely."""

    def __init__(self, silent: bool, quiet: bool) -> None:
        self._silent, self._quiet = silent, silent or quiet
        self._in_place, self._line_is_open = sys.stderr.isatty(), False
        self._next_line = 1.0

    def started(self, config: dict[str, Any]) -> None:
        if not self._quiet:
            self.say(header(config) + "\n")

    def progressed(self, progress: Progress) -> None:
        if self._quiet:
            return
        line = (
            f"  round {progress.round:>9,}   residual {progress.residual:7.1e}   "
            f"{duration(progress.seconds)} so far, about {duration(progress.seconds_left)} left"
        )
        if self._in_place:
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
            self._line_is_open = True
        elif progress.seconds >= self._next_line:
            self._next_line = progress.seconds + min(max(progress.seconds / 4, 2), 60)
            self.say(line)

    def noticed(self, text: str) -> None:
        if not self._quiet:
            self.say(f"Note: {text}")

    def warned(self, text: str) -> None:
        self.say(f"Warning: {text}")

    def say(self, text: str) -> None:
        if not self._silent:
            self.clear()
            print(text, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._line_is_open:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._line_is_open = False


def header(config: dict[str, Any]) -> str:
    setup, problem, nodes = config["setup"], dict(config["problem"]), config["nodes"]
    rows = {"problem": f"{problem.pop('name')}: {_listed(problem)}"}
    if data := config.get("data"):
        rows["data"] = (
            f"{data['source']}: {data['rows']:,} rows, {data['features']:,} features, "
            f"{data['positives'] / data['rows']:.1%} positive"
        )
    graph = setup["graph"]
    rows["graph"] = graph["name"] + (f", spectral gap {graph['l2']:.3g}" if nodes > 1 else "")
    rows["messages"] = setup["codec"]["label"]
    rows["steps"] = f"{config['steps']}: {_listed(setup['steps'])}"
    rows["stop"] = (
        f"at a residual of {config['tol']:g}, or " if config["tol"] else ""
    ) + f"after {config['rounds']:,} rounds"
    if config["monitor_every"] == 0 and not config["checkpoint_every"]:
        rows["stop"] = f"after {config['rounds']:,} rounds; no monitoring, and no checkpoint on the way"
    rows["kernels"] = f"{config['kernels']}, on {setup['mpi']}"
    return _table(f"{config['method']} on {nodes} node{'s' * (nodes > 1)}", rows)


def print_summary(result: Result, as_json: bool) -> None:
    if not as_json:
        print(summary(result), flush=True)
        return
    if result.stop_reason in ("stalled", "diverged"):
        print(f"{result.stop_reason}: {result.message}", file=sys.stderr, flush=True)
    print(json.dumps(result.summary | {"out": result.path and str(result.path)}), flush=True)


def summary(result: Result) -> str:
    figures = result.summary
    seconds, gradients = duration(figures["seconds"]), figures["gradients"]
    rows = {"rounds": f"{result.rounds:,} in {seconds}, with {gradients:,} sample gradients"}
    if figures["objective"] is not None:
        rows["objective"] = _number(figures["objective"], 10)
    if figures.get("accuracy") is not None:
        rows["accuracy"] = (
            f"{figures['accuracy']:.4f} in training (the majority class gives {figures['majority']:.4f})"
        )
        if figures["accuracy"] <= figures["majority"] + 1e-9 and result.converged:
            rows["accuracy"] += "; try a smaller --lam"
    rows["residual"] = (
        f"{_number(figures['residual'], 2)}; disagreement {_number(figures['disagreement'], 2)}"
    )
    if "distance" in figures:
        rows["distance"] = _number(figures["distance"], 2)
    if figures["bytes"]:
        assumed = figures["assumed_bits_per_coordinate"]
        rows["sent"] = (
            f"{size(figures['bytes'])} measured, and {size(figures['control_bytes'])} of control traffic"
        )
        rows["bits"] = (
            f"{figures['bits_per_coordinate']:.2f} a coordinate"
            + (f" (the paper assumes {assumed:.3g})" if assumed else "")
            + f", {figures['saving_over_float64']:.1f}x fewer than float64"
        )
    rows["result"] = str(result.path or "not saved")
    return _table(f"{result.stop_reason}: {result.message}", rows)


def size(count: float) -> str:
    power = min(int(math.log10(max(count, 1) * 1.0005) // 3), 4)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _number(value: Any, digits: int = 3) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else "nan" if value is None else str(value)


def _listed(values: dict[str, Any]) -> str:
    shown = {
        name: value for name, value in values.items() if value is not False and (name, value) != ("l1", 0)
    }
    return ", ".join(name if value is True else f"{name} {_number(value)}" for name, value in shown.items())


def _table(title: str, rows: dict[str, str]) -> str:
    lines = [title, *(f"  {name:<10} {text}" for name, text in rows.items())]
    # Names come from files, and must not carry escape sequences to a terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)

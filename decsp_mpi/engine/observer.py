"""What a run tells the outside while it goes, in the log or on the terminal. Only the root speaks."""

from __future__ import annotations

import logging
import math
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from decsp_mpi.results.text import printable

if TYPE_CHECKING:
    from decsp_mpi.network.messages.collectives import World

_log = logging.getLogger("decsp_mpi")


@dataclass(frozen=True)
class Progress:
    round: int
    residual: float  # at the last reading
    total_bytes: int  # then, too
    seconds: float
    seconds_left: float


class Observer:
    """Logs to the `decsp_mpi` logger. The command line has its own."""

    def started(self, config: dict[str, Any]) -> None:
        _log.info(
            "%s on %d nodes, with the steps %s", config["method"], config["nodes"], config["setup"]["steps"]
        )

    def progressed(self, progress: Progress) -> None:
        _log.debug("%s", progress)

    def noticed(self, text: str) -> None:
        _log.info("%s", text)

    def warned(self, text: str) -> None:
        _log.warning("%s", text)

    def clear(self) -> None:
        """Take back whatever is shown only while the run goes."""


class QuietObserver(Observer):
    def _ignore(self, *_: Any, **__: Any) -> None:
        pass

    started = progressed = noticed = warned = _ignore


class Terminal(Observer):
    """The root writes to stderr. To a pipe, as under mpirun, progress goes as lines, ever more rarely."""

    def __init__(self, world: World, quiet: bool) -> None:
        self._world, self._quiet = world, quiet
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
            f"{size(progress.total_bytes):>7} sent   "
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
        if self._world.is_root:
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
    rows |= _step_rows(setup.get("rule", config["steps"]), setup["steps"])
    rows["stop"] = (
        f"at a residual of {config['tol']:g}, or " if config["tol"] else ""
    ) + f"after {config['rounds']:,} rounds"
    if config["monitor_every"] == 0 and not config["checkpoint_every"]:
        rows["stop"] = f"after {config['rounds']:,} rounds; no monitoring, and no checkpoint on the way"
    rows["kernels"] = f"{config['kernels']}, on {setup['mpi']}"
    return table(f"{config['method']} on {nodes} node{'s' * (nodes > 1)}", rows)


def _step_rows(rule: str, steps: dict[str, Any]) -> dict[str, str]:
    """Under `auto`, these are the first steps. A note tells of each later metric."""
    rest = dict(steps)
    metrics, taus = (
        {part: rest.pop(f"{name}_{part}") for part in "xy" if f"{name}_{part}" in rest}
        for name in ("metric", "momentum")
    )
    momentum = [f"tau {tau:.2g} in {part}" for part, tau in taus.items() if tau < 1]
    shared = [f"{kind} in {part}" for part, kind in metrics.items() if kind != "none"]
    rows = {"metric": ", ".join(shared) or "none", "momentum": ", ".join(momentum) or "none"}
    return {"steps": f"{rule}: {_listed(rest)}"} | (rows if metrics else {})


def size(count: float) -> str:
    power = min(int(math.log10(max(count, 1) * 1.0005) // 3), 4)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def named(ranks: list[int]) -> str:
    return f"rank{'s' * (len(ranks) > 1)} {', '.join(map(str, sorted(ranks)))}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def number(value: Any, digits: int = 3) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else "nan" if value is None else str(value)


def _listed(values: dict[str, Any]) -> str:
    shown = {
        name: value for name, value in values.items() if value is not False and (name, value) != ("l1", 0)
    }
    return ", ".join(name if value is True else f"{name} {number(value)}" for name, value in shown.items())


def table(title: str, rows: dict[str, str]) -> str:
    lines = [title, *(f"  {name:<10} {text}" for name, text in rows.items())]
    return "\n".join(map(printable, lines))

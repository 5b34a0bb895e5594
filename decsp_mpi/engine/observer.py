"""What a run tells the outside while it goes, in the log or on the terminal. Only the root speaks."""

from __future__ import annotations

import logging
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from decsp_mpi.engine.header import header
from decsp_mpi.engine.wording import duration, size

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

"""What a run tells the outside while it goes. Only the root's observer is called."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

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


class Silence(Observer):
    def _ignore(self, *_: Any, **__: Any) -> None:
        pass

    started = progressed = noticed = warned = _ignore

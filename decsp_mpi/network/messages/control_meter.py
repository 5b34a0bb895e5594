"""The count of a rank's control traffic, which is all that it sends outside a method's rounds."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

STEERING = ("setup", "monitor", "guard")  # the purposes of the traffic that a run cannot do without
WATCH = ("watch_bytes", "watch_hops", "watch_seconds")  # what went on rows that the user asked for
EVERYONE = -2  # whom a rank waits for while it regroups


class ControlMeter:
    """The watchdog reads `transfers` and `waiting_for` from its own thread."""

    def __init__(self) -> None:
        self.bytes_sent: Counter[str] = Counter()  # by purpose
        self.purpose = "setup"  # of what is sent next
        self.hops = 0  # messages that had to follow one another, for the purposes of STEERING
        self.watched = dict.fromkeys(WATCH, 0.0)
        self._watch_began: tuple[float, ...] | None = None
        self.transfers = 0
        self.waiting_for: int | None = None

    def clear(self) -> None:
        self.bytes_sent.clear()
        self.hops, self.purpose, self.watched = 0, "setup", dict.fromkeys(WATCH, 0.0)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """What the block spends is the user's cost, and not the method's. All ranks enter it alike."""
        self._watch_began = began = self._spent()
        try:
            yield
        finally:
            self._watch_began = None
            for name, before, now in zip(WATCH, began, self._spent(), strict=True):
                self.watched[name] += now - before

    def byte_counts(self) -> dict[str, float]:
        """This rank's, for a row of the trace. A run that nobody watches sends no count of that."""
        sent, began = self.steering_bytes, self._watch_began
        if not (began or self.watched["watch_hops"]):
            return {"control_bytes": sent}
        return {
            "control_bytes": sent,
            "watch_bytes": self.watched["watch_bytes"] + (sent - began[0] if began else 0),
        }

    def _spent(self) -> tuple[float, ...]:
        return self.steering_bytes, self.hops, time.monotonic()

    def count_hops(self, hops: int) -> None:
        self.hops += hops * (self.purpose in STEERING)

    @property
    def steering_bytes(self) -> int:
        """This rank's share of a run's `control_bytes`, so far."""
        return sum(self.bytes_sent[purpose] for purpose in STEERING)

"""The count of a rank's control traffic, which is all that it sends outside a method's rounds."""

from __future__ import annotations

from collections import Counter

STEERING = ("setup", "monitor", "guard")  # the purposes of the traffic that a run cannot do without
EVERYONE = -2  # whom a rank waits for while it regroups


class ControlMeter:
    """The watchdog reads `transfers` and `waiting_for` from its own thread."""

    def __init__(self) -> None:
        self.bytes_sent: Counter[str] = Counter()  # by purpose
        self.purpose = "setup"  # of what is sent next
        self.hops = 0  # messages that had to follow one another, for the purposes of STEERING
        self.transfers = 0
        self.waiting_for: int | None = None

    def count_hops(self, hops: int) -> None:
        self.hops += hops * (self.purpose in STEERING)

    @property
    def steering_bytes(self) -> int:
        """This rank's share of a run's `control_bytes`, so far."""
        return sum(self.bytes_sent[purpose] for purpose in STEERING)

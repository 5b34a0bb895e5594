"""What interrupts the rounds from outside: signals and the clock."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from decsp_mpi.settings import Settings

DEFAULT_CHECKPOINT_SECONDS = 120.0
_PROGRESS_SECONDS = 0.25


class Signals:
    """SIGUSR1 asks a run to save and stop. So do SIGTERM and Ctrl-C, though a second one acts as usual."""

    caught: ClassVar[bool] = False
    held: ClassVar[bool | None] = None  # while they are held back: whether one has come

    @classmethod
    def forget(cls) -> None:
        cls.caught = False

    @classmethod
    @contextmanager
    def held_back(cls) -> Iterator[None]:
        """For a run within a run's set-up, which has nothing to save."""
        cls.held, cls.caught = cls.caught, False
        try:
            yield
        finally:
            cls.caught, cls.held = cls.held, None

    @classmethod
    @contextmanager
    def catching(cls, *numbers: int) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = {number: signal.getsignal(number) or signal.SIG_DFL for number in numbers}

        def note(number: int, frame: object) -> None:
            cls.caught, cls.held = (True, None) if cls.held is None else (False, True)
            if number != signal.SIGUSR1:
                signal.signal(number, before[number])

        for number in numbers:
            signal.signal(number, note)
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


class Clock:
    """The root's deadlines. No other rank has any, so that all follow one clock."""

    def __init__(self, settings: Settings, is_root: bool, started: float) -> None:
        self._interval = checkpoint_interval(settings) if is_root else math.inf
        limit = settings.time_limit if is_root else None
        self._stop = math.inf if limit is None else started + limit
        self._progress = time.monotonic() + _PROGRESS_SECONDS if is_root else math.inf
        self.checkpointed()

    def checkpointed(self) -> None:
        self._checkpoint = time.monotonic() + self._interval
        self.alarm = min(self._stop, self._checkpoint, self._progress)

    def time_is_up(self) -> bool:
        return time.monotonic() >= self._stop

    def checkpoint_is_due(self) -> bool:
        return time.monotonic() >= self._checkpoint

    def take_progress_turn(self) -> bool:
        if time.monotonic() < self._progress:
            return False
        self._progress = time.monotonic() + _PROGRESS_SECONDS
        self.alarm = min(self._stop, self._checkpoint, self._progress)
        return True


def checkpoint_interval(settings: Settings) -> float:
    """A checkpoint makes every rank talk to the root, so `monitor_every=0` takes none unless asked."""
    if settings.checkpoint_every is not None:
        return settings.checkpoint_every or math.inf
    is_wanted = settings.out is not None and settings.monitor_every != 0
    return DEFAULT_CHECKPOINT_SECONDS if is_wanted else math.inf

"""The one loop that every method runs in."""

from __future__ import annotations

import socket
import time
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.kernels.fallback.relay import NO_MEETING
from decsp_mpi.methods.base import Method, State
from decsp_mpi.runtime.alarms import Clock, Signals
from decsp_mpi.runtime.assembly import measurements
from decsp_mpi.runtime.checkpoint import Store, for_every_rank
from decsp_mpi.runtime.monitor import Monitor
from decsp_mpi.runtime.observer import Observer, Progress
from decsp_mpi.runtime.result import Result
from decsp_mpi.runtime.stopping import Referee, Stop
from decsp_mpi.runtime.summary import assemble_result

_COUNTERS = ("rounds", "bytes_per_edge", "coordinates_per_edge")
_STREAMS = ("rng", "shared_rng", "codec_rng")
_RESUMABLE = "and saved; --resume continues it"


class Loop:
    """Rounds, broken by pauses at which all ranks consult the referee, save or stop."""

    def __init__(
        self,
        method: Method,
        monitor: Monitor,
        store: Store,
        observer: Observer,
        config: dict[str, Any],
        identity: State,
    ) -> None:
        self._method, self._node, self._exchange = method, method.node, method.node.exchange
        self._world, self._settings = self._exchange.world, method.node.settings
        self._monitor, self._store, self._observer = monitor, store, observer
        self._config, self._identity = config, identity
        self._referee = Referee(method, monitor, observer.noticed)
        self._earlier_seconds, self._began = 0.0, time.monotonic()

    def run(self, started: float) -> Result:
        """`started` is the moment from which the time limit counts."""
        exchange, referee = self._exchange, self._referee
        clock = Clock(self._settings, self._world.is_root, started)
        self._began = time.monotonic()
        stop = referee.consult(0.0) if exchange.rounds == 0 else None
        while stop is None:
            end = (self._settings.rounds or 0) - self._method.rounds_per_step + 1
            if exchange.rounds >= end:
                stop = Stop("rounds", "")
                break
            self._advance(min(end, referee.next_round), clock)
            stop = referee.consult(self._seconds())
            if stop is None and exchange.meter.meeting <= exchange.rounds < end:
                stop = self._meet(clock)
        return self._finish(stop)

    def _advance(self, pause: int, clock: Clock) -> None:
        meter, step, now = self._exchange.meter, self._method.step, time.monotonic
        try:
            with np.errstate(all="ignore"):  # Overflow is the referee's business.
                while (before := meter.rounds) < pause and before < meter.meeting:
                    step()
                    if meter.rounds == before:
                        raise RuntimeError("a method's step must take at least one round: see Node.link")
                    if Signals.caught or now() >= clock.alarm:
                        self._ring(clock)
        except InputError as error:
            self._world.abort(error)  # The other ranks know nothing of it.
            raise

    def _ring(self, clock: Clock) -> None:
        if Signals.caught or clock.time_is_up() or clock.checkpoint_is_due():
            self._exchange.call_meeting()
        if clock.take_progress_turn():
            rounds, seconds = self._exchange.rounds, self._seconds()
            left = self._referee.rounds_left() * seconds / rounds
            self._observer.progressed(Progress(rounds, self._referee.reading.residual, seconds, left))

    def _meet(self, clock: Clock) -> Stop | None:
        self._exchange.meter.meeting, self._world.purpose = NO_MEETING, "saving"
        signalled, time_is_up = self._world.max([Signals.caught, clock.time_is_up()])
        outcome = _RESUMABLE if self._settings.out is not None else "with no `out` to save to"
        if signalled:
            return Stop("signal", f"stopped by a signal, {outcome}")
        if time_is_up:
            return Stop("time_limit", f"stopped at the time limit, {outcome}")

        # The reading that a checkpoint shows must leave no mark on the run.
        state = self._state()
        result = self._result(Stop("running", "this is a checkpoint; --resume continues it"))
        path = self._store.path
        if failure := self._store.save(result, state):
            self._observer.warned(f"{failure}. The run goes on, and any earlier checkpoint is intact")
        elif self._store.path != path:
            self._observer.warned(f"another job has written {path}. This run moves to {self._store.path}")
        self._monitor.restore(state["monitor"])
        self._referee.restore(state["referee"])
        clock.checkpointed()
        return None

    def _finish(self, stop: Stop) -> Result:
        state = self._state()
        result, path = self._result(stop), None
        if self._settings.out is not None:
            path, failure = self._store.save_somewhere(result, state)
            if failure:
                place = f"in {path} on {socket.gethostname()}" if path else "not saved"
                self._observer.warned(f"{failure}. The result is {place}")
        return replace(for_every_rank(self._world, result), path=path)

    def _result(self, stop: Stop) -> Any:
        if self._referee.reading_round != self._exchange.rounds:
            spent = self._world.bytes_sent["monitor"]
            self._referee.take_reading(self._seconds())
            if stop.reason == "running":
                self._world.bytes_sent["saving"] += self._world.bytes_sent["monitor"] - spent
                self._world.bytes_sent["monitor"] = spent
        stop = self._referee.conclude(stop)
        self._world.purpose = "saving"
        return assemble_result(self._method, self._monitor, self._referee, stop, self._config)

    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._began

    def _state(self) -> State:
        node = self._node
        return {
            "identity": self._identity,
            "measured": measurements(node),
            "method": self._method.state(),
            "monitor": self._monitor.state(),
            "referee": self._referee.state(),
            "counters": {name: getattr(self._exchange.meter, name) for name in _COUNTERS},
            "streams": {name: getattr(node, name).bit_generator.state for name in _STREAMS},
            "gradients": [node.operator.samples, node.probe_samples, bool(node.operator.failed)],
            "control_bytes": dict(self._world.bytes_sent),
            "seconds": self._seconds(),
        }

    def restore(self, state: State, earlier: Result) -> None:
        node = self._node
        self._method.restore(state["method"])
        self._monitor.restore(state["monitor"], earlier.trace)
        self._monitor.average = np.concatenate([earlier.x, earlier.y])  # No reading may come before the end.
        self._referee.restore(state["referee"])
        for name in _COUNTERS:
            setattr(self._exchange.meter, name, state["counters"][name])
        for name in _STREAMS:
            getattr(node, name).bit_generator.state = state["streams"][name]
        node.operator.samples, node.probe_samples, node.operator.failed = state["gradients"]
        self._world.bytes_sent = Counter(state["control_bytes"])
        self._earlier_seconds = state["seconds"]

"""The one loop that every method runs in."""

from __future__ import annotations

import socket
import time
from dataclasses import replace
from typing import Any

import numpy as np

from decsp_mpi.control.pace import pace_warning
from decsp_mpi.control.part import HAND_OVER, Stop
from decsp_mpi.control.run_control import Control, Watcher
from decsp_mpi.control.trace import COLUMNS
from decsp_mpi.engine.callback import Callback
from decsp_mpi.engine.config_check import derived_config
from decsp_mpi.engine.hand_over import hand_over_notice, successor
from decsp_mpi.engine.interrupts import Clock, Signals
from decsp_mpi.engine.observer import Observer, Progress
from decsp_mpi.engine.recorder import Recorder
from decsp_mpi.engine.recovery.history import History
from decsp_mpi.engine.resume_check import prox_marks
from decsp_mpi.engine.summary import assemble_result
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import NO_PAUSE
from decsp_mpi.methods.base import NO_ROUND, Method
from decsp_mpi.methods.node import State
from decsp_mpi.network.faults.abort import abort_job
from decsp_mpi.results import private
from decsp_mpi.results.checkpoint import Store
from decsp_mpi.results.delivery import for_every_rank
from decsp_mpi.results.result import Result


class _Stopwatch:
    def __init__(self) -> None:
        self.earlier, self.began = 0.0, time.monotonic()

    def __call__(self) -> float:
        return self.earlier + time.monotonic() - self.began


class Loop:
    """Rounds, until a part of the control is due, or a rank has asked all to pause and save."""

    def __init__(
        self,
        method: Method,
        history: History,
        store: Store,
        observer: Observer,
        config: dict[str, Any],
        identity: State,
        callback: Callback,
        recorder: Recorder,
        watcher: Watcher | None,
    ) -> None:
        self.method, self._exchange, self._world = method, method.node.exchange, method.node.world
        self._settings, self._store, self._observer = method.node.settings, store, observer
        self._config, self._identity, self._callback = config, identity, callback
        self._history, self._watcher, self._recorder = history, watcher, recorder
        self._announced = -1  # the round of the last row that the callback has seen
        self._seconds = _Stopwatch()
        self._control = self._new_control()

    def run(self, started: float) -> Result:
        """`started` is the moment from which the time limit counts."""
        exchange, clock = self._exchange, Clock(self._settings, self._world.is_root, started)
        self._seconds.began = time.monotonic()
        stop = self._control.act() if exchange.rounds == 0 else None  # It may choose the first steps.
        if "setup" not in self._config:
            self._config["setup"] = derived_config(self.method)
        self._observer.started(self._config)
        if too_short := pace_warning(self.method):
            self._observer.warned(too_short)
        if exchange.rounds:
            self._observer.noticed(f"resuming {self._store.path} at round {self._rounds_in_all():,}")
        stop = self._announce_row(self._after_any_hand_over(stop))
        while stop is None:
            end = (self._settings.rounds or 0) - self.method.rounds_per_step + 1
            if exchange.rounds >= end:
                return self._finish(Stop("rounds", ""))
            self._step_until(min(end, self._control.next_round), clock)
            stop = self._announce_row(self._after_any_hand_over(self._control.act()))
            if stop is None and exchange.meter.pause_round <= exchange.rounds < end:
                stop = self._pause(clock)
        return self._finish(stop)

    def restore(self, state: State, earlier: Result) -> None:
        if "hand_over" in earlier.config:
            self._config["hand_over"] = self._history.hand_over = earlier.config["hand_over"]
            self.method = successor(self.method.node, self.method.node.start, is_resumed=True)
            self._control = self._new_control()
        self.method.restore(state["method"])
        self.method.node.restore(state)
        self._control.monitor.continue_from(earlier)
        self._control.restore(state["control"])
        self._recorder.restore(state.get("recorder", {"terms": []}), self._control.monitor)
        self._config["setup"] = earlier.config["setup"]
        self._config["start"] = earlier.config.get("start")
        self._seconds.earlier, self._announced = state["seconds"], self._control.monitor.memory.row_round

    def _new_control(self) -> Control:
        notify = self._observer.noticed
        return Control(self.method, self._history.reference, self._seconds, notify, self._watcher)

    def _after_any_hand_over(self, stop: Stop | None) -> Stop | None:
        """A run that has lost ranks after a hand-over goes back to `tree-qn` at once."""
        node, last, history = self.method.node, self._control, self._history
        if history.hand_over and "hand_over" not in self._config:
            stop = Stop(HAND_OVER, "", node.start)
        if stop is None or stop.reason != HAND_OVER:
            return stop
        assert stop.point is not None
        if not history.hand_over:
            counts = last.summary_figures()
            history.hand_over = {"round": self._rounds_in_all(), "cause": stop.message}
            history.hand_over |= {name: counts[name] for name in ("retreats", "restarts")}
            self._observer.noticed(hand_over_notice(self._config, history.hand_over))
        self._config["hand_over"] = history.hand_over
        node.probe_samples += last.evaluator.samples
        self.method = self._history.method = successor(node, stop.point, is_resumed=False)
        self._control = self._new_control()
        self._control.monitor.take_over(last.monitor)
        return self._control.act()

    def _announce_row(self, stop: Stop | None) -> Stop | None:
        """If the trace has a new one. The control's reason to `stop` comes before the callback's."""
        monitor, world = self._control.monitor, self._world
        if monitor.memory.row_round == self._announced:
            return stop
        self._announced, world.meter.purpose = monitor.memory.row_round, "monitor"
        point, needs_objective = self.method.z, True
        if not self.method.sums_along_tree:
            # The objective takes a pass, which a reading of a sample was meant to save.
            sample, stats, *_ = monitor.observation()
            point, needs_objective = sample.point, bool(self._settings.monitor_every or not stats.is_sampled)
        failure = self._recorder.note(monitor, point, needs_objective)
        known = monitor.last_row if world.is_root else {}
        self._history.note_row(
            row := {name: known.get(name, 0.0) for name in (*COLUMNS, *self._recorder.names)}
        )
        with world.meter.watching():
            wish = self._callback.call(self._history.overall(row), point)
        return stop or failure or wish

    def _step_until(self, last_round: int, clock: Clock) -> None:
        meter, step, now = self._exchange.meter, self.method.step, time.monotonic
        try:
            with np.errstate(all="ignore"):  # Overflow is the control's business.
                while (before := meter.rounds) < last_round and before < meter.pause_round:
                    step()
                    if meter.rounds == before:
                        raise RuntimeError(NO_ROUND)
                    if Signals.caught or now() >= clock.alarm:
                        self._answer_alarm(clock)
                    if self.method.needs_control:
                        break
        except InputError as error:
            abort_job(self._world.group, error)  # The other ranks know nothing of it.
            raise

    def _answer_alarm(self, clock: Clock) -> None:
        if Signals.caught or clock.time_is_up() or clock.checkpoint_is_due():
            self._exchange.request_pause()
        if clock.take_progress_turn():
            rounds, seconds, stopping = self._exchange.rounds, self._seconds(), self._control.stopping
            left = stopping.rounds_left() * seconds / rounds
            earlier = self._history.losses.totals
            sent = self._control.monitor.total_bytes + int(earlier["bytes"] + earlier["control_bytes"])
            seconds += earlier["seconds"]
            self._observer.progressed(
                Progress(self._rounds_in_all(), stopping.reading.residual, sent, seconds, left)
            )

    def _pause(self, clock: Clock) -> Stop | None:
        self._exchange.meter.pause_round, self._world.meter.purpose = NO_PAUSE, "saving"
        signalled, time_is_up = self._world.max([Signals.caught, clock.time_is_up()])
        outcome = "and saved; --resume continues it" if self._settings.out else "with no `out` to save to"
        if signalled:
            return Stop("signal", f"stopped by a signal, {outcome}")
        if time_is_up:
            return Stop("time_limit", f"stopped at the time limit, {outcome}")

        state, path = self._state(), self._store.path
        stop = self._control.conclude(Stop("running", "this is a checkpoint; --resume continues it"))
        result, held = self._result(stop)
        if failure := self._store.save(result, state, self._private_record(held)):
            self._observer.warned(f"{failure}. The run goes on, and any earlier checkpoint is intact")
        elif self._store.path != path:
            self._observer.warned(f"another job has written {path}. This run moves to {self._store.path}")
        self._control.restore(state["control"])  # The reading that a checkpoint shows must leave no mark.
        clock.checkpointed()
        return None

    def _finish(self, stop: Stop) -> Result:
        is_small = self._settings.small_file and stop.reason not in ("signal", "time_limit")
        state = self._state() if self._settings.out is not None and not is_small else {}
        stop = self._control.conclude(stop)
        self._announce_row(stop)
        (result, held), path = self._result(stop), None
        if self._settings.out is not None:
            path, failure = self._store.save_somewhere(result, state, self._private_record(held))
            if failure:
                place = f"in {path} on {socket.gethostname()}" if path else "not saved"
                self._observer.warned(f"{failure}. The result is {place}")
        self._recorder.raise_failure()  # only now, so that the rounds are not lost
        self._callback.raise_failure()
        return replace(for_every_rank(self._world, result, **held), path=path)

    def _result(self, stop: Stop) -> tuple[Any, dict[str, Any]]:
        segment, held = assemble_result(self.method, self._control, self._recorder, stop, self._config)
        return segment and self._history.whole_run(segment), held

    def _private_record(self, held: dict[str, Any]) -> private.Record | None:
        return private.split(self._config, held)[1] if self.method.node.problem.has_private else None

    def _rounds_in_all(self) -> int:
        return self._exchange.rounds + int(self._history.losses.totals["round"])

    def _state(self) -> State:
        own = {"identity": self._identity, "seconds": self._seconds()}
        if self._settings.out is not None:
            z = self.method.z.copy()
            marks = prox_marks(self.method.node.problem, z, self._config)
            own |= {"proxes": {"point": z, "marks": marks}} if marks else {}
        is_moved = self._config["start"] is not None or "hand_over" in self._config
        if is_moved or self.method.node.problem.has_private:  # The control refers to it.
            own["start"] = self.method.node.start
        own |= {
            "method": self.method.state(),
            "control": self._control.state(),
            "recorder": self._recorder.state(),
        }
        return self.method.node.state() | own

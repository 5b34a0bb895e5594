"""Everything that configures a run. docs/options.md describes each field."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from decsp_mpi import options as o
from decsp_mpi.errors import InputError
from decsp_mpi.options import FILE, SWITCH, TEXT, Pair, Values

MAY_CHANGE = "may change"  # on resuming; every other option must be repeated
ROOT_ONLY = "root only"  # rank 0's value counts; every other option must be the same on all ranks
TUNABLE = "tunable"  # refused unless it is among the method's `tunables`

_network = partial(o.option, "network and compression")
_steps = partial(o.option, "steps")
_output = partial(o.option, "stopping and output")
_BITS, _SECONDS = Values(parse=o.number_or_word), o.amount("SECONDS")
_PROBABILITY = Values("P", float, "above 0, at most 1", partial(o.is_positive, most=1))
_FAILURES = Values(
    "P",
    float,
    "0 or more and below 1, or a function",
    lambda p: callable(p) or p == 0 or (o.is_positive(p) and p < 1),
)
_START = Values(
    "FILE",
    str,
    "a result's file, a Result, or a pair (x, y)",
    lambda start: (
        len(start) == 2
        if isinstance(start, tuple | list)
        else isinstance(start, str | os.PathLike) or hasattr(start, "stop_reason")
    ),
)
_PATH = Values("FILE", str, "a file's name", lambda path: isinstance(path, str | os.PathLike))
_ASSIGNMENTS = Values("NAME=VALUE", o.assignment, action="append")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a value to the method. The codec checks its own fields, and the graph its own."""

    topology: str | os.PathLike[str] = _network(
        "torus", TEXT, "torus (the default), torus:RxC, ring, complete, exponential, or an edge-list file"
    )
    weights: Any = _network(None, FILE, "your own matrix W, as text or .npy")
    link_failures: Any = _network(0.0, _FAILURES, "the chance that an edge is silent in a round", TUNABLE)
    bits: float | str | None = _network(None, _BITS, "1 to 32 (default 4), auto, none (float64) or float32")
    coding: str = _network("fixed", o.one_of("fixed", "entropy"), "entropy takes fewer bytes, and more time")
    block: int | None = _network(None, Values("N", int), "one scale for every N coordinates")
    compressor: Any = _network(None, TEXT, "random-k:K, top-k:K or module:object, for the quantizer")

    steps: str = _steps("auto", o.one_of("auto", "plain", "theory", "paper"), "the step rule (default auto)")
    step: float | Pair | None = _steps(None, o.positive_pair("S"), "the step size, by hand", TUNABLE)
    gamma: float | Pair | None = _steps(None, o.positive_pair("G"), "the consensus step, by hand", TUNABLE)
    alpha: float | Pair | None = _steps(None, o.positive_pair("A", 1), "the step of H, by hand", TUNABLE)
    ref_prob: float | None = _steps(None, _PROBABILITY, "of a new reference point (1 / batches)", TUNABLE)
    local_steps: int | str | None = _steps(
        None, o.count(1, 100_000, "auto"), "a round, or auto (1 unless the steps are auto)", TUNABLE
    )
    sampling: str | None = _steps(
        None, o.one_of("uniform", "lipschitz"), "how batches are drawn (lipschitz under auto)", TUNABLE
    )
    metric: int | str = _steps(
        "auto", o.count(1, 1000, "auto", "none", "diagonal", "full"), "auto, none, diagonal, a rank, or full"
    )
    momentum: str = _steps("auto", o.one_of("auto", "none"), "none switches it off")
    parameters: Mapping[str, float] = _steps(dict, _ASSIGNMENTS, "a method's own parameter")
    init: str = _steps("zero", o.one_of("zero", "random"), "the start (default zero)")
    start: Any = _steps(None, _START, "start from this result's x and y", MAY_CHANGE, ROOT_ONLY)
    seed: int = _steps(0, o.count(), "the same seed and ranks give the same bits (default 0)")

    rounds: int | None = _output(None, o.count(0, 2**62), "the most rounds", MAY_CHANGE)
    tol: float | None = _output(None, o.amount("TOL"), "the residual to stop at; 0: all rounds", MAY_CHANGE)
    monitor_every: int | None = _output(None, o.count(), "rounds between trace rows; 0: only neighbours talk")
    reference: Any = _output(None, Values("solve|FILE"), "adds the distance from the answer to the trace")
    test_data: str | os.PathLike[str] | None = _output(
        None, _PATH, "adds test_accuracy and test_auc on these rows to the trace", MAY_CHANGE
    )
    out: str | os.PathLike[str] | None = _output(None, FILE, "the result (default: a new name)", MAY_CHANGE)
    overwrite: bool = _output(False, SWITCH, "replace --out if it exists", MAY_CHANGE, ROOT_ONLY)
    small_file: bool = _output(False, SWITCH, "a result without the nodes' states: no --resume", MAY_CHANGE)
    resume: bool = _output(False, SWITCH, "continue --out if it exists, or else start it", MAY_CHANGE)
    checkpoint_every: float | None = _output(None, _SECONDS, "default 120; 0: never", MAY_CHANGE, ROOT_ONLY)
    time_limit: float | None = _output(None, _SECONDS, "then save, and exit with 75", MAY_CHANGE, ROOT_ONLY)
    hang_timeout: float = _output(
        600.0, _SECONDS, "end a job that stands still (default 600; 0: never)", MAY_CHANGE, ROOT_ONLY
    )
    survive: bool = _output(
        False, SWITCH, "go on when ranks die (mpirun --with-ft ulfm)", MAY_CHANGE, ROOT_ONLY
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", dict(self.parameters or ()))
        o.check_values(self)
        if self.out is None and (self.resume or self.checkpoint_every):
            raise InputError("--resume and --checkpoint-every need --out, the file that holds the run")
        if self.resume and self.overwrite:
            raise InputError("--resume continues --out and --overwrite replaces it; give one of them")

    @property
    def needs_constants(self) -> bool:
        """Whether the steps come from the problem's proven constants, and not from measurements."""
        return self.steps in ("theory", "paper")

    @property
    def set_by_hand(self) -> list[str]:
        """The flags by which the user chose the steps."""
        return [o.flag(name) for name in ("step", "gamma", "alpha") if getattr(self, name) is not None]

    @property
    def steps_may_shrink(self) -> bool:
        return not (self.needs_constants or self.set_by_hand)

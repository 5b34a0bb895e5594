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
        "torus", TEXT, "the graph: torus (default), torus:RxC, ring, complete, exponential, or an edge list"
    )
    weights: Any = _network(None, FILE, "your own mixing matrix W, as a text or .npy file")
    link_failures: Any = _network(
        0.0, _FAILURES, "the probability that an edge carries no message in a round (default 0)", TUNABLE
    )
    bits: float | str | None = _network(
        None,
        _BITS,
        "the quantizer's bits, from 1 to 32, or auto; none sends float64, and float32 sends that "
        "(default 4; auto for tree-qn, float32 for the baselines)",
    )
    coding: str = _network(
        "fixed",
        o.one_of("fixed", "entropy"),
        "entropy sends the same values in fewer bytes, but takes more time (default fixed)",
    )
    block: int | None = _network(
        None, Values("N", int), "quantize every N coordinates with a scale of their own"
    )
    compressor: Any = _network(None, TEXT, "replace the quantizer by random-k:K, top-k:K or module:object")

    steps: str = _steps(
        "auto",
        o.one_of("auto", "plain", "theory", "paper"),
        "the step rule: auto (default) adapts during the run, plain measures the curvature once, "
        "theory has the paper's guarantee, and paper repeats its experiments",
    )
    step: float | Pair | None = _steps(
        None, o.positive_pair("S"), "fix the step size, or one for x and one for y", TUNABLE
    )
    gamma: float | Pair | None = _steps(
        None,
        o.positive_pair("G"),
        "fix the consensus step, which pulls a node toward its neighbours",
        TUNABLE,
    )
    alpha: float | Pair | None = _steps(
        None,
        o.positive_pair("A", 1),
        "fix the step by which the compression memory follows the messages",
        TUNABLE,
    )
    ref_prob: float | None = _steps(
        None,
        _PROBABILITY,
        "the probability that cdpsvrg takes a new full gradient in a step (default 1 / batches)",
        TUNABLE,
    )
    local_steps: int | str | None = _steps(
        None,
        o.count(1, 100_000, "auto"),
        "the gradient steps between two messages, or auto (default auto under --steps auto, and else 1)",
        TUNABLE,
    )
    sampling: str | None = _steps(
        None,
        o.one_of("uniform", "lipschitz"),
        "lipschitz draws a batch in proportion to its curvature (the default under --steps auto)",
        TUNABLE,
    )
    metric: int | str = _steps(
        "auto",
        o.count(1, 1000, "auto", "none", "diagonal", "full")._replace(metavar="KIND"),
        "the preconditioner: auto (default), none, diagonal, full, or a number for a low-rank one",
    )
    momentum: str = _steps(
        "auto", o.one_of("auto", "none"), "auto (default) uses momentum if each node has one batch"
    )
    parameters: Mapping[str, float] = _steps(
        dict, _ASSIGNMENTS, "set a parameter of the method; may be repeated"
    )
    init: str = _steps("zero", o.one_of("zero", "random"), "start at zero (default), or at a random point")
    start: Any = _steps(
        None, _START, "start from the x and y of this result or checkpoint", MAY_CHANGE, ROOT_ONLY
    )
    seed: int = _steps(
        0, o.count(), "the random seed; with the same seed and ranks, a run repeats exactly (default 0)"
    )

    rounds: int | None = _output(
        None, o.count(0, 2**62), "stop after this many rounds (the default depends on the method)", MAY_CHANGE
    )
    tol: float | None = _output(
        None,
        o.amount("TOL"),
        "stop at this relative residual; 0 runs all the rounds (default 1e-10; 0.01 for crdpsg; "
        "each baseline has its own)",
        MAY_CHANGE,
    )
    monitor_every: int | None = _output(
        None, o.count(), "add a row to the trace every N rounds; with 0, the run is checked only at its end"
    )
    reference: Any = _output(
        None,
        Values("solve|FILE"),
        "record the distance from the exact answer, which is solved for first or read from a file",
    )
    test_data: str | os.PathLike[str] | None = _output(
        None, _PATH, "record test_accuracy and test_auc on the rows of this file", MAY_CHANGE
    )
    out: str | os.PathLike[str] | None = _output(
        None, FILE, "the HDF5 file for the result (default: a new name)", MAY_CHANGE
    )
    overwrite: bool = _output(False, SWITCH, "replace --out if it exists", MAY_CHANGE, ROOT_ONLY)
    small_file: bool = _output(
        False, SWITCH, "leave the nodes' states out of the result, which then cannot be resumed", MAY_CHANGE
    )
    resume: bool = _output(False, SWITCH, "continue --out if it exists, or else start it", MAY_CHANGE)
    checkpoint_every: float | None = _output(
        None, _SECONDS, "save to --out this often (default 120; 0 for never)", MAY_CHANGE, ROOT_ONLY
    )
    time_limit: float | None = _output(
        None, _SECONDS, "after this time, save and exit with the status 75", MAY_CHANGE, ROOT_ONLY
    )
    hang_timeout: float = _output(
        600.0,
        _SECONDS,
        "end the job if no rank makes progress for this long (default 600; 0 for never)",
        MAY_CHANGE,
        ROOT_ONLY,
    )
    survive: bool = _output(
        False, SWITCH, "go on when ranks die; this needs mpirun --with-ft ulfm", MAY_CHANGE, ROOT_ONLY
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

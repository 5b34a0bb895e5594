"""After a poor fit, one whole command that would do better."""

from __future__ import annotations

import argparse
import math
import shlex
import shutil
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from decsp_mpi.cli.problem_options import PARAMETERS
from decsp_mpi.data.options import DataOptions
from decsp_mpi.options import declared, flag

if TYPE_CHECKING:
    from decsp_mpi.data.shard import Shard
    from decsp_mpi.results.result import Result

_GOOD_LAM = 0.01  # For standardized features.
_ENOUGH_BETA = 7  # At a solution lam |x|^2 < 0.28, so the loss takes less than this from the concavity in y.
_NETWORK = ("topology", "weights", "bits", "coding", "block", "compressor")


def better_command(arguments: argparse.Namespace, data: Shard | None, result: Result) -> str:
    """The advice, or nothing. It looks only at this rank's rows, so it costs no message."""
    if data is None or arguments.problem != "robust-logistic":
        return ""
    changes = _changes(data, result.config["problem"], arguments.scale)
    out_of_rounds = result.stop_reason == "rounds" and arguments.rounds is None and result.config["tol"] > 0
    if result.stop_reason in ("stalled", "diverged") or out_of_rounds:
        reason = "The features are not standardized" if "scale" in changes and _is_unscaled(data) else ""
    else:
        reason = _shortcoming(data, result) if changes and result.converged else ""
    if not reason:
        return ""
    command = shlex.join(_command(arguments, changes, data.nodes))
    return f"{reason}. This command should do better:\n  {command}"


def _changes(data: Shard, problem: dict[str, Any], scale: str | None) -> dict[str, Any]:
    """What the run lacks of a recipe that suits most tables. None takes a flag away."""
    changes: dict[str, Any] = {}
    if scale != "standard":
        changes["scale"] = "standard"
    if not data.preprocessing.intercept:
        changes["intercept"] = True
    if float(problem["lam"]) > _GOOD_LAM:
        changes["lam"] = _GOOD_LAM
    if float(problem["l1"]) > _GOOD_LAM / 10:
        changes["l1"] = _GOOD_LAM / 10
    if float(problem["radius_x"]) < 10:
        changes["radius_x"] = None
    if changes and float(problem["beta"]) < _ENOUGH_BETA:
        changes["beta"] = None
    return changes


def _is_unscaled(data: Shard) -> bool:
    from decsp_mpi.data.matrix import arrays_of

    values = arrays_of(data.features)[-1]
    return data.preprocessing.divisor is not None or max(values.max(initial=0), -values.min(initial=0)) > 3


def _shortcoming(data: Shard, result: Result) -> str:
    from decsp_mpi.data.trial import accuracy_gain

    gain, doubt = accuracy_gain(data, result.x) or (0, math.inf)
    if gain > max(0.02, doubt):
        return "The model is less accurate than the data allows"
    errors, majority_errors = 1 - result.summary["accuracy"], 1 - result.summary["majority"]
    if errors > 0.85 * majority_errors and (gain > 0 or doubt > 0.02):
        return "The model is little or no better than the majority class"
    return ""


def _command(arguments: argparse.Namespace, changes: dict[str, Any], nodes: int) -> Iterator[str]:
    """It keeps the data, the problem and the network. Steps, limits and the result's name start afresh."""
    if nodes > 1:
        yield from ("mpirun", "-n", str(nodes))
    python = "python" if shutil.which("python") == sys.executable else sys.executable
    yield from (python, "-m", "decsp_mpi", "run", arguments.method)
    names = [*declared(DataOptions), *PARAMETERS, *_NETWORK, "json"]
    kept = {name: getattr(arguments, name, None) for name in names if name not in changes}
    for name, value in (kept | changes).items():
        if value is True or (value is False and name == "header"):
            yield flag(name if value else f"no_{name}")
        elif value is not None and value is not False:
            word = ",".join(value) if isinstance(value, list) else str(value)
            yield from [f"{flag(name)}={word}"] if word.startswith("-") else [flag(name), word]

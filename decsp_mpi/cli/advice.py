"""After a poor fit, one whole command that would do better."""

from __future__ import annotations

import argparse
import shlex
import shutil
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from decsp_mpi.cli.problem_options import PARAMETERS
from decsp_mpi.data.options import DataOptions
from decsp_mpi.options import declared, flag
from decsp_mpi.problems import PROBLEMS

if TYPE_CHECKING:
    from decsp_mpi.data.shard import Shard
    from decsp_mpi.results.result import Result

_POOR_FIT = 0.85  # A model that keeps this share of the majority class's errors has learned next to nothing.
_NETWORK = ("topology", "weights", "bits", "coding", "block", "compressor")


def better_command(arguments: argparse.Namespace, problem: Any, result: Result) -> str:
    """The advice, or nothing. It looks only at this rank's rows, so it costs no message."""
    if (data := problem.data) is None or arguments.problem not in PROBLEMS:  # Others may lack its flags.
        return ""
    changes: dict[str, Any] = {} if arguments.scale == "standard" else {"scale": "standard"}
    changes |= {} if data.preprocessing.intercept else {"intercept": True}
    if (parameters := problem.better_parameters(rescaling=bool(changes))) is None:
        return ""
    changes |= parameters
    out_of_rounds = result.stop_reason == "rounds" and arguments.rounds is None and result.config["tol"] > 0
    has_failed = result.stop_reason in ("stalled", "diverged") or out_of_rounds
    errors, majority_errors = 1 - result.summary["accuracy"], 1 - result.summary["majority"]
    if has_failed and "scale" in changes and _is_unscaled(data):
        reason = "The features are not standardized"
    elif result.converged and changes and errors > _POOR_FIT * majority_errors:
        reason = "The model is little or no better than the majority class"
    else:
        return ""
    command = shlex.join(_command(arguments, changes, data.nodes))
    return f"{reason}. This command should do better:\n  {command}"


def _is_unscaled(data: Shard) -> bool:
    from decsp_mpi.data.matrix import arrays_of

    values = arrays_of(data.features)[-1]
    return data.preprocessing.divisor is not None or max(values.max(initial=0), -values.min(initial=0)) > 3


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

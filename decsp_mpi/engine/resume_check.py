"""Checking that a resumed run is the same one as that in its file."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from decsp_mpi.data.options import READER_VERSION
from decsp_mpi.data.preprocessing import Preprocessing
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import evaluate
from decsp_mpi.methods.node import Node, State
from decsp_mpi.options import declared, flag
from decsp_mpi.problems.base import Problem
from decsp_mpi.problems.built_in import BuiltInProblem
from decsp_mpi.results.result import Result, plain
from decsp_mpi.settings import MAY_CHANGE, Settings
from decsp_mpi.variables import mapped

UNFINISHED = ("running", "signal", "time_limit", "callback")  # stop reasons

# What a resumed run may change. The data's path may, because the rows themselves are compared.
_FREE = {*declared(Settings, MAY_CHANGE), "version", "setup", "source", "losses", "named", "hand_over"}
_NAMES = {"method": "the method", "kernels": "DECSP_KERNELS", "data": "the data"}
_NAMES |= {name: name for name in ("prox_x", "prox_y")}


def require_same_config(earlier: Result, config: dict[str, Any]) -> None:
    if config["steps"] == earlier.config["setup"].get("rule", "plain") and earlier.config["steps"] == "auto":
        config = config | {"steps": "auto"}  # It meant `plain` in that run, as in all of format 1.
    if (nodes := earlier.config["nodes"]) != config["nodes"]:
        raise InputError(
            f"cannot resume {earlier.path}: the number of ranks was {nodes} and is now {config['nodes']}. "
            f"Use {nodes}, or continue from its answer with --start {earlier.path} and another --out"
        )
    if differences := list(_differences(earlier.config, config)):
        raise _refusal(earlier, "; ".join(differences))
    if earlier.stop_reason in UNFINISHED and config["rounds"] <= earlier.rounds:
        raise InputError(
            f"cannot resume {earlier.path}: it is at round {earlier.rounds:,} already. Give more --rounds"
        )


def require_same_private(earlier: Result, problem: Problem, rank: int) -> None:
    """`earlier` has this rank's own x and y, unless it was made on another number of ranks."""
    if problem.has_private and earlier.x is not None:
        for name, was, now in zip(
            "xy", (earlier.x, earlier.y), problem.unflatten(np.zeros(problem.size)), strict=True
        ):
            if (old := mapped(np.shape, was)) != (new := mapped(np.shape, now)):
                raise _refusal(earlier, f"on rank {rank}, {name} had the shape {old} and now has {new}")


def is_finished(earlier: Result, settings: Settings) -> bool:
    assert settings.rounds is not None and settings.tol is not None
    if earlier.stop_reason in UNFINISHED:
        return False
    no_stricter = settings.tol == earlier.config["tol"] or 0 < earlier.config["tol"] < settings.tol
    no_longer = settings.rounds <= earlier.config["rounds"]
    return earlier.rounds >= settings.rounds or (no_stricter and (earlier.converged or no_longer))


def identity(node: Node) -> dict[str, Any]:
    """What only this node knows about the run."""
    return {"edges": plain([node.graph.peers, node.graph.weights]), "fingerprint": fingerprint(node.problem)}


def fingerprint(problem: Problem) -> str | np.ndarray:
    """This node's rows as a checksum, or else a few numbers that depend on each batch and on the proxes."""
    has_own_gradient = problem.scores is not None and not isinstance(problem, BuiltInProblem)
    if problem.data is not None and not has_own_gradient:
        return problem.data.fingerprint()
    rng = np.random.default_rng(0)
    point = problem.variable_blocks().prox(rng.uniform(size=problem.size), (0.1, 0.1))
    values = [point]
    if problem.sampler is None:  # Looking at a stream would use it up.
        operator = problem.make_operator(rng)
        values += [evaluate(operator, point, batch) for batch in range(min(problem.batches, 64))]
    return np.array(values) @ rng.uniform(1, 2, problem.size)


def prox_marks(problem: Problem, z: np.ndarray, config: dict[str, Any]) -> list[float]:
    """A few numbers that show how the proxes that `config` has no words for act at and around z.

    A change that they miss leaves the answer as it is. Farther out, a prox may never have been meant to work.
    """
    rng, marks = np.random.default_rng(0), []
    for block in problem.variable_blocks().nonempty:
        has_no_words = config[f"prox_{block.name}"] is None or block.ownership.has_private
        if has_no_words and np.isfinite(part := z[block.span]).all():
            away = (np.abs(part) + np.abs(part).mean()) * rng.uniform(0.25, 0.5, part.size)
            for point in (part, 1.5 * part, part + away, part - away):
                value = np.ravel(block.prox(point.copy(), 0.1))
                # The shift keeps the sum away from 0, so that it can be compared relatively.
                marks.append(float((value + 2 * (np.abs(part) + away)) @ rng.uniform(1, 2, part.size)))
    return marks


def require_same_proxes(earlier: Result, problem: Problem, state: State) -> None:
    if "proxes" in state:  # Format 1 has no such marks.
        was, now = state["proxes"]["marks"], prox_marks(problem, state["proxes"]["point"], earlier.config)
        if len(was) != len(now) or not np.allclose(was, now, rtol=1e-7, atol=0, equal_nan=True):
            raise _refusal(earlier, "the problem's constraints or penalties differ near the saved point")


def require_same_node(earlier: Result, node: Node, was: dict[str, Any], now: dict[str, Any]) -> None:
    """`was` and `now` are this node's `identity`."""
    rank, setup = node.rank, earlier.config["setup"]
    if (label := setup["codec"]["label"]) != node.codec.label:
        raise _refusal(earlier, f"the messages were '{label}' and are now '{node.codec.label}'")
    if was["edges"] != now["edges"]:
        raise _refusal(earlier, f"the graph differs at rank {rank}")
    old, new = was["fingerprint"], now["fingerprint"]
    if isinstance(old, str) or isinstance(new, str):
        if old != new:
            raise _refusal(
                earlier, f"the data differ on rank {rank} (the file, --partition or its preprocessing)"
            )
    elif old.shape != new.shape or not np.allclose(old, new, rtol=1e-9, atol=0, equal_nan=True):
        raise _refusal(earlier, f"the problem's gradients or proxes differ on rank {rank}")
    for name, value in asdict(node.constants).items() if node.constants else ():
        if not math.isclose(stored := float(setup["constants"][name]), value, rel_tol=1e-6):
            raise _refusal(earlier, f"the problem's constants differ: {name} was {stored} and is now {value}")


def _differences(old: dict[str, Any], new: dict[str, Any], within: str = "") -> Iterator[str]:
    # Only the stored keys count, so that a setting added by a later release does not lock out old files.
    for key in sorted(old.keys() | new.keys() if within == "parameters" else old.keys() - _FREE):
        was, now = old.get(key), new.get(key)
        if isinstance(was, dict) and isinstance(now, dict):
            yield from _differences(was, now, key)
        elif was != now and not (was is None and key.startswith("prox_")):  # See `prox_marks`.
            name = f"{_NAMES.get(within, 'the ' + within)}: {key}" if within else _NAMES.get(key, flag(key))
            unset = "a function of your own" if key.startswith("prox_") else "not set"
            was, now = (unset if value is None else value for value in (was, now))
            yield f"{name} was {was} and is now {now}"


def _refusal(earlier: Result, difference: str) -> InputError:
    advice = "Repeat its settings"
    recipe = earlier.preprocessing and Preprocessing.from_arrays(earlier.preprocessing)
    if "the data" in difference and recipe and recipe.reader_version < READER_VERSION:
        advice += f" (it read its data as `load_data` does with reader_version={recipe.reader_version})"
    return InputError(f"cannot resume {earlier.path}: {difference}. {advice}, or choose another --out")

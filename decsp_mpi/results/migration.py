"""Bringing a node's state from an older file up to the present format."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Mapping

    from decsp_mpi.methods.node import State


def upgraded(state: State, version: int) -> State:
    if version == 1:
        state = _from_format_1(state)
    state["control"]["stopping"].pop("first_within", None)  # of a rule for level edges, which is gone
    if version <= 2:
        state["hops"] = [0, 0]
        if "steering" in state["control"]:
            _begin_auto_anew(state)
    if version == 3 and "rounds" in state["control"]:
        _add_private_figures(state)
    return state


def with_hops(trace: Mapping[str, Any]) -> dict[str, Any]:
    """Before format 3 the control's hops were not counted, so only one for each round is known."""
    return {"hops": trace["round"], **trace}


def _add_private_figures(state: State) -> None:
    """Format 3 had no private variables, so `tree-qn` did not count the moves of their centre."""
    if shared := state["method"]["shared"]:
        shared["solver"]["updates"] = 0


def _begin_auto_anew(state: State) -> None:
    """Format 2 had another controller. This one starts from the nodes' points, and measures all anew."""
    control = state["control"]
    for name in ("steering", "curvatures", "runaway"):
        del control[name]
    control["controller"] = {"next_round": 0}
    del state["method"]["whole_passes"]


def _from_format_1(state: State) -> State:
    """It kept the guard and the last reading inside the stopping rule's state, which it called `referee`."""
    stopping, monitor = state.pop("referee"), state.pop("monitor")
    figures, reading_round, activity = stopping["reading"]
    state["measured"]["moduli"], state["gradients"][2] = [0.0, 0.0], None
    state["control"] = {
        "gauge": {"rng": monitor["rng"], "samples": monitor["samples"]},
        "monitor": {
            "rows": monitor["rows"],
            "reading": [reading_round, *figures],
            "row_round": reading_round,
        },
        "stopping": {
            **dict.fromkeys(("next_round", "next_row"), stopping["next_reading"]),
            "factors_left": stopping["shortfalls"].tolist(),
            "readings": len(stopping["shortfalls"]),
        },
    }
    if guard := stopping["guard"]:
        history = guard.pop("history")
        history |= {"rollbacks": history.pop("retreats"), "activity_at_reading": activity}
        state["control"]["guard"] = guard | history
    return state

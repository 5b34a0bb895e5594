"""Putting a result together from the nodes."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node
from decsp_mpi.runtime.monitor import Monitor
from decsp_mpi.runtime.result import Result, plain
from decsp_mpi.runtime.stopping import Referee, Stop

_STEERING = ("setup", "monitor", "guard")  # the control traffic that a run cannot do without
_PURPOSES = (*_STEERING, "reference", "saving")


def assemble_result(
    method: Method, monitor: Monitor, referee: Referee, stop: Stop, config: dict[str, Any]
) -> Result | None:
    """The result on the root, and None elsewhere. The monitor's last reading must be of the present state."""
    node, exchange, world = method.node, method.node.exchange, method.node.exchange.world
    with np.errstate(all="ignore"):
        quality = _objective(node, monitor.average) | node.problem._quality(monitor.average, world.mean)
    own_control = {f"{purpose}_bytes": world.bytes_sent[purpose] for purpose in _PURPOSES}
    own_control["gradients"] = monitor.operator.samples + node.probe_samples
    nodes = list(world.collect((method.z, node.graph.peers, exchange.meter.bytes_per_edge, own_control)))
    if not world.is_root:
        return None

    points, neighbours, sent, controls = zip(*nodes, strict=True)
    degrees = [len(peers) for peers in neighbours]
    traffic = {
        "src": np.repeat(np.arange(world.size), degrees),
        "dst": np.array([peer for peers in neighbours for peer in peers], dtype=np.int64),
        "bytes": np.repeat(sent, degrees),
        "messages": np.full(sum(degrees), exchange.rounds),
    }
    control = {name: np.array([one[name] for one in controls]) for name in own_control}
    trace = monitor.trace()
    payload, coordinates = int(traffic["bytes"].sum()), sum(degrees) * exchange.meter.coordinates_per_edge
    summary: dict[str, Any] = {
        "method": config["method"],
        "stop_reason": stop.reason,
        "message": stop.message,
        "rounds": exchange.rounds,
        **{name: trace[name][-1] for name in ("seconds", "gradients", "distance") if name in trace},
        **asdict(referee.reading),
        **quality,
        "bytes": payload,
        "bits_per_coordinate": 8 * payload / coordinates if payload else None,
        "assumed_bits_per_coordinate": node.codec.assumed_bits,
        "saving_over_float64": 8 * coordinates / payload if payload else None,
        "control_bytes": sum(control[f"{purpose}_bytes"].sum() for purpose in _STEERING),
        "retreats": len(referee.guard.history.retreats) if referee.guard else 0,
        "steps": method.describe(),
    }
    x, y = node.problem.split(monitor.average)
    nodes_x, nodes_y = np.split(np.array(points), [x.size], axis=1)
    data = node.problem.data
    return Result(
        method=config["method"],
        stop_reason=stop.reason,
        rounds=exchange.rounds,
        x=x,
        y=y,
        summary=plain(summary),
        config=config,
        trace=trace,
        nodes_x=nodes_x,
        nodes_y=nodes_y,
        traffic=traffic,
        control=control,
        preprocessing=data.preprocessing.to_arrays() if data else {},
        reference=monitor.reference,
    )


def _objective(node: Node, z: np.ndarray) -> dict[str, float]:
    """Psi, with those non-smooth terms that know their value."""
    problem, world = node.problem, node.exchange.world
    x, y = problem.split(z)
    known = problem.objective is not None and np.isfinite(z).all()
    value = float(
        world.mean(problem.objective(x.copy(), y.copy()) if problem.objective and known else np.nan)
    )
    for prox, part, sign in ((problem.prox_x, x, 1), (problem.prox_y, y, -1)):
        value += sign * getattr(prox, "value", lambda _: 0.0)(part)
    return {"objective": value}

"""Putting a result together from the nodes."""

from __future__ import annotations

from typing import Any

import numpy as np

from decsp_mpi.control.part import Stop
from decsp_mpi.control.run_control import Control
from decsp_mpi.control.trace import Monitor
from decsp_mpi.engine.config_check import require_proxes_agree_at
from decsp_mpi.engine.recorder import Recorder
from decsp_mpi.methods.base import Method
from decsp_mpi.network.messages.control_meter import STEERING
from decsp_mpi.results.result import Result, plain

_PURPOSES = (*STEERING, "reference", "saving")


def assemble_result(
    method: Method, control: Control, recorder: Recorder, stop: Stop, config: dict[str, Any]
) -> tuple[Result | None, dict[str, Any]]:
    """The result on the root, and those of its fields that every rank holds.

    The monitor's last reading must be of the present state.
    """
    node, exchange, world, monitor = method.node, method.node.exchange, method.node.world, control.monitor
    world.meter.purpose = "saving"
    own_control = {f"{purpose}_bytes": world.meter.bytes_sent[purpose] for purpose in _PURPOSES}
    own_control["watch_bytes"] = int(world.meter.watched["watch_bytes"])
    own_control["gradients"] = control.evaluator.samples + node.probe_samples
    nodes = list(world.collect((node.graph.peers, exchange.traffic(), own_control)))
    points, average = _points_and_average(method, monitor)
    require_proxes_agree_at(world, node.problem, average)
    figures = recorder.conclude(monitor, average)
    with np.errstate(all="ignore"):
        quality = node.problem.summary_figures(average, world.mean)
    (x, y), data = node.problem.unflatten(average), node.problem.data
    preprocessing = data.preprocessing.to_arrays() if data else {}
    held = {"x": x, "y": y, "preprocessing": preprocessing, "reference": control.evaluator.reference}
    if not world.is_root:
        return None, held

    neighbours, sent, controls = zip(*nodes, strict=True)
    degrees = [len(peers) for peers in neighbours]
    sizes, coordinates, messages = np.concatenate(sent, axis=1)
    traffic = {
        "src": np.repeat(np.arange(world.size), degrees),
        "dst": np.array([peer for peers in neighbours for peer in peers], dtype=np.int64),
        "bytes": sizes,
        "messages": messages,
    }
    spent = {name: np.array([one[name] for one in controls]) for name in own_control}
    trace, hand_over = monitor.trace(figures), config.get("hand_over", {})
    payload, coordinates = int(sizes.sum()), int(coordinates.sum())
    steering = sum(spent[f"{purpose}_bytes"].sum() for purpose in STEERING)
    summary: dict[str, Any] = {
        "method": config["method"],
        "finished_by": method.name if hand_over else config["method"],
        "handed_over_at": hand_over.get("round"),
        "stop_reason": stop.reason,
        "message": stop.message,
        "rounds": exchange.rounds,
        **{name: trace[name][-1] for name in ("hops", "seconds", "gradients", "distance") if name in trace},
        "total_gradients": trace["gradients"][-1] + spent["gradients"].sum(),
        "retreats": 0,
        "restarts": 0,
        **{name: hand_over[name] for name in ("retreats", "restarts") if name in hand_over},
        **control.summary_figures(),
        "objective": figures.pop("objective"),
        "recorded": figures,
        **quality,
        "bytes": payload,
        "bits_per_coordinate": 8 * payload / coordinates if coordinates else None,
        "assumed_bits_per_coordinate": node.codec.assumed_bits,
        "saving_over_float64": 8 * coordinates / (payload + steering) if payload else None,
        "control_bytes": steering,
        "watch_bytes": spent["watch_bytes"].sum(),
        "total_bytes": payload + steering,
        "steps": method.describe(),
    }
    rows = np.array(points)
    of_x, of_y = node.problem.shared_shapes
    nodes_x, nodes_y = of_x.shaped(rows[:, : of_x.size]), of_y.shaped(rows[:, of_x.size :])
    result = Result(
        method=config["method"],
        stop_reason=stop.reason,
        rounds=exchange.rounds,
        summary=plain(summary),
        config=config,
        trace=trace,
        nodes_x=nodes_x,
        nodes_y=nodes_y,
        traffic=traffic,
        control=spent,
        **held,
    )
    return result, held


def _points_and_average(method: Method, monitor: Monitor) -> tuple[list[np.ndarray], np.ndarray]:
    """The root alone gets the first, of the shared entries. If those all agree, none need travel."""
    node, world, z = method.node, method.node.world, method.z.copy()
    ownership = node.blocks.ownership
    if method.sums_along_tree and world.agrees_on(z[ownership.shared].data):
        return [z[ownership.shared]] * world.size, z
    points = list(world.collect(method.z[ownership.shared]))
    if world.is_root and node.exchange.rounds:
        z[ownership.shared] = _average(points)
    return points, node.sharing.broadcast(monitor.pinned(z) if world.is_root or ownership.has_private else z)


def _average(points: list[np.ndarray]) -> np.ndarray:
    """Added in pairs, as a binomial tree would."""
    sums = points
    with np.errstate(all="ignore"):
        while len(sums) > 1:
            sums = [sums[i] + sums[i + 1] if i + 1 < len(sums) else sums[i] for i in range(0, len(sums), 2)]
    return sums[0] / len(points)

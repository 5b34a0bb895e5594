"""What a run did before it last lost ranks, and what every rank keeps so that it can go on from there.

A segment is the stretch of a run on one set of ranks. Its node and control count from round 0, and only the
result adds the segments up. A checkpoint's `config["losses"]` holds what is needed to take them apart again.
"""

from __future__ import annotations

import os
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from decsp_mpi.control.trace import COLUMNS, rows_of
from decsp_mpi.engine.wording import named
from decsp_mpi.methods.base import Method
from decsp_mpi.network.graphs.named import is_named
from decsp_mpi.network.graphs.repair import metropolis_weights, surviving_edges
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.results.migration import with_hops
from decsp_mpi.results.result import Result
from decsp_mpi.settings import Settings
from decsp_mpi.variables import Ownership

Row = dict[str, float]

_SUMS = ("gradients", "bytes", "control_bytes", "watch_bytes")  # over the nodes
_COMMON = ("round", "hops", "watch_hops", "watch_seconds")  # to all nodes
_TOTALS = (*_COMMON, "seconds", *_SUMS)


@dataclass(frozen=True)
class Losses:
    ranks: list[int] = field(default_factory=list)
    survivors_only: bool = False  # whether the dead ranks' parts of the problem are gone
    totals: Row = field(default_factory=lambda: dict.fromkeys(_TOTALS, 0))  # of the earlier segments
    rows: int = 0  # that those have left in the trace
    edges: list[list[int]] | None = None  # what is left of a user's own graph; empty if it was never built


class History:
    """Under `survive` every rank has the trace, since any may become the root."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.losses = Losses()
        self.reference: np.ndarray | None = None
        self.point: np.ndarray | None = None  # where this rank stands, between segments
        self.has_resumed = False
        self.hand_over: dict[str, Any] | None = None  # its record, which holds for later segments too
        self._rows: list[Row] = []
        self._known_losses: list[int] = []  # those of the world's that `losses` accounts for
        self._peers: list[int] = []
        self.method: Method | None = None
        self._at_last_row = self._since_last_row = dict.fromkeys((*_COMMON, *_SUMS), 0.0)
        self._last_row_time = time.monotonic()

    def learn_losses(self, earlier: Result) -> None:
        losses = Losses(**earlier.config.get("losses", {}))
        self.losses = replace(losses, totals=Losses().totals | with_hops(losses.totals))

    def segment_settings(self, asked: Settings) -> Settings:
        """With the rounds that are left, and a graph that fits the survivors."""
        if not self.losses.ranks:
            return asked
        rounds, edges = max((asked.rounds or 0) - int(self.losses.totals["round"]), 0), self.losses.edges
        topology = os.fspath(asked.topology).partition(":")[0] if edges is None else "torus"
        weights = metropolis_weights(edges, self._world.size) if edges else None
        return replace(asked, rounds=rounds, topology=topology, weights=weights)

    def begin_segment(self, method: Method, earlier: Result | None) -> None:
        self.method = method
        self._peers = [self._world.group.members[peer] for peer in method.node.graph.peers]
        if earlier is not None:
            self.has_resumed, self._rows = True, rows_of(earlier.trace)
        self._mark()

    def note_row(self, row: Row) -> None:
        """Every rank calls this with the root's new row, or with any other of the same columns."""
        if self._world.group.survives:
            values = self._world.broadcast(np.array(list(row.values()), np.float64)).tolist()
            row = self.overall(dict(zip(row, values, strict=True)))
            if self._rows and self._rows[-1]["round"] == row["round"]:
                self._rows.pop()
            self._rows.append(row)
            self._mark()

    def end_segment(self) -> None:
        """It was cut short. This calls no MPI."""
        if self.method is not None:
            now, z = self._counters(), self.method.z
            self._since_last_row = {name: now[name] - self._at_last_row[name] for name in now}
            self.point, self.method = z.copy() if np.isfinite(z).all() else self.method.node.start, None

    def pool(self, asked: Settings, survivors_only: bool, ownership: Ownership) -> None:
        """All survivors call this. They may have been cut short at different rows or segments."""
        world = self._world
        own = len(self._known_losses), self._rows[-1]["round"] if self._rows else -1, len(self._rows)
        latest, holder = world.merge((own, world.rank), max)
        notes: Any = self.losses, self._known_losses, self._rows, time.monotonic() - self._last_row_time
        notes = world.any_value(notes if world.rank == holder else None)
        losses, known, rows, seconds = notes

        since = self._since_last_row if own == latest else dict.fromkeys(self._since_last_row, 0.0)
        gained = dict(zip(_SUMS, world.sum([since[name] for name in _SUMS]).tolist(), strict=True))
        gained |= dict(zip(_COMMON, world.max([since[name] for name in _COMMON]).tolist(), strict=True))
        gained["seconds"] = seconds
        # A segment that had no row yet starts from the totals, and not from the row before them.
        before = rows[-1] if len(rows) > losses.rows else losses.totals
        totals = {name: before.get(name, 0) + gained[name] if rows else 0 for name in _TOTALS}
        rows = [row for row in rows if row["round"] < totals["round"]]
        edges = None
        if asked.weights is not None or not is_named(os.fspath(asked.topology)):
            peers = world.merge(
                {world.group.members[world.rank]: self._peers}, lambda first, second: first | second
            )
            edges = surviving_edges(peers) if any(peers.values()) else []
        point, self.hand_over = self._average(ownership), world.any_value(self.hand_over)

        # Only now, so that a further death on the way leaves this rank's notes whole.
        ranks = losses.ranks + [rank for rank in world.group.lost if rank not in known]
        self.losses = Losses(ranks, losses.survivors_only or survivors_only, totals, len(rows), edges)
        self._known_losses, self._rows, self.point = world.group.lost, rows, point
        self._since_last_row, self._last_row_time = dict.fromkeys(since, 0.0), time.monotonic()

    def overall(self, row: Row) -> Row:
        """A row of this segment, as one of the whole run."""
        return row | {name: row[name] + total for name, total in self.losses.totals.items()}

    def last_segment_of(self, earlier: Result) -> Result:
        """With the trace of its last segment alone."""
        losses = self.losses
        trace = {
            name: column[losses.rows :] - losses.totals.get(name, 0) for name, column in earlier.trace.items()
        }
        return replace(earlier, trace=trace)

    def whole_run(self, segment: Result) -> Result:
        losses, summary = self.losses, dict(segment.summary)
        summary |= {"lost_ranks": sorted(losses.ranks), "survivors_only": losses.survivors_only}
        if not losses.ranks:
            return replace(segment, summary=summary)
        trace, rows = {}, self._rows[: losses.rows]
        for name, column in segment.trace.items():
            earlier = [row.get(name, 0 if name in COLUMNS else np.nan) for row in rows]
            trace[name] = np.concatenate([earlier, column + losses.totals.get(name, 0)]).astype(column.dtype)
        rounds = summary["rounds"] = segment.rounds + int(losses.totals["round"])
        summary |= {name: summary[name] + int(losses.totals[name]) for name in ("hops", *_SUMS)}
        summary["total_gradients"] += int(losses.totals["gradients"])
        summary["seconds"] += losses.totals["seconds"]
        summary["total_bytes"] = summary["bytes"] + summary["control_bytes"]
        summary["message"] = segment.message.replace(
            f"its {segment.rounds:,} rounds", f"its {rounds:,} rounds"
        )
        if losses.survivors_only:
            caveat = f"THE SURVIVORS' PROBLEM ONLY, without the data of {named(losses.ranks)}"
            summary["message"] = f"{caveat}: {summary['message']}"
        config = segment.config | {"losses": asdict(losses)}
        return replace(segment, rounds=rounds, trace=trace, summary=summary, config=config)

    def _average(self, ownership: Ownership) -> np.ndarray | None:
        points = int(self._world.sum(self.point is not None))
        if not points:
            return None
        own = None if self.point is None else self.point[ownership.shared]
        size = int(self._world.max(0 if own is None else own.size))
        shared = self._world.sum(np.zeros(size) if own is None else own / points)
        if self.point is None:
            return None if ownership.has_private else shared
        return ownership.with_shared(self.point, shared)

    def _mark(self) -> None:
        self._at_last_row, self._last_row_time = self._counters(), time.monotonic()

    def _counters(self) -> Row:
        assert self.method is not None
        node = self.method.node
        return {
            "round": node.exchange.rounds,
            "hops": node.exchange.hops,
            "gradients": node.operator.samples,
            "bytes": node.exchange.bytes_sent,
            "control_bytes": node.world.meter.steering_bytes,
            **node.world.meter.watched,
        }

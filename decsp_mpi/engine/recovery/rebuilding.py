"""Rebuilding each survivor's share of the problem, once ranks are lost."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from decsp_mpi.data.loading import load_shard
from decsp_mpi.data.matrix import times
from decsp_mpi.data.shard import Shard
from decsp_mpi.errors import InputError
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.problems.base import Problem

# Of the whole set that each shard is part of. A later run on the same shard can no longer work it out.
_digests: WeakKeyDictionary[Shard, float] = WeakKeyDictionary()


def remember_rows(world: World, problem: Problem) -> None:
    """While all ranks live, so that rows that are read again can be held against these."""
    data = problem.data
    if not world.any(data is None or data.origin is None or data.nodes != world.size):
        assert data is not None
        _digests[data] = _digest(world, data)


def survivors_share(world: World, problem: Problem, warn: Callable[[str], None]) -> tuple[Problem, bool]:
    """This rank's problem from now on, and whether those of all survivors still make up the whole one."""
    rebuild, data, is_whole = problem.rebuilder(), problem.data, True
    if world.any(rebuild is None) or rebuild is None:
        return problem, False
    if not world.any(data is None) and data is not None:
        is_whole = not world.any(data.origin is None)
        if is_whole and data.nodes != world.size:
            try:
                data = _read_again(world, data)
            except InputError as error:
                warn(f"the lost rows cannot be read again: {error}")
                is_whole = False
        data = data if is_whole else _among_survivors(world, data)
    new = rebuild(world.rank, world.size, data)
    for name in ("prox_x", "prox_y", "x0", "y0"):  # A user may have set these after making the problem.
        setattr(new, name, getattr(problem, name))
    return new, is_whole


def _read_again(world: World, old: Shard) -> Shard:
    assert old.origin is not None
    new = load_shard(world, old.origin, lambda _: None)
    expected = world.max(_digests.get(old, -math.inf))
    is_same = abs(_digest(world, new) - expected) <= 1e-10 * old.total_rows or expected == -math.inf
    if not (is_same and (new.total_rows, new.features.shape[1]) == (old.total_rows, old.features.shape[1])):
        raise InputError(f"{old.name} no longer gives the rows that this run began with")
    return new


def _among_survivors(world: World, data: Shard) -> Shard:
    """The same rows, with the totals of those that are left. Their scaling stays."""
    labels, weights = data.labels, data.row_weights
    is_positive, counted = labels > 0, np.ones(labels.size) if weights is None else weights
    own: list[Any] = [labels.size, is_positive.sum(), counted.sum(), counted @ is_positive]
    rows, positives, weight, positive_weight = world.sum(own).tolist()
    return replace(
        data,
        nodes=world.size,
        total_rows=int(rows),
        total_positives=int(positives),
        fewest_rows=int(world.min(labels.size)),
        row_weights=None if weights is None else weights * (rows / weight),
        positive_weight=None if weights is None else positive_weight * (rows / weight),
    )


def _digest(world: World, data: Shard) -> float:
    """A sum over all rows, so it does not depend on who holds them."""
    scores = times(data.features, 1.5 + np.cos(np.arange(data.features.shape[1]) ** 2.0))
    terms = (data.labels + 2) * np.arcsinh(scores + 1)
    return float(world.sum(terms.sum() if data.row_weights is None else terms @ data.row_weights))

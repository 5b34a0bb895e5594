"""Getting each node its rows: dealt out from one source by the root, or read by each node for itself."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from decsp_mpi.data.matrix import Matrix, assemble, take_rows, to_csr
from decsp_mpi.data.options import RANK_FIELD, DataOptions
from decsp_mpi.data.partition import assign_owners, row_places
from decsp_mpi.data.preprocessing import Classes, Layout, Preprocessing
from decsp_mpi.data.scaling import fit_scale
from decsp_mpi.data.shard import Shard
from decsp_mpi.errors import InputError
from decsp_mpi.network.world import World

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from decsp_mpi.data.labels import LabelBook
    from decsp_mpi.data.survey import Source, Survey

_SPARSE_BELOW = 1 / 3
_MOST_SURVEY_NOTICES = 5

_Piece = tuple[Matrix, np.ndarray]  # Some rows, and which of them are of the positive class.


@dataclass(frozen=True)
class _Plan:
    """What all the nodes agree on before any of them holds a row."""

    name: str
    layout: Layout
    classes: Classes
    sparse: bool
    notices: tuple[str, ...]


def load_data(source: str | os.PathLike[str], *, comm: Intracomm | None = None, **options: Any) -> Shard:
    """This rank's part of `source`, which is anything that `--data` takes. Every rank of `comm` calls it.

    `options` are the fields of `DataOptions`, such as `partition="label"` or `scale="standard"`.
    """
    with World(comm) as world:
        with world.together():
            chosen = DataOptions(os.fspath(source), **options)
        return load_shard(world, chosen, lambda message: print(message, file=sys.stderr, flush=True))


def local_data(features: Any, labels: Any, *, comm: Intracomm | None = None, **options: Any) -> Shard:
    """A shard from a copy of this rank's own rows, a 2-D array or a SciPy sparse matrix.

    Every rank of `comm` calls it. The ranks agree on the classes and the scaling, but no row leaves its node.
    """
    from decsp_mpi.data.arrays import in_memory
    from decsp_mpi.data.sources import refuse_unused

    with World(comm) as world:
        with world.together():
            chosen = DataOptions("in-memory data", **options)
            refuse_unused(chosen, "in-memory", "local_data")
        return _keep_local(world, chosen, lambda: in_memory(features, labels, f"rank {world.rank}'s data"))


def load_shard(world: World, options: DataOptions, notify: Callable[[str], None]) -> Shard:
    """This rank's part of `options.source`. `notify` shows a download's progress, on the root alone."""

    def open_own() -> Source:
        from decsp_mpi.data.sources import open_source

        return open_source(options.source.replace(RANK_FIELD, str(world.rank)), options, notify)

    return (_keep_local if RANK_FIELD in options.source else _deal_out)(world, options, open_own)


def _deal_out(world: World, options: DataOptions, open_source: Callable[[], Source]) -> Shard:
    plan: Any = None
    with world.together():
        if world.is_root:
            source = open_source()
            survey, labels = _survey(source)
            plan = _plan(survey, options)
            positive = labels.positives(plan.classes)
            owners = assign_owners(positive, world.size, options.partition, options.seed)
    plan = world.share(plan)

    pieces: list[_Piece] = []
    failure = None
    if world.is_root:
        try:
            pieces = _send_to_owners(world, _pieces(source, plan, positive), owners)
        except InputError as error:
            failure = error
        for rank in range(1, world.size):
            world.send(None, rank)
    else:
        pieces = list(iter(lambda: world.receive(0), None))
    with world.together():
        if failure:
            raise failure
    return _finish(world, options, plan, pieces)


def _send_to_owners(world: World, pieces: Iterator[_Piece], owners: np.ndarray) -> list[_Piece]:
    """Send each block's rows on as soon as they are read, and return the root's own."""
    own = []
    for block, positive in pieces:
        here, owners = np.split(owners, [positive.size])
        by_owner = np.split(np.argsort(here, kind="stable"), np.cumsum(np.bincount(here))[:-1])
        for rank, rows in enumerate(by_owner):
            if rows.size and rank == 0:
                own.append((take_rows(block, rows), positive[rows]))
            elif rows.size:
                world.send((take_rows(block, rows), positive[rows]), rank)
    return own


def _keep_local(world: World, options: DataOptions, open_source: Callable[[], Source]) -> Shard:
    with world.together():
        if options.partition not in ("shuffle", "contiguous"):
            raise InputError(
                f"--partition {options.partition} would move rows, but each node has its own; leave it out"
            )
        source = open_source()
        survey, labels = _survey(source)
    whole = world.merge(survey, _merge_or_refusal)
    if isinstance(whole, InputError):
        raise whole
    with world.together():
        plan = _plan(whole, options)
        pieces = list(_pieces(source, plan, labels.positives(plan.classes)))
    return _finish(world, options, plan, pieces)


def _merge_or_refusal(first: Any, second: Any) -> Any:
    """A refusal travels as a value, since raising it inside a reduction would leave other ranks waiting."""
    for side in (first, second):
        if isinstance(side, InputError):
            return side
    try:
        return first.merge(second)
    except InputError as error:
        return error


def _survey(source: Source) -> tuple[Survey, LabelBook]:
    from decsp_mpi.data.labels import LabelBook

    labels = LabelBook()
    survey = source.survey(labels)
    if survey.rows == 0:
        raise InputError(f"{survey.name} has no rows; give every node at least one")
    return survey, labels


def _plan(survey: Survey, options: DataOptions) -> _Plan:
    from decsp_mpi.data.labels import choose_classes

    layout, layout_notices = survey.extent.layout(options)
    if layout.width == 0:
        raise InputError(f"{options.source} has labels but no features; check the file, or give its --format")
    classes = choose_classes(survey.labels, options.positive, options.source)
    sparse = survey.nonzeros < _SPARSE_BELOW * survey.rows * layout.width

    notices = [*survey.notices[:_MOST_SURVEY_NOTICES], *layout_notices]
    if (classes.positive, classes.negative) not in (("1", "-1"), ("1", "0")):
        rest = "every other label" if classes.against_rest else repr(classes.negative)
        notices.append(f"Label {classes.positive!r} is +1 and {rest} is -1.")
    if sparse and options.scale == "standard":
        notices.append("The data is sparse, so --scale standard divides by the deviation without centering.")
    return _Plan(options.source, layout, classes, sparse, tuple(notices))


def _pieces(source: Source, plan: _Plan, positive: np.ndarray) -> Iterator[_Piece]:
    done = 0
    for block in source.blocks(plan.layout):
        start, done = done, done + block.shape[0]
        if done > positive.size:
            break
        yield to_csr(block) if plan.sparse else block, positive[start:done]
    if done != positive.size:
        raise InputError(f"{plan.name} changed while it was read; run again once it is complete")


def _finish(world: World, options: DataOptions, plan: _Plan, pieces: list[_Piece]) -> Shard:
    positive = np.concatenate([part for _, part in pieces])
    blocks = [block for block, _ in pieces]
    pieces.clear()  # So that `assemble` frees each block as it copies it.
    places = row_places(positive.size, world.rank, options.partition, options.seed)
    features = assemble(blocks, places, plan.sparse)
    labels = np.empty(positive.size)
    labels[places] = np.where(positive, 1.0, -1.0)

    rows, positives, fewest = world.merge(
        (positive.size, int(np.count_nonzero(positive)), positive.size),
        lambda a, b: (a[0] + b[0], a[1] + b[1], min(a[2], b[2])),
    )
    center, divisor = fit_scale(options.scale, features, rows, world.sum, world.max)
    recipe = Preprocessing(plan.layout, plan.classes, center, divisor, options.intercept, options.unit_rows)
    return Shard(
        recipe.apply(features), labels, plan.name, world.size, rows, positives, fewest, recipe, plan.notices
    )

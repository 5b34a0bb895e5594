"""Getting each node its rows: dealt out from one source by the root, or read by each node for itself."""

from __future__ import annotations

import os
import socket
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from decsp_mpi.data import memory
from decsp_mpi.data.matrix import SPARSE_BELOW, Matrix, assemble, take_rows, to_csr
from decsp_mpi.data.options import OWN, RANK_FIELD, DataOptions
from decsp_mpi.data.partition import assign_owners, row_places
from decsp_mpi.data.preprocessing import Classes, Layout, Preprocessing, fill_gaps
from decsp_mpi.data.row_labels import RowLabels, mentioning_in_errors
from decsp_mpi.data.scaling import fit_means, fit_scale, fit_weights
from decsp_mpi.data.shard import Shard
from decsp_mpi.data.source import Source, Survey, kept_blocks, take_survey
from decsp_mpi.errors import InputError
from decsp_mpi.network.faults.call_entry import enter
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.options import declared

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


_MOST_SURVEY_NOTICES = 12

_Opener = Callable[[], tuple[Source, RowLabels]]


class _Piece(NamedTuple):
    rows: Matrix
    positive: np.ndarray
    weights: np.ndarray | None

    def take(self, rows: np.ndarray) -> _Piece:
        weights = None if self.weights is None else self.weights[rows]
        return _Piece(take_rows(self.rows, rows), self.positive[rows], weights)


@dataclass(frozen=True)
class _Plan:
    """What all the nodes agree on before any of them holds a row."""

    name: str
    layout: Layout
    classes: Classes
    sparse: bool
    notices: tuple[str, ...]
    rows: int
    nonzeros: int


def load_data(source: str | os.PathLike[str], *, comm: Intracomm | None = None, **options: Any) -> Shard:
    """This rank's part of `source`, which is anything that `--data` takes. Every rank of `comm` calls it.

    `options` are the command line's data options, such as `partition="label"` or `scale="standard"`.
    """
    with enter("load_data", comm) as world:
        with world.sharing_errors():
            chosen = DataOptions(os.fspath(source), **options)
        return load_shard(world, chosen, lambda message: print(message, file=sys.stderr, flush=True))


def local_data(
    features: Any, labels: Any, *, row_weights: Any = None, comm: Intracomm | None = None, **options: Any
) -> Shard:
    """A shard from a copy of this rank's own rows: a 2-D array, a SciPy sparse matrix or a data frame.

    Every rank of `comm` calls it. The ranks agree on the classes and the scaling, but no row leaves its node.
    Data frames are matched by their columns' names, and get the order of the lowest rank's.
    """
    from decsp_mpi.data.formats.arrays.array_source import column_names, in_memory
    from decsp_mpi.data.readers import refuse_unused

    def open_own() -> tuple[Source, RowLabels]:
        source = in_memory(features, labels, row_weights, order, f"rank {world.rank}'s data")
        return source, RowLabels(chosen.missing)

    with enter("local_data", comm) as world:
        with world.sharing_errors():
            chosen = DataOptions("in-memory data", **options)
            refuse_unused(chosen, "in-memory", "local_data")
        _require_agreement(world, chosen, "in memory", "absent" if row_weights is None else "given")
        order = world.any_value(column_names(features))
        return _keep_local(world, chosen, open_own, memory.LEAST_FEATURE_BYTES)


def load_shard(
    world: World,
    options: DataOptions,
    notify: Callable[[str], None],
    feature_bytes: int = memory.LEAST_FEATURE_BYTES,
) -> Shard:
    """This rank's part of `options.source`, unless a run with `feature_bytes` a feature could not hold it.

    `notify` shows a download's progress, on the root alone.
    """

    def open_own() -> tuple[Source, RowLabels]:
        from decsp_mpi.data.readers import open_labels, open_source

        if options.labels and (RANK_FIELD in options.labels) != is_split:
            raise InputError(f"--data and --labels must both have {RANK_FIELD} in their names, or neither")
        own = replace(options, labels=options.labels and options.labels.replace(RANK_FIELD, str(world.rank)))
        return open_source(own.source.replace(RANK_FIELD, str(world.rank)), own, notify), open_labels(own)

    is_split = RANK_FIELD in options.source
    _require_agreement(world, options, "a file for each rank" if is_split else "one source")
    return (_keep_local if is_split else _deal_out)(world, options, open_own, feature_bytes)


def _require_agreement(world: World, options: DataOptions, source: str, row_weights: str = "absent") -> None:
    """Ranks with different options would wait for each other for ever, or prepare their rows differently."""
    common = [name for name, option in declared(options).items() if OWN not in option.tags]
    own = {"the data": source, "row_weights": row_weights} | {name: getattr(options, name) for name in common}
    roots = world.share(own)
    with world.sharing_errors():
        for name in (name for name in own if own[name] != roots[name]):
            raise InputError(
                f"all ranks need the same data options, but {name} is {roots[name]} on rank 0 "
                f"and {own[name]} on rank {world.rank}"
            )


def _deal_out(world: World, options: DataOptions, opener: _Opener, feature_bytes: int) -> Shard:
    plan: Any = None
    with world.sharing_errors():
        if world.is_root:
            source, row_labels = opener()
            with mentioning_in_errors(row_labels.choices):
                plan = _plan(take_survey(source, row_labels), options)
            positive = row_labels.rows_of(plan.classes.positive)
            owners = assign_owners(positive, world.size, options.partition, options.seed)
    plan = world.share(plan)
    _require_memory(world, plan, 1 / world.size, feature_bytes)

    pieces: list[_Piece] = []
    failure = None
    if world.is_root:
        try:
            pieces = _send_to_owners(world, _pieces(source, row_labels, plan), owners)
        except InputError as error:
            failure = error
        for rank in range(1, world.size):
            world.send(None, rank)
    else:
        pieces = list(iter(lambda: world.receive(0), None))
    with world.sharing_errors():
        if failure:
            raise failure
    return replace(_finish(world, options, plan, pieces), origin=options)


def _send_to_owners(world: World, pieces: Iterator[_Piece], owners: np.ndarray) -> list[_Piece]:
    """Send each block's rows on as soon as they are read, and return the root's own."""
    if world.size == 1:
        return list(pieces)
    own = []
    for piece in pieces:
        here, owners = np.split(owners, [piece.positive.size])
        by_owner = np.split(np.argsort(here, kind="stable"), np.cumsum(np.bincount(here))[:-1])
        for rank, rows in enumerate(by_owner):
            if rows.size and rank == 0:
                own.append(piece.take(rows))
            elif rows.size:
                world.send(piece.take(rows), rank)
    return own


def _keep_local(world: World, options: DataOptions, opener: _Opener, feature_bytes: int) -> Shard:
    with world.sharing_errors():
        if options.partition not in ("shuffle", "contiguous"):
            raise InputError(
                f"--partition {options.partition} would move rows, but each node has its own; leave it out"
            )
        source, row_labels = opener()
        with mentioning_in_errors(row_labels.choices):
            survey = take_survey(source, row_labels)
    whole = world.merge(survey, _merge_or_refusal)
    if isinstance(whole, InputError):
        raise whole
    with world.sharing_errors(), mentioning_in_errors(row_labels.choices):
        plan = _plan(whole, options)
    _require_memory(world, plan, survey.rows / whole.rows, feature_bytes)
    with world.sharing_errors():
        pieces = list(_pieces(source, row_labels, plan))
    return _finish(world, options, plan, pieces)


def _require_memory(world: World, plan: _Plan, share: float, feature_bytes: int) -> None:
    """`share` is this rank's part of the rows."""
    whole = memory.matrix_bytes(plan.rows, plan.layout.width, plan.nonzeros if plan.sparse else None)
    state = feature_bytes * plan.layout.width
    if memory.run_bytes(whole, state) < memory.UNCHECKED_BYTES:
        return
    host, need = socket.gethostname(), memory.run_bytes(whole * share, state)
    hosts = world.merge(Counter({host: need}), Counter.__add__)
    with world.sharing_errors():
        memory.require(need, hosts[host], plan.name, plan.rows, plan.layout.width)


def _merge_or_refusal(first: Any, second: Any) -> Any:
    """A refusal travels as a value, since raising it inside a reduction would leave other ranks waiting."""
    for side in (first, second):
        if isinstance(side, InputError):
            return side
    try:
        return first.merge(second)
    except InputError as error:
        return error


def _plan(survey: Survey, options: DataOptions) -> _Plan:
    from decsp_mpi.data.classes import choose_classes

    layout, layout_notices = survey.extent.layout(options)
    if layout.width == 0:
        raise InputError(f"{options.source} has labels but no features; check the file, or give its --format")
    classes, class_notices = choose_classes(survey, options.positive, options.source)
    sparse = survey.nonzeros < SPARSE_BELOW * survey.rows * layout.width

    notices = list(survey.notices)
    if len(notices) > _MOST_SURVEY_NOTICES:
        notices[_MOST_SURVEY_NOTICES:] = [
            f"There are {len(notices) - _MOST_SURVEY_NOTICES:,} more such notes."
        ]
    notices += [*layout_notices, *survey.dropped_notices(), *class_notices]
    if sparse and options.scale == "standard":
        notices.append(
            "The data is sparse, so --scale standard does not center indicators and columns of mostly zeros."
        )
    return _Plan(options.source, layout, classes, sparse, tuple(notices), survey.rows, survey.nonzeros)


def _pieces(source: Source, row_labels: RowLabels, plan: _Plan) -> Iterator[_Piece]:
    positive, weights, done = row_labels.rows_of(plan.classes.positive), row_labels.weights(), 0
    for block in kept_blocks(source, row_labels, plan.layout, plan.name):
        here = slice(done, done := done + block.shape[0])
        rows = to_csr(block) if plan.sparse else block
        yield _Piece(rows, positive[here], None if weights is None else weights[here])


def _finish(world: World, options: DataOptions, plan: _Plan, pieces: list[_Piece]) -> Shard:
    blocks, positive_parts, weight_parts = map(list, zip(*pieces, strict=True))
    pieces.clear()  # So that `assemble` frees each block as it copies it.
    places = row_places(sum(map(len, positive_parts)), world.rank, options.partition, options.seed)

    def placed(parts: list[np.ndarray]) -> np.ndarray:
        whole = np.empty(places.size, parts[0].dtype)
        whole[places] = np.concatenate(parts)
        return whole

    features, positive = assemble(blocks, places, plan.sparse), placed(positive_parts)
    rows, positives, fewest = world.merge(
        (positive.size, int(np.count_nonzero(positive)), positive.size),
        lambda a, b: (a[0] + b[0], a[1] + b[1], min(a[2], b[2])),
    )
    given = None if weight_parts[0] is None else placed(weight_parts)
    if world.any(given is not None) and given is None:  # Of ARFF shards, only some may state weights.
        given = np.ones(positive.size)
    weights = fit_weights(given, positive, options.class_weight, rows, world.sum, world.max)

    means = None
    if options.missing == "impute":
        fill_gaps(features, means := fit_means(features, rows, world.sum))
    center, divisor = fit_scale(options.scale, features, rows, world.sum, world.max)
    recipe = Preprocessing(
        plan.layout,
        plan.classes,
        center,
        divisor,
        options.intercept,
        options.unit_rows,
        options.missing,
        means,
        options.reader_version,
    )
    labels, counts = np.where(positive, 1.0, -1.0), (world.size, rows, positives, fewest)
    return Shard(recipe.apply(features), labels, plan.name, *counts, recipe, plan.notices, *weights)

"""From the root, which alone touches a result's file, to the other ranks. Every rank takes part."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Generator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from decsp_mpi.errors import InputError
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.results import private
from decsp_mpi.results.result import Result, open_result, read_answer
from decsp_mpi.variables import mapped, shared_part

T = TypeVar("T")

_ANSWER = ("x", "y", "reference")


def for_every_rank(world: World, result: Result | None, **held: Any) -> Any:
    """The root's result. The other ranks get it without the parts that grow with the network.

    The fields that they have `held` all along do not travel, apart from the order of the keys in x and y.
    Where there are private variables, the answer does not travel in any case.
    """
    absent: dict[str, Any] = dict.fromkeys(("nodes_x", "nodes_y", *held)) | {"traffic": {}, "control": {}}
    forms = {name: mapped(lambda _: None, held[name]) for name in held.keys() & {"x", "y"}}
    if result and any(private.private_keys(result.config)):
        forms = dict.fromkeys(_ANSWER)
    shared: Any = world.share(result and replace(result, **absent | forms))
    if world.is_root or shared is None:
        return result
    if not any(private.private_keys(shared.config)):
        held |= {name: mapped(lambda _, own: own, getattr(shared, name), held[name]) for name in forms}
    return replace(shared, **held)


def without_private(result: Result) -> Result:
    x, y = map(shared_part, (result.x, result.y), private.private_keys(result.config))
    return replace(result, x=x, y=y, reference=None)


def own_answer(world: World, path: str | os.PathLike[str]) -> private.Answer:
    """x, y and the reference in a file, with the private variables that belong to this rank."""

    def read(file: Any, position: int) -> private.Answer:
        config = json.loads(file.attrs["config"])
        if not any(private.private_keys(config)):
            return read_answer(file, config, 0)
        if len(ranks := private.stored_ranks(file)) != world.size:
            raise InputError(
                f"{path} has the private variables of {len(ranks)} ranks, and this run has {world.size}. "
                "Read them with load_result(path, rank), and give each rank its own (x, y)"
            )
        return read_answer(file, config, ranks[position])

    return dealt(world, Path(path), read)


def dealt(world: World, path: Path | None, read: Callable[[Any, int], T]) -> T:
    """`read(file, rank)` for this rank. The root reads for one at a time, and only it needs the `path`."""
    own: Any
    if world.is_root:
        assert path is not None
        own = next(parts := _read_in_turn(path, read, world.size))
        for rank in range(1, world.size):
            world.send(next(parts), rank)
        parts.close()
    else:
        own = world.receive(0)
    with world.sharing_errors():
        if isinstance(own, InputError):
            raise own
    return own


def _read_in_turn(path: Path, read: Callable[[Any, int], T], ranks: int) -> Generator[T | InputError]:
    """From a fault on, the fault, so that no rank is left waiting."""
    try:
        with open_result(path) as file:
            for rank in range(ranks):
                yield read(file, rank)
    except InputError as error:
        while True:
            yield error

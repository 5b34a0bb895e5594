"""Saving a run with every node's state, and continuing it. A result is a checkpoint that has stopped."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.methods.node import State
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.results.delivery import dealt, for_every_rank, own_answer
from decsp_mpi.results.migration import upgraded
from decsp_mpi.results.output import Output, spare_folders
from decsp_mpi.results.private import Record, private_keys, write_record
from decsp_mpi.results.result import Result, load_result, open_result, read_dataset, write_result
from decsp_mpi.settings import Settings

_BYTES_FOR_METADATA = 20_000  # a node
_VECTORS_IN_A_STATE = 18


class Store:
    """A run's file. Every rank calls each method, but only the root touches the disk."""

    def __init__(self, world: World, settings: Settings) -> None:
        self._world, self._settings = world, settings
        self._output = Output(Path(settings.out)) if settings.out is not None and world.is_root else None
        # On another host, another file may have that name.
        self._was_free = settings.survive and settings.out is not None and not os.path.lexists(settings.out)

    def __enter__(self) -> Store:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._output:
            self._output.release()

    @property
    def path(self) -> Path | None:
        """Where the next save goes. Only the root knows."""
        return self._output.path if self._output else None

    def claim(self) -> Result | None:
        """Returns the run to resume, if there is one."""
        earlier = None
        with self._world.sharing_errors():
            settings = self._settings
            if self._output and self._output.claim(settings.overwrite or settings.resume) and settings.resume:
                earlier = load_result(self._output.path)
                _require_states(self._output.path)
        world, everyones = self._world, for_every_rank(self._world, earlier)
        if everyones and any(private_keys(everyones.config)) and everyones.config["nodes"] == world.size:
            return replace(everyones, **own_answer(world, everyones.path))
        return everyones

    def take_over(self) -> None:
        """A rank that has become the root claims the file, or else moves to a name of its own."""
        settings = self._settings
        if settings.out is not None and self._world.is_root and not self._output:
            self._output = Output(Path(settings.out))
            try:
                self._output.claim(self._was_free or settings.overwrite or settings.resume)
            except InputError:
                self._output.move_to(self._output.path.parent)

    def require_space(self, size: int) -> None:
        vectors = 1 if self._settings.small_file else self._world.size * _VECTORS_IN_A_STATE
        with self._world.sharing_errors():
            if self._output:
                self._output.require_space(8 * vectors * size + self._world.size * _BYTES_FOR_METADATA)

    def load_state(self) -> State:
        """This rank's state."""

        def read(file: Any, rank: int) -> State:
            return upgraded(_read_state(file[f"state/{rank}"]), file.attrs["format_version"])

        return dealt(self._world, self.path, read)

    def save(self, result: Result, state: State, record: Record | None) -> str:
        """With the `record` of this rank's private variables. Returns what went wrong, or an empty string.

        An empty `state` makes a small file, which lacks the nodes' points too.
        """
        states, failure = self._world.collect((state, record)), ""

        def parts() -> Iterator[Callable[[Any], None]]:
            yield partial(
                write_result, result=result if state else replace(result, nodes_x=None, nodes_y=None)
            )
            for rank, (one, private) in enumerate(states):
                if one:
                    yield partial(_write_state, rank=rank, state=one)
                if private:
                    yield partial(write_record, rank=self._world.group.members[rank], record=private)

        if self._output:
            try:
                self._output.write(parts())
            except OSError as error:
                failure = f"could not write {self._output.path}: {error.strerror or error}"
        for _ in states:  # The other ranks send here, and the root takes what a failure left.
            pass
        return self._world.share(failure)

    def save_somewhere(self, result: Result, state: State, record: Record | None) -> tuple[Path | None, str]:
        """Save at all costs. Returns the path, if any would take it, and why it is not the one asked for."""
        first_failure = failure = self.save(result, state, record)
        for folder in self._world.share(spare_folders()) if failure else ():
            if self._output:
                self._output.move_to(folder)
            if not (failure := self.save(result, state, record)):
                break
        path = self._world.share(None if failure else self.path)
        if not first_failure and path != Path(self._settings.out or ""):
            first_failure = f"another job has written {self._settings.out}"
        return path, first_failure


def _require_states(path: Path) -> None:
    with open_result(path) as file:
        if "state" not in file:
            raise InputError(
                f"cannot resume {path}: it lacks the nodes' states, as after --small-file or a study. "
                f"Continue from its answer with --start {path} and another --out"
            )


def _write_state(file: Any, rank: int, state: State) -> None:
    """`layout` is the state as JSON, with each array replaced by its type, shape and place in `arrays`."""
    pieces: list[bytes] = []

    def set_aside(array: np.ndarray | np.generic) -> Any:
        if not isinstance(array, np.ndarray | np.generic) or array.dtype.kind not in "biufc":
            raise TypeError(f"a method's state may hold only numeric arrays and JSON values, not {array!r}")
        place = {"dtype": array.dtype.str, "shape": array.shape, "offset": sum(map(len, pieces))}
        pieces.append(array.tobytes())
        return {"$array": place}

    layout = json.dumps(state, default=set_aside)
    arrays = b"".join(pieces)
    group = file.create_group(f"state/{rank}")
    group.update(layout=layout, arrays=np.frombuffer(arrays, np.uint8))
    group.attrs["crc32"] = zlib.crc32(arrays, zlib.crc32(layout.encode()))


def _read_state(group: Any) -> State:
    layout, arrays = read_dataset(group["layout"]), read_dataset(group["arrays"])
    if zlib.crc32(arrays, zlib.crc32(layout.encode())) != group.attrs["crc32"]:
        raise ValueError(f"{group.name} fails its checksum")

    def put_back(entry: dict[str, Any]) -> Any:
        if (place := entry.get("$array")) is None:
            return entry
        count = int(np.prod(place["shape"]))
        return np.frombuffer(arrays, place["dtype"], count, place["offset"]).reshape(place["shape"]).copy()

    return json.loads(layout, object_hook=put_back)

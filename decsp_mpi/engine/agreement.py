"""Checking that all ranks have been asked for the same run."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable
from typing import Any

from decsp_mpi.errors import InputError
from decsp_mpi.network.world import World
from decsp_mpi.options import declared
from decsp_mpi.settings import ROOT_ONLY, Settings

_SETTINGS = sorted(declared(Settings).keys() - declared(Settings, ROOT_ONLY).keys() | {"method"})
_PROXES = ("prox_x", "prox_y")
_SHAPES = ("shape_x", "shape_y")
_EACH_RANKS_OWN = ("name", "batches")  # in a problem's description


def require_agreement(world: World, config: dict[str, Any], warn: Callable[[str], None]) -> None:
    """With different settings the ranks would wait for ever, and with different proxes never agree.

    Different parameters still make a problem, though seldom the one that was meant.
    """
    parameters = {name: value for name, value in config["problem"].items() if name not in _EACH_RANKS_OWN}
    own = {name: config[name] for name in (*_SETTINGS, *_PROXES)} | {"problem": parameters}
    checksum = zlib.crc32(json.dumps(own).encode())
    highest, minus_lowest = world.max([checksum, -checksum])
    if highest == -minus_lowest:
        return

    def difference(name: str, first: Any, here: Any) -> str:
        return f"{name} is {first} on rank 0 and {here} on rank {world.rank}"

    roots = world.share(own)
    with world.sharing_errors():
        for name in (name for name in _SETTINGS if own[name] != roots[name]):
            raise InputError(
                f"all ranks need the same settings, but {difference(name, roots[name], own[name])}"
            )
        for name in _SHAPES:
            if (first := roots["problem"].get(name)) != parameters.get(name):
                raise InputError(
                    f"all ranks need the same shapes, but {difference(name, first, parameters.get(name))}"
                )
        for name in (name for name in _PROXES if own[name] and roots[name] not in (None, own[name])):
            raise InputError(
                "all ranks need the same constraints and penalties, but "
                f"{difference(name, roots[name], own[name])}. Give every rank those of the whole problem"
            )
    unlike = [
        difference(name, roots["problem"][name], value)
        for name, value in parameters.items()
        if roots["problem"].get(name, value) != value and not name.startswith("dim_")  # The set-up refuses.
    ]
    if unlike := world.any_value(unlike):
        warn(f"{'; '.join(unlike)}. The run solves the mean of these different problems")

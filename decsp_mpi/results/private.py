"""Each rank's private variables in a result's file, apart from the shared ones."""

from __future__ import annotations

import json
from numbers import Integral
from typing import Any

import numpy as np

from decsp_mpi.errors import InputError
from decsp_mpi.variables import Ownership, Private, Shape, Variable, flattened, mapped

Answer = dict[str, Any]  # x, y and the reference, as in a `Result`
Record = dict[str, Any]  # their private entries, and the `shapes` of x and y on that rank


def private_keys(config: dict[str, Any]) -> list[Private]:
    """Of x and of y."""
    return [config.get("problem", {}).get(f"private_{name}", False) for name in "xy"]


def split(config: dict[str, Any], answer: Answer) -> tuple[dict[str, np.ndarray], Record]:
    """The flat vectors of the shared entries, and the record of the private ones."""
    shapes = [mapped(np.shape, answer[name]) for name in "xy"]
    flat: dict[str, Any] = {name: flattened(answer[name]) for name in "xy"}
    flat |= {} if answer["reference"] is None else {"reference": answer["reference"]}
    owners = _ownerships(config, list(map(Shape, shapes)))
    private = {name: vector[owners[name].private] for name, vector in flat.items()}
    return {name: vector[owners[name].shared] for name, vector in flat.items()}, private | {"shapes": shapes}


def joined(config: dict[str, Any], shared: dict[str, np.ndarray], record: Record) -> Answer:
    """The inverse of `split`."""
    try:
        shapes = dict(zip("xy", map(Shape, record["shapes"]), strict=True))
    except InputError as error:
        raise ValueError(str(error)) from None
    for name, shape in shapes.items():
        if shape.size != shared[name].size + record[name].size:
            raise ValueError(f"a rank's private {name} does not fit its recorded shape")
    owners = _ownerships(config, list(shapes.values()))
    flat: dict[str, Variable] = {name: owners[name].joined(shared[name], record[name]) for name in shared}
    return {"reference": None} | flat | {name: shape.shaped(flat[name]) for name, shape in shapes.items()}


def write_record(file: Any, rank: int, record: Record) -> None:
    file.create_group(f"private/{rank}").update(record | {"shapes": json.dumps(record["shapes"])})


def stored_ranks(file: Any) -> list[int]:
    """Those that have a record. A rank that died has none."""
    if not (ranks := sorted(map(int, file["private"]))):
        raise ValueError("its private variables are missing")
    return ranks


def require_rank(file: Any, rank: Any, nodes: int, lost: list[int], path: object) -> None:
    if not isinstance(rank, Integral) or isinstance(rank, bool) or not 0 <= int(rank) < nodes + len(lost):
        raise InputError(f"{path} has no rank {rank!r}. Its ranks go from 0 to {nodes + len(lost) - 1}")
    if "private" in file and rank not in (ranks := stored_ranks(file)):
        raise InputError(
            f"{path} has the private variables of the surviving ranks {ranks}, and not of {rank}"
        )


def _ownerships(config: dict[str, Any], shapes: list[Shape]) -> dict[str, Ownership]:
    x, y = map(Shape.ownership, shapes, private_keys(config))
    return {"x": x, "y": y, "reference": Ownership.of_all([x, y], [shape.size for shape in shapes])}

"""A user's own graph: an edge list, a matrix W, or both. Nothing here calls MPI."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi.errors import InputError
from decsp_mpi.network.graph import NAMED_GRAPHS, Graph, is_named

MOST_NODES = 4096  # The spectrum comes from a dense eigenvalue solve.
MOST_FILE_BYTES = 512 << 20
_TOLERANCE = 1e-6  # Enough for weights such as 0.3333333.


def custom_graphs(topology: str, weights: ArrayLike | os.PathLike[str] | None, nodes: int) -> list[Graph]:
    """Every node's view of the graph. A matrix of `weights` overrides a named topology."""
    if nodes > MOST_NODES:
        raise InputError(
            f"a graph of your own may have {MOST_NODES} nodes; use a ring or a torus for {nodes}"
        )
    if weights is None:
        name, W = topology, _read_edges(Path(topology), nodes)
    elif isinstance(weights, str | os.PathLike):
        name, W = os.fspath(weights), _read_matrix(Path(weights))
    else:
        name, W = "the given W", _as_matrix(weights)
    W = _validated(name, W, nodes)
    if weights is not None and not is_named(topology):
        for i, j in np.argwhere((_read_edges(Path(topology), nodes) > 0) != (W > 0)):
            raise InputError(f"{name} and {topology} disagree on whether {i} and {j} are neighbours")

    spectrum = np.linalg.eigvalsh(np.eye(nodes) - W)
    l2, lmax = (float(spectrum[1]), float(spectrum[-1])) if nodes > 1 else (1.0, 1.0)
    diameter = min(2 * _depth(name, W), nodes - 1)
    np.fill_diagonal(W, 0)
    return [
        Graph(
            name, nodes, tuple(np.flatnonzero(row).tolist()), tuple(row[row > 0].tolist()), l2, lmax, diameter
        )
        for row in W
    ]


def _lines(path: Path) -> Iterator[tuple[str, list[str]]]:
    """(where, fields) of each line that holds any."""
    try:
        if path.stat().st_size > MOST_FILE_BYTES:
            raise InputError(f"{path} is larger than {MOST_FILE_BYTES >> 20} MiB, the limit for a graph file")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read the graph {path}: {error.strerror}. Give a file, or {', '.join(NAMED_GRAPHS)}"
        ) from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for number, line in enumerate(raw.decode("utf-16" if wide else "utf-8-sig", "replace").splitlines(), 1):
        line = line.partition("#")[0].strip().removesuffix("{}")  # NetworkX ends an edge with {}.
        if ";" in line or "\t" in line:
            line = re.sub(r"(?<=\d),(?=\d)", ".", line)
        if fields := re.findall(r"[^\s,;\"]+", line):
            yield f"{path}, line {number}", fields


def _numbers(where: str, fields: list[str]) -> list[float]:
    try:
        return [float(field) for field in fields]
    except ValueError:
        raise InputError(
            f"{where}: {' '.join(fields)[:60]!r} is not a row of numbers. Start a header or comment with #"
        ) from None


def _read_edges(path: Path, nodes: int) -> np.ndarray:
    """W from lines `i j`, with Metropolis weights, or from lines `i j weight`."""
    W, columns = np.zeros((nodes, nodes)), 0
    for where, fields in _lines(path):
        columns = columns or len(fields)
        if len(fields) != columns or columns not in (2, 3):
            raise InputError(f"{where}: write every edge as `i j`, or every edge as `i j weight`")
        *ends, weight = [*_numbers(where, fields), 1.0][:3]
        for end in ends:
            if not (end.is_integer() and 0 <= end < nodes):
                raise InputError(f"{where}: there is no node {end:g}. The job's ranks are 0 to {nodes - 1}")
        i, j = map(int, ends)
        if i == j:
            raise InputError(f"{where}: {i} is joined to itself. Leave that out: W_ii is what its row lacks")
        if not weight > 0:
            raise InputError(f"{where}: the weight {weight:g} is not positive")
        if W[i, j] not in (0, weight):
            raise InputError(f"{where}: the edge {i} {j} already has the weight {W[i, j]:g}")
        W[i, j] = W[j, i] = weight
    if columns == 2:
        degrees = W.sum(axis=1)
        W /= 1 + np.maximum.outer(degrees, degrees)
    return W + np.diag(1 - W.sum(axis=1))


def _read_matrix(path: Path) -> np.ndarray:
    if path.suffix != ".npy":
        return _as_matrix([_numbers(where, fields) for where, fields in _lines(path)])
    try:
        return _as_matrix(np.load(path, mmap_mode="r", allow_pickle=False))
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read the weights {path}: {error}") from None


def _as_matrix(weights: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("W must be a square table of numbers, with rows of equal length") from None


def _validated(name: str, W: np.ndarray, nodes: int) -> np.ndarray:
    if W.shape != (nodes, nodes):
        raise InputError(f"{name}: W has the shape {W.shape}, but the job has {nodes} ranks")
    for i, j in np.argwhere(~np.isfinite(W)):
        raise InputError(f"{name}: W[{i},{j}] is {W[i, j]}, but weights must be finite")
    for i in np.flatnonzero(W.diagonal() <= 0):
        raise InputError(f"{name}: W[{i},{i}] is {W[i, i]:g}, not positive. Lower the weights of {i}'s edges")
    for i, j in np.argwhere(W < 0):
        raise InputError(f"{name}: W[{i},{j}] is {W[i, j]:g}, but weights cannot be negative")
    for i, j in np.argwhere((abs(W - W.T) > _TOLERANCE) | ((W > 0) != (W.T > 0))):
        raise InputError(f"{name}: W is not symmetric: W[{i},{j}] is {W[i, j]:g}, W[{j},{i}] is {W[j, i]:g}")
    for i in np.flatnonzero(abs(W.sum(axis=1) - 1) > _TOLERANCE):
        raise InputError(f"{name}: row {i} of W sums to {W[i].sum():.8g}, but every row must sum to 1")
    W = (W + W.T) / 2
    return W + np.diag(1 - W.sum(axis=1))


def _depth(name: str, W: np.ndarray) -> int:
    """The most hops from node 0 to any other."""
    from scipy.sparse.csgraph import shortest_path

    hops = shortest_path(W > 0, unweighted=True, indices=0)
    if (cut_off := np.flatnonzero(np.isinf(hops))).size:
        listed = ", ".join(map(str, cut_off[:8])) + (", ..." if cut_off.size > 8 else "")
        raise InputError(f"{name}: the graph is not connected. No path leads from node 0 to {listed}")
    return int(hops.max())

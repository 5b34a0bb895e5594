"""A user's own graph: an edge list, a matrix W, or both. Nothing here calls MPI."""

from __future__ import annotations

import codecs
import os
import re
import sys
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from decsp_mpi.errors import InputError
from decsp_mpi.network.graphs.named import NAMED_GRAPHS, Graph, is_named
from decsp_mpi.network.graphs.repair import metropolis_weights

MOST_NODES = 4096  # The spectrum comes from a dense eigenvalue solve.
MOST_FILE_BYTES = 512 << 20
_UNNOTICED = 1e-6  # Enough for weights such as 0.3333333.
_ROUNDING = 5e-4 + 1e-12  # of one weight that is written with three decimals
_MOST_REPAIRED = 0.05  # of a row's sum

Notify = Callable[[str], None]
Line = tuple[str, list[str]]  # Where it is, and its fields.


def _note(text: str) -> None:
    print(f"Note: {text}", file=sys.stderr, flush=True)


def custom_graphs(
    topology: str, weights: ArrayLike | os.PathLike[str] | None, nodes: int, notify: Notify = _note
) -> list[Graph]:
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
    W = _validated(name, W, nodes, notify)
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


def _rows(path: Path) -> Iterator[Line]:
    """The lines below any title and header, without the index or the row names of pandas and R."""
    lines, above = _lines(path), None
    for line in lines:
        if any(map(_is_number, line[1])):
            break
        above = line
    else:
        yield from [above] if above else []  # With no numbers below it, it is a faulty row.
        return
    rows = [line, *islice(lines, 1)]
    if len(rows) == 2 and line[1][0] == "" != rows[1][1][0] and len(line[1]) == len(rows[1][1]):
        above = rows.pop(0)  # Numbered columns, beside an index.
    names, first = above[1] if above else ["none"], rows[0][1]
    has_index = len(first) == len(names) + bool(names[0]) > 2 and (not names[0] or first[0][:1] == '"')
    for where, fields in chain(rows, lines):
        yield where, [field for field in fields[has_index:] if field]


def _lines(path: Path) -> Iterator[Line]:
    """Those that hold any field. Only the first field can be empty."""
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
        starts_blank = bool(re.match(r'[,;\t]|""|Unnamed: 0', line))
        line = (
            line.removeprefix("Unnamed: 0").partition("#")[0].strip().removesuffix("{}")
        )  # NetworkX ends an edge with {}.
        if ";" in line or "\t" in line:
            line = re.sub(r"(?<=\d),(?=\d)", ".", line)
        if fields := re.findall(r'"[^"]+"|[^\s,;"]+', line):
            yield f"{path}, line {number}", [""] * starts_blank + fields


def _is_number(field: str) -> bool:
    return bool(re.fullmatch(r'"?[-+]?\.?\d[\d.eE+-]*"?', field))


def _numbers(where: str, fields: list[str]) -> list[float]:
    try:
        return [float(field.strip('"')) for field in fields]
    except ValueError:
        raise InputError(
            f"{where}: {' '.join(fields)[:60]!r} is not a row of numbers. Start a comment with #"
        ) from None


def _read_edges(path: Path, nodes: int) -> np.ndarray:
    """W from lines `i j`, with Metropolis weights, or from lines `i j weight`."""
    W, columns = np.zeros((nodes, nodes)), 0
    for where, fields in _rows(path):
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
        return metropolis_weights(np.argwhere(np.triu(W)), nodes)
    return W + np.diag(1 - W.sum(axis=1))


def _read_matrix(path: Path) -> np.ndarray:
    if path.suffix != ".npy":
        rows = [_numbers(where, fields) for where, fields in _rows(path)]
        is_numbered = len(rows) > 1 and rows[0] == list(range(len(rows) - 1))  # as pandas names the columns
        return _as_matrix(rows[is_numbered:])
    try:
        return _as_matrix(np.load(path, mmap_mode="r", allow_pickle=False))
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read the weights {path}: {error}") from None


def _as_matrix(weights: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("W must be a square table of numbers, with rows of equal length") from None


def _validated(name: str, W: np.ndarray, nodes: int, notify: Notify) -> np.ndarray:
    if W.shape != (nodes, nodes):
        raise InputError(f"{name}: W has the shape {W.shape}, but the job has {nodes} ranks")
    for i, j in np.argwhere(~np.isfinite(W)):
        raise InputError(f"{name}: W[{i},{j}] is {W[i, j]}, but weights must be finite")
    for i in np.flatnonzero(W.diagonal() <= 0):
        raise InputError(f"{name}: W[{i},{i}] is {W[i, i]:g}, not positive. Lower the weights of {i}'s edges")
    for i, j in np.argwhere(W < 0):
        raise InputError(f"{name}: W[{i},{j}] is {W[i, j]:g}, but weights cannot be negative")
    for i, j in np.argwhere((abs(W - W.T) > 2 * _ROUNDING) | ((W > 0) != (W.T > 0))):
        raise InputError(f"{name}: W is not symmetric: W[{i},{j}] is {W[i, j]:g}, W[{j},{i}] is {W[j, i]:g}")
    errors = abs(W.sum(axis=1) - 1)
    repaired = (W + W.T) / 2
    repaired += np.diag(1 - repaired.sum(axis=1))
    explained = np.minimum(_ROUNDING * np.count_nonzero(W, axis=1), _MOST_REPAIRED)
    for i in np.flatnonzero((errors > explained) | (repaired.diagonal() <= 0)):
        raise InputError(f"{name}: row {i} of W sums to {W[i].sum():.8g}, but every row must sum to 1")
    if (change := abs(repaired - W).max()) > _UNNOTICED:
        notify(
            f"{name}: W looks rounded, so it is repaired to be symmetric with rows that sum to 1. "
            f"No weight moves by more than {change:.1g}."
        )
    return repaired


def _depth(name: str, W: np.ndarray) -> int:
    """The most hops from node 0 to any other."""
    from scipy.sparse.csgraph import shortest_path

    hops = shortest_path(W > 0, unweighted=True, indices=0)
    if (cut_off := np.flatnonzero(np.isinf(hops))).size:
        listed = ", ".join(map(str, cut_off[:8])) + (", ..." if cut_off.size > 8 else "")
        raise InputError(f"{name}: the graph is not connected. No path leads from node 0 to {listed}")
    return int(hops.max())

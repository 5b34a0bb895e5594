"""Which node gets which row, and in what order it keeps them."""

from __future__ import annotations

import numpy as np

from decsp_mpi.data.options import dirichlet_alpha
from decsp_mpi.errors import InputError

# Spawn keys keep these streams apart from each other, and from the solver's, under one seed.
_OWNERS_STREAM, _ORDER_STREAM, SYNTHETIC_STREAM = range(3)
_DATA_KEY = int.from_bytes(b"data", "big")


def data_generator(seed: int, *stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_DATA_KEY, *stream)))


def assign_owners(positive: np.ndarray, nodes: int, partition: str, seed: int) -> np.ndarray:
    """The node of each row, given which rows are of the positive class. Every node gets at least one."""
    rows = positive.size
    if rows < nodes:
        raise InputError(
            f"the data has {rows} rows, too few for {nodes} nodes; run with at most {rows} ranks"
        )
    generator = data_generator(seed, _OWNERS_STREAM)
    ranks = np.arange(nodes, dtype=np.min_scalar_type(nodes))  # One rank holds an entry for every row.
    owners = np.repeat(ranks, rows // nodes + (ranks < rows % nodes))
    positives = int(np.count_nonzero(positive))

    if partition == "shuffle" and nodes > 1:
        generator.shuffle(owners)
    elif partition == "label":
        owners[~positive], owners[positive] = np.split(owners.copy(), [rows - positives])
    elif alpha := dirichlet_alpha(partition):
        quotas = _dirichlet_quotas((rows - positives, positives), nodes, alpha, generator)
        for members, quota in zip((~positive, positive), quotas, strict=True):
            owners[members] = generator.permutation(np.repeat(ranks, quota))
    return owners


def row_places(rows: int, rank: int, partition: str, seed: int) -> np.ndarray:
    """Where a node puts each of its rows. Batches are ranges of rows, so the order is random by default."""
    if partition == "contiguous":
        return np.arange(rows)
    return data_generator(seed, _ORDER_STREAM, rank).permutation(rows)


def _dirichlet_quotas(
    class_sizes: tuple[int, int], nodes: int, alpha: float, generator: np.random.Generator
) -> np.ndarray:
    """Rows by class and node: each class is split in shares drawn from Dirichlet(alpha)."""
    concentration = np.full(nodes, alpha)
    quotas = np.array([generator.multinomial(n, generator.dirichlet(concentration)) for n in class_sizes])
    for empty in np.flatnonzero(quotas.sum(axis=0) == 0):
        richest = quotas.sum(axis=0).argmax()
        commonest = quotas[:, richest].argmax()
        quotas[commonest, richest] -= 1
        quotas[commonest, empty] += 1
    return quotas

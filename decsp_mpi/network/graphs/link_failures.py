"""Which of a node's edges are silent in a round. Both ends work it out alike, so nothing here calls MPI."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from decsp_mpi.errors import InputError

Silent = Callable[[int, int, int], bool]  # of the round, and of the edge's lower and higher rank

_BLOCK = 256  # rounds that are drawn at once


class LinkFailures:
    """`failures` is a probability or a function. Rounds count from 0."""

    def __init__(self, failures: float | Silent, seed: int, rank: int, peers: Sequence[int]) -> None:
        self._failures, self._seed = failures, seed
        self._edges = [(min(rank, peer), max(rank, peer)) for peer in peers]
        self._block, self._drawn = -1, np.zeros((0, _BLOCK), bool)

    def live_edges(self, now: int) -> np.ndarray:
        if callable(self._failures):
            return np.array([not self._ask(self._failures, now, *edge) for edge in self._edges], bool)
        if self._block != now // _BLOCK:
            self._block = now // _BLOCK
            streams = (
                np.random.default_rng([self._seed, self._block, *edge, *b"links"]) for edge in self._edges
            )
            self._drawn = np.reshape([rng.random(_BLOCK) >= self._failures for rng in streams], (-1, _BLOCK))
        return self._drawn[:, now % _BLOCK]

    def first_shares(self) -> np.ndarray:
        """The share of the first rounds in which each edge is live."""
        if callable(self._failures):
            return np.mean([self.live_edges(now) for now in range(64)], axis=0)
        return np.full(len(self._edges), 1 - self._failures)

    @staticmethod
    def _ask(silent: Silent, now: int, i: int, j: int) -> bool:
        try:
            return bool(silent(now, i, j))
        except Exception as error:
            raise InputError(f"link_failures({now}, {i}, {j}) raised {error!r}") from error

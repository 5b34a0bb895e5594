"""A user's graph without some of its nodes."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from decsp_mpi.network.graphs.repair import metropolis_weights, surviving_edges


@pytest.mark.parametrize("seed", range(10))
def test_the_survivors_keep_their_edges_and_get_the_fewest_that_connect_them(seed):
    rng = np.random.default_rng(seed)
    joined = np.triu(rng.random((12, 12)) < 0.2, 1)
    joined |= joined.T
    alive = np.sort(rng.permutation(12)[: 12 - seed])
    kept = joined[np.ix_(alive, alive)]
    edges = surviving_edges({node: np.flatnonzero(joined[node]).tolist() for node in alive.tolist()})
    W = metropolis_weights(edges, alive.size)
    assert (W[kept] > 0).all() and connected_components(W)[0] == 1
    assert len(edges) == kept.sum() // 2 + connected_components(kept)[0] - 1
    assert np.allclose(W.sum(axis=1), 1) and (W == W.T).all() and W.diagonal().min() > 0


def test_a_path_is_mended_where_it_broke():
    assert surviving_edges({0: [1], 1: [0, 2], 3: [2, 4], 4: [3]}) == [[0, 1], [1, 2], [2, 3]]

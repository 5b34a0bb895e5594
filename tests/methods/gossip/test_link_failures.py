"""Edges that are silent carry nothing, and the answer stays exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from decsp_mpi import InputError, QuadraticGame, solve
from tests.cluster.support import assert_same_run

pytestmark = pytest.mark.mpi


@pytest.fixture
def game(comm):
    return QuadraticGame(comm.rank, comm.size, condition=30, coupling=0.3, batches=2, radius_x=0.8)


def one_peer(now, i, j):
    """On a ring of an even size, each node has one live edge in each round."""
    return (i if j == i + 1 else j) % 2 == now % 2


def split_for_a_while(now, i, j):
    return 10 <= now < 150 and (i < 2) != (j < 2)


@pytest.mark.parametrize(
    ("method", "failures", "settings"),
    [
        ("cdpsvrg", 0.1, {}),
        ("cdpsvrg", 0.8, {"coding": "entropy"}),
        ("cdpsvrg", 0.5, {"steps": "plain"}),
        ("cdpssg", 0.5, {"bits": 2}),
        ("crdpsg", 0.5, {"tol": 1e-2}),
        ("cdpsvrg", one_peer, {}),
        ("cdpsvrg", split_for_a_while, {}),
    ],
)
def test_the_answer_is_exact(comm, game, method, failures, settings):
    result = solve(game, method, comm, link_failures=failures, topology="ring", **settings)
    assert result.converged, result.message
    assert_allclose(result.z, game.solution, atol=0.05 if method == "crdpsg" else 1e-7)  # Its G is noisy.


def test_both_back_ends_count_only_what_live_edges_carry(comm, game, backend):
    def silent(now, i, j):
        return (now + i + 2 * j) % 3 == 0

    whole, failing = (solve(game, comm=comm, rounds=30, tol=0, link_failures=f) for f in (0, silent))
    assert failing.summary["bits_per_coordinate"] == whole.summary["bits_per_coordinate"]
    if comm.rank == 0:
        assert_array_equal(failing.traffic["messages"], 20)
        assert_array_equal(3 * failing.traffic["bytes"], 2 * whole.traffic["bytes"])
        assert failing.trace["bytes"][-1] == failing.summary["bytes"]


def test_the_seed_decides_which_edges_fail(comm, game):
    runs = [solve(game, comm=comm, rounds=400, tol=0, link_failures=0.3, seed=seed) for seed in (1, 1, 2)]
    if comm.rank == 0:
        first, again, other = (run.traffic["messages"] for run in runs)
        assert_array_equal(first, again)
        assert (first != other).any()
        assert abs(np.mean(first) / 400 - 0.7) < 0.05


@pytest.mark.parametrize("failures", [0.5, split_for_a_while])
def test_a_stopped_run_resumes_to_the_same_bits(comm, game, common_path, failures):
    settings = {"comm": comm, "link_failures": failures, "tol": 0, "topology": "ring"}
    saved = {"out": common_path / "run.h5", "resume": True}
    assert solve(game, rounds=300, time_limit=0, **saved, **settings).stop_reason == "time_limit"
    solve(game, rounds=75, **saved, **settings)
    assert_same_run(solve(game, rounds=300, **saved, **settings), solve(game, rounds=300, **settings))


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ({"method": "gteg", "link_failures": 0.2}, "no use for --link-failures"),
        ({"steps": "theory", "link_failures": 0.2}, "proven for a fixed graph"),
        ({"link_failures": 1}, "below 1"),
        ({"link_failures": lambda now, i, j: 1 / i}, "ZeroDivisionError"),
    ],
)
def test_refusals(comm, game, settings, fault):
    with pytest.raises(InputError, match=fault):
        solve(game, comm=comm, **settings)

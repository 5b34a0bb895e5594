"""What a run of `tree-qn` offers beside its answer: options, counts, checkpoints and failing links."""

import gc
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import decsp_mpi
from decsp_mpi import InputError, Problem, QuadraticGame
from tests.cluster.support import assert_same_run

pytestmark = pytest.mark.mpi


@pytest.fixture
def solve(comm):
    return lambda problem, **settings: decsp_mpi.solve(problem, "tree-qn", comm, **settings)


@pytest.fixture
def game(comm):
    return QuadraticGame(comm.rank, comm.size, dim_x=12, dim_y=8, condition=30, coupling=0.3, radius_x=0.8)


def broken_edge(now, i, j):
    return now >= 5 and (i, j) == (0, 1)


def split_for_a_while(now, i, j):
    return 10 <= now < 150 and (i < 2) != (j < 2)


def rounding_unlike(comm):
    """A problem whose prox is off by one rounding on one rank, and its answer."""
    curvatures, off = np.geomspace(1, 50, 6), 1 + 2e-16 * (comm.rank == 3)

    def gradient(x, y, _):
        return curvatures * (x - 1) + y + comm.rank - (comm.size - 1) / 2, x - y

    problem = Problem(gradient, 6, 6, prox_x=lambda v, step: v / (1 + step) * off)
    return problem, np.tile(curvatures / (curvatures + 2), 2)


@pytest.mark.parametrize(
    "settings",
    [
        *({"bits": bits} for bits in (2, 4.5, "float32", "none")),
        {"coding": "entropy"},
        {"coding": "entropy", "bits": 3, "block": 4},
        *({"topology": name} for name in ("ring", "complete", "exponential")),
        {"init": "random"},
        *({"link_failures": failures} for failures in (0.3, 0.9, broken_edge, split_for_a_while)),
    ],
    ids=lambda settings: str({name: getattr(value, "__name__", value) for name, value in settings.items()}),
)
def test_all_nodes_hold_the_exact_answer(solve, comm, game, settings):
    result = solve(game, **settings)
    assert result.converged and result.rounds < 1000, result.message
    assert_allclose(result.z, game.solution, atol=1e-7)
    assert not result.summary["steps"]["root_leads"]
    if comm.rank == 0:
        assert (result.nodes_x == result.x).all()


def test_one_node_sends_nothing(game):
    from mpi4py.MPI import COMM_SELF

    alone = QuadraticGame(0, 1, dim_x=5, dim_y=3)
    result = decsp_mpi.solve(alone, "tree-qn", COMM_SELF)
    assert result.converged and result.summary["total_bytes"] == result.summary["hops"] == 0
    assert_allclose(result.z, alone.solution, atol=1e-8)


@pytest.mark.parametrize(
    "option",
    [{"steps": "plain"}, {"step": 0.1}, {"metric": "full"}, {"local_steps": 2}, {"compressor": "top-k:2"}],
    ids=str,
)
def test_an_option_of_the_gossip_methods_is_refused(solve, game, option):
    with pytest.raises(InputError, match=f"tree-qn has no use for --{next(iter(option)).replace('_', '-')}"):
        solve(game, **option)


def test_one_bit_is_refused(solve, game):
    with pytest.raises(InputError, match="tree-qn needs --bits 2 or more"):
        solve(game, bits=1)


def test_a_stream_is_refused(solve):
    with pytest.raises(InputError, match=r"tree-qn .* is a stream. Use crdpsg"):
        solve(Problem(lambda x, y, noise: (x + noise, -y), 2, 2, sampler=lambda rng: rng.normal()))


def test_a_round_is_one_pass_and_one_message_each_way_on_the_trees_edges(solve, comm, game):
    short, long = (solve(game, rounds=rounds, tol=0, monitor_every=0, topology="ring") for rounds in (10, 30))
    more = {name: long.summary[name] - short.summary[name] for name in ("hops", "gradients", "control_bytes")}
    each = {"hops": 2 * (comm.size // 2), "gradients": comm.size * game.batches, "control_bytes": 0}
    assert more == {name: 20 * count for name, count in each.items()}
    if comm.rank == 0:
        assert sorted(long.traffic["messages"]) == [0, 0] + [30] * 2 * (comm.size - 1)
        assert long.traffic["bytes"].sum() == long.summary["bytes"]


def test_a_gossip_round_is_one_hop_and_a_reading_more(comm, game):
    def hops(rounds, every):
        options = {"steps": "plain", "tol": 0, "rounds": rounds, "monitor_every": every}
        return decsp_mpi.solve(game, "cdpsvrg", comm, **options).summary["hops"]

    assert hops(50, 0) - hops(20, 0) == 30
    assert hops(50, 1) - hops(50, 0) > 50 * 4


def test_memory_is_linear_in_the_width_and_is_freed_at_the_end(solve):
    def vectors(size):
        curvatures = np.linspace(1, 20, size)
        problem = Problem(lambda x, y, _: (curvatures * x - 1, y), size, 0)
        gc.disable()
        tracemalloc.start()
        solve(problem, rounds=12)
        left, peak = np.divide(tracemalloc.get_traced_memory(), 8 * size)
        tracemalloc.stop()
        gc.enable()
        return left, peak

    (_, narrow), (left, wide) = vectors(20_000), vectors(400_000)
    assert left < 1 and wide < narrow


def test_a_callback_sees_every_row_and_can_stop_the_run(solve, comm, game):
    seen = []
    result = solve(game, callback=lambda row: seen.append(row) or row.residual < 1e-3)
    assert result.stop_reason == "callback"
    assert_array_equal(result.x, solve(game, rounds=result.rounds).x)
    if comm.rank == 0:
        assert_array_equal([row.round for row in seen], result.trace["round"])
        assert_array_equal(seen[-1].x, result.x)


def test_a_start_at_the_answer_ends_soon(solve, game):
    first = solve(game)
    again = solve(game, start=first, tol=1e-8)
    assert again.converged and again.rounds < first.rounds / 4


def test_watching_a_run_does_not_change_it(solve, game):
    first = solve(game, tol=0, rounds=70)
    for variant in ({"monitor_every": 0}, {"monitor_every": 1}, {"reference": game.solution}):
        watched = solve(game, tol=0, rounds=70, **variant)
        assert_array_equal(watched.x, first.x)
    assert watched.summary["distance"] < 1e-4 * watched.trace["distance"][0]


def test_waiting_for_an_edge_costs_hops_and_changes_no_iterate(solve, game):
    whole, failing = (solve(game, link_failures=share) for share in (0, 0.3))
    assert_array_equal(failing.x, whole.x)
    assert (
        failing.rounds == whole.rounds and failing.summary["hops"] > whole.summary["hops"] + whole.rounds / 2
    )


def test_the_tree_is_rebuilt_around_an_edge_that_stays_silent(solve, comm, game):
    result = solve(game, link_failures=broken_edge, topology="ring")
    assert result.summary["steps"]["depth"] == comm.size - 1
    if comm.rank == 0:
        traffic = result.traffic
        assert 0 < traffic["messages"][traffic["src"] + traffic["dst"] == 1].max() <= 5


def test_a_network_that_stays_split_ends_the_run(solve, game):
    result = solve(game, link_failures=lambda now, i, j: now > 9 and 2 in (i, j))
    assert result.stop_reason == "stalled" and "split the network" in result.message


def test_nodes_whose_prox_rounds_unlike_follow_the_root(solve, comm):
    problem, answer = rounding_unlike(comm)
    result = solve(problem)
    assert result.converged and result.summary["steps"]["root_leads"] == (comm.size > 3)
    assert_allclose(result.z, answer, atol=1e-8)
    if comm.rank == 0:
        assert (result.nodes_x == result.x).all()


@pytest.mark.parametrize("kind", ["plain", "rerouted", "led by the root"])
def test_a_run_resumes_at_any_round(solve, comm, game, common_path, kind):
    problem = rounding_unlike(comm)[0] if kind == "led by the root" else game
    settings = {"link_failures": broken_edge, "topology": "ring"} if kind == "rerouted" else {}
    settings |= {"tol": 0, "monitor_every": 1, "coding": "entropy"}
    for rounds in (*range(9), 49, 50, 51, 70):
        resumed = solve(problem, rounds=rounds, out=common_path / "run.h5", resume=True, **settings)
    assert_same_run(resumed, solve(problem, rounds=70, **settings))


def test_a_resumed_run_converges_where_it_would_have(solve, game, common_path):
    while not (resumed := solve(game, out=common_path / "run.h5", resume=True, time_limit=0)).converged:
        assert resumed.stop_reason == "time_limit"
    assert_same_run(resumed, solve(game))

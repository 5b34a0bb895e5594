"""Every method that takes private variables finds them, and its verdict covers them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import softmax

import decsp_mpi
from decsp_mpi import Constants, Problem
from decsp_mpi.control.adaptive import measurement
from decsp_mpi.prox import L1, Box, Entropy, Simplex
from tests.control.adaptive import generated
from tests.private.problems import assert_answer, market, personal

pytestmark = pytest.mark.mpi


@pytest.fixture
def solve(comm):
    return lambda problem, method=None, **settings: decsp_mpi.solve(problem, method, comm, **settings)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("tree-qn", {}),
        ("tree-qn", {"link_failures": 0.3, "coding": "entropy"}),
        ("cdpsvrg", {}),
        ("cdpsvrg", {"link_failures": 0.3}),
        ("cdpsvrg", {"metric": "full", "init": "random"}),
        ("cdpsvrg", {"steps": "plain", "compressor": "top-k:2"}),
        ("cdpssg", {}),
    ],
    ids=str,
)
def test_each_rank_gets_its_own_answer(solve, comm, method, settings):
    problem, answer = personal(comm, batches=3, noise=0.1)
    result = solve(problem, method, **settings)
    assert (result.stop_reason, result.summary["finished_by"]) == ("converged", method), result.message
    assert_answer(result, answer)
    assert result.summary["objective"] == pytest.approx(
        comm.allreduce(problem.objective(*answer)) / comm.size
    )
    if comm.rank == 0:
        assert {key: rows.shape for key, rows in result.nodes_x.items()} == {"c": (comm.size, 3)}


@pytest.mark.parametrize("method", ["tree-qn", "cdpsvrg"])
def test_both_back_ends(solve, comm, method, backend):
    problem, answer = personal(comm)
    assert_answer(solve(problem, method, tol=1e-8), answer, 1e-5)


def test_the_proven_steps(solve, comm):
    constants = Constants(Lxx=6, Lyy=1, Lxy=1, Lyx=1, mu_x=0.5, mu_y=1)
    problem, answer = personal(comm, constants=constants)
    assert_answer(solve(problem, "cdpsvrg", steps="theory", bits=8, tol=1e-4), answer, 1e-2)
    assert_answer(solve(problem, "cdpsvrg"), answer)


@pytest.mark.parametrize("steps", ["auto", "plain"])
def test_a_stream(solve, comm, steps):
    problem, answer = personal(comm, noise=0.05, sampler=lambda rng: rng.normal())
    result = solve(problem, "crdpsg", steps=steps, tol=0.03)
    assert result.converged, result.message
    assert_answer(result, answer, 0.1)


def test_a_private_entry_takes_just_its_prox_step(solve, comm):
    """With no D, H or E, and whatever the quantizer does to the shared one."""
    target = np.arange(1.0 + comm.rank)

    def gradient(x, y, batch):
        return {"own": x["own"] - target, "common": x["common"] - comm.rank}

    problem = Problem(gradient, {"own": target.size, "common": 2}, 0, prox_x=L1(0.5), private_x="own")
    own = np.zeros(target.size)
    for _ in range(7):
        own = L1(0.5)(own - 0.2 * (own - target), 0.2)
    assert_allclose(solve(problem, "cdpsvrg", step=0.2, bits=2, rounds=7, tol=0).x["own"], own, rtol=1e-14)


@pytest.mark.parametrize("method", ["tree-qn", "cdpsvrg"])
def test_nothing_need_be_shared(solve, comm, method):
    def gradient(x, y, batch):
        return x - comm.rank - 1 + y, x.sum(keepdims=True) - y

    size = comm.rank + 1
    result = solve(Problem(gradient, size, 1, private_x=True, private_y=True), method)
    assert result.converged, result.message
    assert_answer(result, (np.full(size, size / (size + 1)), np.array([size**2 / (size + 1)])))


@pytest.mark.parametrize("method", [None, "cdpsvrg"])
def test_a_linear_program_is_handed_over(solve, comm, method):
    problem, costs = market(comm, demand=comm.size - 1.5)
    result = solve(problem, method)
    assert (result.stop_reason, result.summary["finished_by"]) == ("converged", "tree-qn")
    everyones = np.concatenate(comm.allgather(costs))
    best = linprog(everyones, A_eq=[np.ones(everyones.size)], b_eq=[comm.size - 1.5], bounds=(0, 2))
    assert_allclose(np.concatenate(comm.allgather(result.x)), best.x, atol=1e-7)
    assert_allclose(result.y, best.eqlin.marginals, atol=1e-7)


def test_all_ranks_measure_one_curvature_from_starts_of_unlike_size(solve, comm, monkeypatch):
    found, measure = [], measurement.measure
    monkeypatch.setattr(measurement, "measure", lambda *given: found.append(measure(*given)) or found[-1])
    start = {"x0": np.full(2, 100.0**comm.rank), "y0": np.ones(2)}
    solve(Problem(lambda x, y, batch: (y, x), 2, 2, private_x=True, **start), "cdpsvrg", rounds=1)
    assert found and comm.allgather(found) == [found] * comm.size


def test_with_no_method_named_only_batches_keep_them_in_gossip(solve, comm):
    assert solve(personal(comm)[0]).summary["handed_over_at"] == 0
    assert solve(personal(comm, batches=3)[0]).summary["finished_by"] == "cdpsvrg"


def test_a_private_penalty_is_part_of_its_nodes_function(solve, comm):
    costs, weight = np.cos(np.arange(2 * (comm.rank + 2))).reshape(2, -1), 0.3 + comm.rank / 10

    def gradient(x, y, batch):
        return {"plan": costs, "common": x["common"] - 1}

    def objective(x, y):
        return np.vdot(costs, x["plan"]) + (x["common"] - 1) ** 2 / 2

    shapes, proxes = {"plan": costs.shape, "common": ()}, {"plan": Entropy(weight, axis=1)}
    result = solve(Problem(gradient, shapes, 0, prox_x=proxes, objective=objective, private_x=["plan"]))
    assert_allclose(result.x["plan"], softmax(-costs / weight, axis=1), atol=1e-7)
    least = -weight * np.log(np.exp(-costs / weight).sum(axis=1)).sum()
    assert result.summary["objective"] == pytest.approx(comm.allreduce(least) / comm.size)


@pytest.mark.parametrize(
    ("method", "steps"), [("tree-qn", "auto"), ("cdpsvrg", "auto"), ("cdpsvrg", "plain")]
)
def test_the_stated_error_covers_one_ranks_slow_variable(solve, comm, method, steps):
    """The shared variable starts at its answer, and so do the other ranks' own."""
    curvatures = np.array([1, 0.02]) if comm.rank == comm.size - 1 else np.ones(2)
    mixing = np.array([[1, 1], [1, -1]]) / np.sqrt(2)

    def gradient(x, y, batch):
        return {"own": mixing @ (curvatures * (mixing @ (x["own"] - 1))), "common": x["common"] - 1}

    x0 = {"own": 1 + (comm.rank == comm.size - 1) * np.array([1.0, -1]), "common": 1.0}
    problem = Problem(gradient, {"own": 2, "common": ()}, 0, x0=x0, private_x=["own"])
    result = solve(problem, method, steps=steps, tol=1e-5)
    error = np.sqrt(comm.allreduce(np.sum((result.x["own"] - 1) ** 2)) / comm.size / 3)
    assert result.converged and error <= result.summary["error"] <= 1e-5**0.5
    assert error < 1e-3


def test_a_local_step_whose_gradient_is_too_large_to_square_is_cut(solve):
    # Newton's step from there ends near 500, where the exponential is still finite.
    problem = Problem(lambda x, y, batch: (np.exp(x) - 2, y), 1, 0, private_x=True, x0=[-5.5])
    assert_allclose(solve(problem, "tree-qn", rounds=20).x, np.log(2))


def test_infeasible_private_sets_are_named(solve, comm):
    result = solve(market(comm, demand=1000.0)[0])
    assert result.stop_reason == "diverged" and "infeasible" in result.message


def test_an_unbounded_private_variable_is_named(solve, comm):
    def gradient(x, y, batch):
        return {"own": x["own"] - 1 if comm.rank else np.ones(2), "common": x["common"] - 1}

    result = solve(Problem(gradient, {"own": 2, "common": 2}, 0, private_x=["own"]))
    assert result.stop_reason == "diverged" and "x grows without bound" in result.message


@pytest.mark.parametrize(
    ("method", "steps"), [("tree-qn", "auto"), ("cdpsvrg", "auto"), ("cdpsvrg", "plain")]
)
def test_one_ranks_private_hilltop_is_no_answer(solve, comm, method, steps):
    def gradient(x, y, batch):
        return {"own": x["own"] * (-0.5 if comm.rank == comm.size - 1 else 1), "common": x["common"] - 1}

    result = solve(Problem(gradient, {"own": 2, "common": 2}, 0, private_x=["own"]), method, steps=steps)
    assert not result.converged and "not convex in x" in result.message


@pytest.mark.parametrize(
    ("method", "steps"), [("tree-qn", "auto"), ("cdpsvrg", "auto"), ("cdpsvrg", "plain")]
)
def test_one_ranks_private_nan_ends_the_run_on_all(solve, comm, method, steps):
    def gradient(x, y, batch):
        has_failed = comm.rank == comm.size - 1 and x["own"] > 0.5
        return {"own": np.nan if has_failed else x["own"] - 1, "common": x["common"] - 1}

    result = solve(
        Problem(gradient, {"own": (), "common": 2}, 0, private_x=["own"]),
        method,
        steps=steps,
        rounds=40 if method == "tree-qn" else 150,
    )
    assert not result.converged and f"rank {comm.size - 1} returned NaN" in result.message


def test_they_follow_a_root_that_leads(solve, comm):
    off = 1 + 1e-15 * (comm.rank == comm.size - 1)
    problem, answer = personal(comm, prox_x={"c": lambda v, step: v * off})
    result = solve(problem, "tree-qn")
    assert result.converged and result.summary["steps"]["root_leads"]
    assert_answer(result, answer)


@pytest.mark.parametrize("method", ["tree-qn", "cdpsvrg"])
def test_a_hundred_times_as_many_cost_no_byte_more(solve, comm, method):
    """With every bit of a message fixed, and the same readings."""
    settings = {"bits": "none", "tol": 0, "rounds": 8}
    few, many = (solve(personal(comm, size)[0], method, **settings).summary for size in (30, 3000))
    assert many["bytes"] == pytest.approx(few["bytes"], rel=0.1) and many["control_bytes"] < 30_000


def test_cvar_on_one_capped_simplex_for_each_rank(solve, comm):
    """Each node's mean of its largest half of the squared distances is least at a point that SciPy finds."""
    from scipy.optimize import minimize_scalar

    points = np.random.default_rng(comm.rank).normal(size=6 + 2 * comm.rank)

    def gradient(x, weights, batch):
        return weights @ (x - points), (x - points) ** 2 / 2

    result = solve(Problem(gradient, 1, points.size, prox_y=Simplex(cap=2 / points.size), private_y=True))
    everyones = comm.allgather(points)
    best = minimize_scalar(
        lambda x: sum(np.sort((x - one) ** 2)[one.size // 2 :].mean() for one in everyones)
    )
    assert result.converged and result.x[0] == pytest.approx(best.x, abs=1e-6)


def test_one_box_may_cover_both_kinds(solve, comm):
    def gradient(x, y, batch):
        return {"own": x["own"] - 5, "common": x["common"] - 5}

    upper = np.array([1.0, 2, *range(comm.rank)])
    problem = Problem(gradient, {"own": comm.rank, "common": 2}, 0, prox_x=Box(-1, upper), private_x=["own"])
    assert_allclose(solve(problem).z, upper)


@pytest.mark.parametrize("seed", [202, 203, 204, 208, 211, 216, 238, 252])
def test_generated_problems_agree_with_their_shared_twins(comm, seed):
    assert not generated.fault(*generated.solve_case(generated.private_case(seed), comm))

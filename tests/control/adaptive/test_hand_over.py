"""When `tree-qn` takes a run over, when it never does, and who is told."""

import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import (
    AucMaximization,
    Constants,
    Problem,
    QuadraticGame,
    RobustLogistic,
    load_data,
    load_result,
    local_data,
    solve,
)
from decsp_mpi.cli.show import summary
from decsp_mpi.figures.grouping import curves_from
from decsp_mpi.prox import Box, Simplex

pytestmark = pytest.mark.mpi
METHODS = ["cdpsvrg", "crdpsg", "cdpssg"]
PAYOFFS, EQUILIBRIUM = np.array([[0, -1, 2], [1, 0, -1], [-2, 1, 0.0]]), [0.25, 0.5, 0.25]


def game(comm, **options):
    def gradient(x, y, sample):
        noise = sample if "sampler" in options else 0
        return (1 + comm.rank) * PAYOFFS @ y + noise, (1 + comm.rank) * x @ PAYOFFS + noise

    return Problem(gradient, 3, 3, prox_x=Simplex(), prox_y=Simplex(), **options)


def uneven_bowl(comm):
    """Strongly convex, with a condition number of 1e5 that a prox of one's own leaves no metric for."""
    weights = np.logspace(0, 5, 20)
    return Problem(lambda x, y, _: weights * (x - 1 - comm.rank), 20, 0, prox_x=lambda v, step: v.clip(0))


def solvers(result):
    return result.method, result.summary["finished_by"], result.summary["handed_over_at"]


@pytest.mark.parametrize("method", [None, *METHODS])
def test_a_game_is_handed_over_before_the_first_round(comm, method):
    result = solve(game(comm), method, comm, tol=1e-8)
    assert solvers(result) == (method or "cdpsvrg", "tree-qn", 0)
    assert_allclose(result.x, EQUILIBRIUM, atol=1e-6)


def test_everything_tells_of_it(comm, common_path, caplog):
    with caplog.at_level(logging.INFO, "decsp_mpi"):
        result = solve(game(comm), "crdpsg", comm, out=common_path / "run.h5")
    if comm.rank == 0:
        saved, cause = load_result(result.path), "because the problem is not strongly convex-concave"
        assert f"tree-qn takes over from crdpsg at round 0, {cause}" in caplog.text
        assert f"to tree-qn at round 0, {cause}" in summary(saved)
        assert "crdpsg (then tree-qn from round 0)" in repr(saved)
        assert [curve.label for curve in curves_from([saved], "residual")] == ["C-RDPSG then tree-qn"]


@pytest.mark.parametrize("options", [{"bits": 1}, {"compressor": "top-k:1"}, {"metric": "full"}], ids=str)
def test_no_option_for_gossip_is_refused(comm, options):
    assert_allclose(solve(game(comm), "cdpsvrg", comm, **options).x, EQUILIBRIUM, atol=1e-8)


def test_a_slow_run_is_handed_over_unless_its_method_was_named(comm, caplog):
    free = solve(uneven_bowl(comm), comm=comm)
    assert free.converged and 0 < free.summary["handed_over_at"] < 300
    assert "over 1,000 more rounds" in free.config["hand_over"]["cause"]
    assert (np.diff(free.trace["bytes"]) > 0).all() and free.trace["round"][0] == 0
    with caplog.at_level(logging.INFO, "decsp_mpi"):
        named = solve(uneven_bowl(comm), "cdpsvrg", comm, rounds=1100)
    assert solvers(named) == ("cdpsvrg", "cdpsvrg", None)
    assert "tree-qn may be quicker" in named.message
    assert comm.rank or caplog.text.count("more rounds; tree-qn may be quicker") == 1


def test_a_full_metric_gets_the_time_to_become_finer(comm):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    H, b = axes * np.geomspace(1, 1e-5, 40) @ axes.T, rng.normal(size=(comm.size, 40))
    result = solve(Problem(lambda x, y, _: H @ x - b[comm.rank], 40, 0), comm=comm)
    assert result.converged and result.summary["finished_by"] == "cdpsvrg"


def test_a_named_method_that_ceases_to_make_progress_is_handed_over(comm):
    """Its gradient has an error of its own, which no step can get below."""
    rng = np.random.default_rng(comm.rank)
    problem = Problem(lambda x, y, _: x - 1 - comm.rank + 1e-9 * rng.normal(size=30), 30, 0)
    result = solve(problem, "cdpsvrg", comm, tol=1e-13, rounds=1500)
    assert result.config["hand_over"]["cause"] == "smaller steps have not ended the stagnation"
    assert result.summary["retreats"] == 2
    assert result.summary["handed_over_at"] >= 400  # The smaller steps got as long a trial as the first.


def test_a_problem_known_to_be_strongly_convex_stalls_at_the_errors_of_its_gradient(comm):
    rng, known = np.random.default_rng(comm.rank), Constants(Lxx=1, Lyy=1, Lxy=0, Lyx=0, mu_x=1, mu_y=1)
    problem = Problem(lambda x, y, _: x - 1 - comm.rank + 1e-11 * rng.normal(size=30), 30, 0, constants=known)
    result = solve(problem, "cdpsvrg", comm, tol=1e-14, rounds=1500)
    assert result.stop_reason == "stalled" and "rounding errors" in result.message
    assert (result.summary["retreats"], result.summary["handed_over_at"]) == (0, None)


def test_a_run_that_is_as_slow_as_its_known_modulus_implies_has_not_stagnated(comm):
    rng = np.random.default_rng(comm.rank)
    features = (5 + rng.normal(size=(50, 8))) * np.geomspace(1, 1000, 8)
    data = local_data(features, rng.normal(size=50) + features[:, 0] > 5, comm=comm)
    problem = RobustLogistic(data, lam=0.01, batches=1, radius_y=0)
    summary = solve(problem, "cdpsvrg", comm, metric="none", rounds=1500).summary
    assert (summary["rounds"], summary["retreats"]) == (1500, 0)


def test_an_error_that_the_steps_are_too_short_to_mend_is_handed_over(comm):
    weights = np.array([1, 1, 1, 1e-14])
    problem = Problem(
        lambda x, y, _: weights * (x - 1), 4, 0, prox_x=lambda v, step: v.clip(0), x0=[1, 1, 1, 3]
    )
    result = solve(problem, "cdpsvrg", comm)
    assert result.converged and "as small as rounding" in result.config["hand_over"]["cause"]
    assert_allclose(result.x, 1, atol=1e-5)  # the square root of the tolerance


@pytest.mark.parametrize("options", [{"steps": "plain"}, {"step": 0.01}, {"local_steps": 2}], ids=str)
def test_fixed_steps_are_never_handed_over(comm, options):
    assert solvers(solve(game(comm), comm=comm, rounds=50, **options)) == ("cdpsvrg", "cdpsvrg", None)


def test_a_stream_that_circles_restarts_from_its_average(comm):
    result = solve(
        game(comm, sampler=lambda rng: 0.1 * rng.normal(size=3)), "crdpsg", comm, tol=0, rounds=400
    )
    assert solvers(result) == ("crdpsg", "crdpsg", None)
    assert result.summary["restarts"] > 3
    assert_allclose(result.x, EQUILIBRIUM, atol=0.01)


def test_an_operator_that_is_no_gradient_stays(comm):
    """Each player's payoff has a matrix of its own."""
    A, B = np.array([[2.0, 0], [0, 1]]), np.array([[1.0, 0], [0, 3]])
    result = solve(Problem(lambda x, y, _: (A @ (y - 1), B @ (x - 2)), 2, 2), comm=comm, rounds=3000)
    assert solvers(result) == ("cdpsvrg", "cdpsvrg", None)
    assert_allclose(result.z, [2, 2, 1, 1], atol=1e-7)


def test_negative_curvature_keeps_a_named_method_alone(comm):
    problem = Problem(lambda x, y, _: (x**3 - x + y, x - 1), 1, 1, x0=0.1)
    named, free = (solve(problem, method, comm, rounds=2000) for method in ("cdpsvrg", None))
    assert (named.summary["finished_by"], free.summary["finished_by"]) == ("cdpsvrg", "tree-qn")


@pytest.mark.parametrize("far", [1e3, 1e20])
def test_an_idle_constraint_hides_neither_the_symmetry_nor_the_error(comm, far):
    def gradient(x, y, _):
        return np.exp(x) - 3 + y[0] + y[1] * np.arange(3), np.array([x.sum() - 1, x @ np.arange(3) - far])

    result = solve(Problem(gradient, 3, 2, prox_y=Box(0), x0=0.3), comm=comm)
    assert result.converged and result.summary["handed_over_at"] == 0
    assert_allclose(result.z, [1 / 3, 1 / 3, 1 / 3, 3 - np.exp(1 / 3), 0], atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_the_built_in_problems_stay_with_a_named_method(comm, method):
    data = load_data("synthetic:400x12", comm=comm)
    problems = [
        RobustLogistic(data, lam=1e-3),
        RobustLogistic(data, lam=0.01, l1=0.01),
        AucMaximization(data),
    ]
    for problem in [*problems, QuadraticGame(comm.rank, comm.size, coupling=30)]:
        result = solve(problem, method, comm)
        assert result.converged and solvers(result) == (method, method, None)

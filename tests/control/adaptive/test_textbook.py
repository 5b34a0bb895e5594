"""Problems that a user brings with a gradient alone, against answers from SciPy or a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, minimize
from scipy.special import expit

from decsp_mpi import Problem, RobustLogistic, check_gradient, load_data, local_data, solve
from decsp_mpi.prox import L1, Ball, Box, Simplex
from tests.control.adaptive import generated

pytestmark = pytest.mark.mpi
METHODS = ["cdpsvrg", "crdpsg", "cdpssg"]


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def own(comm, rng, whole):
    """This node's version of `whole`, which is the mean of all nodes' versions."""
    noise = rng.normal(size=(comm.size, *np.shape(whole))) * 0.3
    return whole + (noise - noise.mean(axis=0))[comm.rank]


def program(A, b, c):
    return Problem(lambda x, y, _: (c + y @ A, A @ x - b), c.size, b.size, prox_x=Box(0))


def bowl(comm, rng, size=30, condition=1e4, **options):
    """An ill-conditioned, dense quadratic: the problem, its mean Hessian and its linear term."""
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    H, b = axes * np.geomspace(1, 1 / condition, size) @ axes.T, rng.normal(size=size)
    share, mine = 0.5 + (comm.rank + 0.5) / comm.size, own(comm, rng, b)
    return Problem(lambda x, y, _: share * H @ x - mine, size, 0, **options), H, b


@pytest.mark.parametrize("method", METHODS)
def test_a_matrix_game_has_the_value_of_its_linear_program(comm, rng, method):
    A = rng.normal(size=(6, 8))
    mine = own(comm, rng, A)
    game = Problem(lambda x, y, _: (mine @ y, x @ mine), 6, 8, prox_x=Simplex(), prox_y=Simplex())
    result = solve(game, method, comm, tol=1e-8)
    value = 1 / -linprog(-np.ones(6), A_ub=A.T + 10, b_ub=np.ones(8)).fun - 10
    assert result.converged
    assert_allclose([(result.x @ A).max(), (A @ result.y).min()], value, atol=1e-6)


def test_a_linear_program(comm, rng):
    A, c = rng.normal(size=(4, 9)), rng.uniform(size=9)
    b = A @ rng.uniform(size=9)
    result = solve(program(own(comm, rng, A), b, c), comm=comm)
    assert result.converged
    assert_allclose(result.x, linprog(c, A_eq=A, b_eq=b).x, atol=1e-6)


@pytest.mark.parametrize(
    ("A", "b", "c", "cause"),
    [
        ([[1, 1, 1], [1, -1, 0]], [-1, 0], [1, 2, 3], "they are infeasible"),
        ([[1, -1, 0], [0, 0, 1]], [1, 1], [-1, -1, 1], "the problem is unbounded"),
    ],
)
def test_a_program_without_an_answer(comm, rng, A, b, c, cause):
    result = solve(program(own(comm, rng, np.array(A, float)), np.array(b), np.array(c)), comm=comm)
    assert result.stop_reason == "diverged"
    assert cause in result.message


def test_more_equations_than_unknowns_are_called_infeasible(comm):
    rng = np.random.default_rng(1)
    A, b, points = rng.normal(size=(6, 3)), rng.normal(size=6), rng.normal(size=(comm.size, 3))
    result = solve(Problem(lambda x, y, _: (x - points[comm.rank] + y @ A, A @ x - b), 3, 6), comm=comm)
    assert result.stop_reason == "diverged"
    assert "they are infeasible" in result.message


@pytest.mark.parametrize("gap", [1, 0.05])
def test_contradicting_constraints_are_proven_infeasible(comm, rng, gap):
    A = rng.normal(size=(6, 15))[[0, 1, 2, 3, 4, 0]]
    b = A @ rng.random(15) + gap * np.eye(6)[-1]
    result = solve(Problem(lambda x, y, _: (1 + x + y @ A, A @ x - b), 15, 6, prox_x=Box(0)), comm=comm)
    assert result.stop_reason == "diverged"
    assert "they are infeasible" in result.message


def test_logistic_regression_on_separable_data_has_no_answer(comm, rng):
    A = rng.normal(size=(comm.size, 20, 4))
    rows = (A * np.sign(A @ rng.normal(size=4))[..., None])[comm.rank]
    result = solve(Problem(lambda x, y, _: (-expit(-rows @ x) @ rows, y), 4, 0), comm=comm)
    assert result.stop_reason == "diverged"
    assert "the best value is never reached" in result.message


def test_a_bound_far_out_on_a_tail_is_reached(comm):
    result = solve(Problem(lambda x, y, _: (np.exp(x), y), 3, 0, prox_x=Box(-100, 0)), comm=comm)
    assert result.converged
    assert_allclose(result.x, -100)


def test_a_run_without_a_tolerance_outlasts_the_underflow_of_its_curvature(comm):
    from mpi4py.MPI import COMM_SELF

    problem = Problem(lambda x, y, _: (x**3, y), 2, 0, x0=[1, 0.3], prox_x=Box(-10, 10))
    result = solve(problem, comm=COMM_SELF, tol=0, rounds=1500)
    assert result.stop_reason == "rounds"
    assert np.abs(result.x).max() < 1e-50


@pytest.mark.parametrize("method", ["cdpsvrg", "crdpsg"])
def test_a_gradient_whose_square_overflows(comm, rng, method):
    problem = Problem(
        lambda x, y, _: (1e160 * (x + y), 1e160 * (x - y)), 5, 5, x0=rng.normal(size=5), batches=3
    )
    assert solve(problem, method, comm=comm, rounds=300).stop_reason == "diverged"


@pytest.mark.parametrize("power", [3, 7])
def test_the_stated_error_holds_in_a_flat_bowl_around_zero(comm, rng, power):
    result = solve(Problem(lambda x, y, _: (x**power, y), 3, 0, x0=rng.normal(size=3)), comm=comm)
    assert result.converged
    assert np.abs(result.x).max() <= 10 * result.summary["error"]


@pytest.mark.parametrize(
    ("gradient", "cause"),
    [
        (lambda x, y, _: (y - 1, 1 - x), "Check the sign of grad_y"),
        (lambda x, y, _: (x + y, y - x + 1), "not concave in y"),
        (lambda x, y, _: (1 - x, -y), "not convex in x"),
    ],
)
def test_a_wrong_sign_is_named(comm, gradient, cause):
    result = solve(Problem(gradient, 2, 2), comm=comm)
    assert result.stop_reason in ("diverged", "stalled")
    assert cause in result.message


@pytest.mark.parametrize("start", [-40, 0, 200])
def test_an_exponential_overflows_without_blame(comm, rng, start):
    counts = np.array([3.0, 800.0, 5e4])
    mine = own(comm, rng, counts)
    with np.errstate(over="ignore"):
        result = solve(Problem(lambda x, y, _: np.exp(x) - mine, 3, 0, x0=start), comm=comm)
    assert result.converged, result.message
    error = np.linalg.norm(result.x - np.log(counts)) / np.linalg.norm(result.x)
    assert error <= min(10 * result.summary["error"], 1e-5)


def test_a_huber_loss_from_far_away(comm, rng):
    A, answer = rng.normal(size=(comm.size, 60, 10))[comm.rank], 1e4 * rng.normal(size=10)
    result = solve(Problem(lambda x, y, _: (A @ (x - answer)).clip(-1, 1) @ A, 10, 0), comm=comm, rounds=2000)
    assert result.converged
    assert_allclose(result.x, answer, rtol=1e-7)


@pytest.mark.parametrize("settings", [{}, {"steps": "plain"}, {"method": "gteg"}], ids=str)
def test_a_far_start_does_not_pass_for_convergence(comm, settings):
    problem = Problem(lambda x, y, _: (np.array([1, 0.05]) * (x - 1), -y), 2, 1, x0=1e12)
    result = solve(problem, comm=comm, tol=1e-8, rounds=5000, **settings)
    assert not result.converged or np.abs(result.x - 1).max() <= 10 * result.summary["error"] < 1e-3
    assert result.converged or settings


def test_a_double_well_gets_a_remark(comm):
    result = solve(Problem(lambda x, y, _: x**3 - x, 1, 0, x0=0.1), comm=comm)
    assert result.converged
    assert_allclose(abs(result.x), 1)
    assert "may be only local" in result.message


def test_single_precision(comm, rng):
    mine = own(comm, rng, np.arange(1.0, 6)).astype(np.float32)
    problem = Problem(
        lambda x, y, _: x.astype(np.float32) - mine, 5, 0, objective=lambda x, y: np.sum((x - mine) ** 2) / 2
    )
    check_gradient(problem)
    result = solve(problem, comm=comm)
    assert result.converged
    assert_allclose(result.x, np.arange(1, 6), rtol=1e-5)


def test_a_fixed_y_costs_no_bytes(comm):
    data = load_data("synthetic:200x40", comm=comm)
    fixed = RobustLogistic(data, lam=1, radius_y=0)
    absent = Problem(lambda x, y, _: x - 1, 40, 0)
    sent = [solve(problem, comm=comm, rounds=10, tol=0).summary["bytes"] for problem in (fixed, absent)]
    assert (
        sent[0]
        == sent[1]
        < solve(RobustLogistic(data, lam=1), comm=comm, rounds=10, tol=0).summary["bytes"] / 1.9
    )


def test_the_metric_saves_rounds_and_momentum_saves_gradients(comm, rng):
    problem, H, b = bowl(comm, rng, condition=500)
    variants = [{}, {"metric": "none"}, {"metric": "none", "momentum": "none"}]
    results = [solve(problem, "cdpsvrg", comm, tol=1e-7, **variant) for variant in variants]
    for result in results:
        assert result.converged
        assert_allclose(result.x, np.linalg.solve(H, b), atol=1e-3 * np.abs(result.x).max())
    assert 3 * results[0].rounds < results[1].rounds
    assert 3 * results[1].summary["gradients"] < results[2].summary["gradients"]  # That takes local steps.
    assert [result.summary["steps"]["metric_x"] for result in results] == ["full", "none", "none"]


@pytest.mark.parametrize("metric", ["diagonal", 4, "full"])
@pytest.mark.parametrize("prox", [Ball(20), Box(-3, 3), L1(0.3, within=Ball(20))], ids=["ball", "box", "l1"])
def test_no_metric_changes_the_answer_of_a_prox(comm, rng, backend, metric, prox):
    problem, H, b = bowl(comm, rng, 10, 100, prox_x=prox)
    answer = np.zeros(10)
    for _ in range(5000):
        answer = prox(answer - (H @ answer - b), 1.0)
    assert not np.allclose(H @ answer, b, atol=1e-3)
    result = solve(problem, comm=comm, metric=metric, tol=1e-8)
    assert result.converged
    assert_allclose(result.x, answer, atol=1e-4)
    assert_array_equal(np.isin(result.x, [-3, 0, 3]), np.isin(answer, [-3, 0, 3]))


def test_a_mild_problem_sends_no_metric(comm):
    result = solve(RobustLogistic(load_data("synthetic:400x60", comm=comm), lam=10), comm=comm)
    assert {result.summary["steps"][f"metric_{part}"] for part in "xy"} == {"none"}


def test_a_moderate_problem_gets_the_one_full_metric_that_it_needs(comm, rng):
    A = np.hstack([np.eye(6)[rng.integers(6, size=2000)] for _ in range(20)])
    b = np.sign(A @ rng.normal(size=120) + 3 * rng.normal(size=2000))
    data = local_data(A[comm.rank :: comm.size], b[comm.rank :: comm.size], comm=comm)
    problem = RobustLogistic(data, lam=0.02, radius_y=0)
    chosen, diagonal = (solve(problem, comm=comm, tol=1e-6, metric=kind) for kind in ("auto", "diagonal"))
    assert chosen.summary["steps"]["metric_x"] == "full"
    assert chosen.rounds < diagonal.rounds
    assert chosen.summary["gradients"] < min(64 * len(A), diagonal.summary["gradients"])


def test_unscaled_logistic_regression_and_its_reference(comm, rng):
    A = rng.normal(size=(comm.size * 50, 6)) * [1, 1, 10, 100, 1e3, 0.1] + [0, 3, 0, 200, 0, 0]
    b = np.sign(A[:, 0] + rng.normal(size=len(A)))
    scale = np.abs(A).max(axis=0)
    best = minimize(
        lambda u: np.logaddexp(0, -b * (A @ (u / scale))).mean() + 5e-4 * np.sum((u / scale) ** 2),
        np.zeros(6),
        tol=1e-12,
    )
    data = local_data(A[comm.rank :: comm.size], b[comm.rank :: comm.size], comm=comm)
    result = solve(RobustLogistic(data, lam=1e-3, radius_y=0), comm=comm, reference="solve")
    assert result.converged
    assert result.rounds < 300
    assert_allclose([result.x, result.reference[:6]], [best.x / scale] * 2, rtol=1e-3)


@pytest.mark.parametrize("family", [2, 3, 9])
def test_watching_a_run_does_not_change_it(comm, common_path, family):
    problem, answer = generated.constructed(generated.case(family), comm.rank, comm.size)
    first = solve(problem, comm=comm, tol=1e-5)
    same = {"tol": 0, "rounds": first.rounds}
    for variant in (
        {},
        {"monitor_every": 3},
        {"reference": answer},
        {"reference": "solve"},
        {"out": common_path / "run.h5", "checkpoint_every": 1e-3},
    ):
        assert_array_equal(solve(problem, comm=comm, **same, **variant).x, first.x)

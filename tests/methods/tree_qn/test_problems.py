"""`tree-qn` on real ranks, against answers from SciPy or a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from scipy.special import expit

import decsp_mpi
from decsp_mpi import Problem, QuadraticGame, RobustLogistic, load_data
from decsp_mpi.prox import L1, Ball, Box, Simplex
from tests.control.adaptive import generated
from tests.control.adaptive.test_textbook import bowl, own, program

pytestmark = pytest.mark.mpi


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def solve(comm):
    return lambda problem, **settings: decsp_mpi.solve(problem, "tree-qn", comm, **settings)


@pytest.mark.parametrize("seed", range(0, generated.CASES, 7))
def test_generated_problems(comm, seed):
    outcome = generated.solve_case(generated.case(seed), comm, method="tree-qn", rounds=3000)
    assert not generated.fault(*outcome)


def test_the_penalty_does_not_magnify_what_a_step_on_a_simplex_cannot_resolve(comm):
    """This game's unused strategies come to look steep, and a simplex takes one step for all."""
    _, error, _ = generated.solve_case(generated.case(105), comm, method="tree-qn", rounds=250, tol=0)
    assert error < 1e-6


def test_a_matrix_game(solve, comm, rng, backend):
    A = rng.normal(size=(6, 8))
    mine = own(comm, rng, A)
    result = solve(Problem(lambda x, y, _: (mine @ y, x @ mine), 6, 8, prox_x=Simplex(), prox_y=Simplex()))
    value = 1 / -linprog(-np.ones(6), A_ub=A.T + 10, b_ub=np.ones(8)).fun - 10
    assert result.converged and result.rounds < 300
    assert_allclose([(result.x @ A).max(), (A @ result.y).min()], value, atol=1e-8)


def test_a_program_with_uneven_rows_and_columns(solve, comm, rng):
    A, c = rng.normal(size=(4, 9)), rng.uniform(size=9)
    b, rows, columns = A @ rng.uniform(size=9), *(10 ** rng.uniform(-3, 3, n) for n in A.shape)
    result = solve(program(rows[:, None] * own(comm, rng, A) * columns, rows * b, c * columns))
    assert result.converged and result.rounds < 500
    assert_allclose(result.x * columns, linprog(c, A_eq=A, b_eq=b).x, atol=1e-6)


@pytest.mark.parametrize(
    "prox",
    [Ball(20), Box(-3, 3), L1(0.3, within=Ball(20)), lambda v, _: v.clip(-3, 3)],
    ids=["ball", "box", "l1", "a function"],
)
def test_any_prox_holds_exactly(solve, comm, rng, prox):
    problem, H, b = bowl(comm, rng, 10, 100, prox_x=prox)
    answer = np.zeros(10)
    for _ in range(5000):
        answer = prox(answer - (H @ answer - b), 1.0)
    result = solve(problem)
    assert result.converged
    assert_allclose(result.x, answer, atol=1e-6)
    assert_array_equal(np.isin(result.x, [-3, 0, 3]), np.isin(answer, [-3, 0, 3]))


def test_dicts_and_matrices(solve, comm, rng):
    target = rng.normal(size=(3, 2))
    mine = own(comm, rng, target)

    def gradient(x, y, _):
        return {"W": x["W"] - mine + y, "p": x["p"] - [2, 0]}, x["W"] - y

    result = solve(Problem(gradient, {"W": (3, 2), "p": 2}, (3, 2), prox_x={"p": Simplex()}))
    assert result.converged
    assert_allclose([result.x["W"], result.y], [target / 2] * 2, atol=1e-8)
    assert_allclose(result.x["p"], [1, 0], atol=1e-8)


@pytest.mark.parametrize("kind", [RobustLogistic, decsp_mpi.AucMaximization])
def test_a_built_in_problem_has_the_answer_of_the_papers_method_in_fewer_bytes(solve, comm, kind):
    problem = kind(load_data("synthetic:400x30", comm=comm), lam=0.01)
    ours, theirs = solve(problem, tol=1e-8), decsp_mpi.solve(problem, "cdpsvrg", comm, tol=1e-8)
    assert ours.converged and ours.summary["total_bytes"] < theirs.summary["total_bytes"] / 2
    assert_allclose(ours.z, theirs.z, atol=1e-5)


def test_a_condition_number_of_1e11_that_no_scaling_mends(solve, comm, rng):
    A, b = np.vander(rng.random(80), 9), rng.normal(size=80)
    rows, targets = A[comm.rank :: comm.size], b[comm.rank :: comm.size]
    result = solve(Problem(lambda x, y, _: (rows @ x - targets) @ rows, 9, 0), rounds=1000)
    assert result.converged
    assert_allclose(result.x, np.linalg.lstsq(A, b, rcond=None)[0], rtol=1e-5)


def test_single_precision(solve, comm, rng):
    H = np.diag(np.arange(1, 6, dtype=np.float32)) + np.float32(0.5)
    mine = own(comm, rng, H @ np.arange(1.0, 6)).astype(np.float32)
    result = solve(Problem(lambda x, y, _: H @ x.astype(np.float32) - mine, 5, 0))
    assert result.converged
    assert_allclose(result.x, np.arange(1, 6), rtol=1e-4)


@pytest.mark.parametrize("start", [-40, 0, 200])
def test_an_exponential_that_overflows_on_the_way(solve, comm, rng, start):
    counts = np.array([3.0, 800.0, 5e4])
    mine = own(comm, rng, counts)
    with np.errstate(over="ignore"):
        result = solve(Problem(lambda x, y, _: np.exp(x) - mine, 3, 0, x0=start))
    assert result.converged, result.message
    assert_allclose(result.x, np.log(counts), rtol=1e-6)


@pytest.mark.parametrize("start", [0, 1])
def test_an_answer_of_zero(solve, comm, rng, start):
    mine = own(comm, rng, np.zeros(4))
    result = solve(Problem(lambda x, y, _: ([1, 2, 3, 4] * x + y - mine, x - y), 4, 4, x0=start))
    assert result.converged and result.rounds < 100
    assert_allclose(result.z, 0, atol=1e-8)


@pytest.mark.parametrize("power", [3, 7])
def test_the_stated_error_holds_in_a_flat_bowl(solve, rng, power):
    result = solve(Problem(lambda x, y, _: (x**power, y), 3, 0, x0=rng.normal(size=3)))
    assert result.converged, result.message
    assert np.abs(result.x).max() <= 10 * result.summary["error"]


def test_a_far_start_does_not_pass_for_convergence(solve):
    result = solve(Problem(lambda x, y, _: ([1, 0.05] * (x - 1), -y), 2, 1, x0=1e12), tol=1e-8)
    assert result.converged
    assert_allclose(result.x, 1, atol=1e-6)


def test_a_tolerance_below_rounding_is_not_called_met(solve, comm):
    game = QuadraticGame(comm.rank, comm.size, dim_x=5, dim_y=3)
    result = solve(game, tol=1e-25)
    assert result.stop_reason == "stalled" and "rounding" in result.message
    assert_allclose(result.z, game.solution, atol=1e-12)


def test_without_a_tolerance_the_answer_stays(solve, comm):
    game = QuadraticGame(comm.rank, comm.size, dim_x=5, dim_y=3)
    result = solve(game, tol=0, rounds=600)
    assert (result.stop_reason, result.rounds) == ("rounds", 600)
    assert_allclose(result.z, game.solution, atol=1e-12)


@pytest.mark.parametrize(
    ("A", "b", "c", "cause"),
    [
        ([[1, 1, 1], [1, -1, 0]], [-1, 0], [1, 2, 3], "they are infeasible"),
        ([[1, -1, 0], [0, 0, 1]], [1, 1], [-1, -1, 1], "the problem is unbounded"),
    ],
)
def test_a_program_without_an_answer(solve, comm, rng, A, b, c, cause):
    result = solve(program(own(comm, rng, np.array(A, float)), np.array(b), np.array(c)))
    assert result.stop_reason == "diverged"
    assert cause in result.message


def test_separable_data_have_no_answer(solve, comm, rng):
    A = rng.normal(size=(comm.size, 20, 4))
    rows = (A * np.sign(A @ rng.normal(size=4))[..., None])[comm.rank]
    result = solve(Problem(lambda x, y, _: (-expit(-rows @ x) @ rows, y), 4, 0))
    assert result.stop_reason == "diverged"
    assert "the best value is never reached" in result.message


@pytest.mark.parametrize(
    ("gradient", "cause"),
    [
        (lambda x, y, _: (y - 1, 1 - x), "Check the sign of grad_y"),
        (lambda x, y, _: (x + y, y - x + 1), "not concave in y"),
        (lambda x, y, _: (1 - x, -y), "not convex in x"),
    ],
)
def test_a_wrong_sign_is_named(solve, gradient, cause):
    result = solve(Problem(gradient, 2, 2))
    assert result.stop_reason in ("diverged", "stalled")
    assert cause in result.message

"""The update of the multipliers, and the solver that it completes, against closed forms and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from decsp_mpi import Problem
from decsp_mpi.curvature.jacobian import DOUBLE
from decsp_mpi.methods.tree_qn.multipliers import ProximalTerm
from decsp_mpi.methods.tree_qn.solver import Solver
from decsp_mpi.prox import Box
from tests.methods.tree_qn.serial import iterates, solver_for, spectrum_matrix


def quadratic(bend_x, bend_y, sizes):
    """The problem, and its saddle point."""
    rng, (n, m) = np.random.default_rng(2), sizes
    P, Q = bend_x * spectrum_matrix(rng, n, 100), bend_y * spectrum_matrix(rng, m, 100)
    K, b, c = rng.normal(size=(m, n)), rng.normal(size=m), rng.normal(size=n)
    answer = np.linalg.solve(np.block([[P, K.T], [K, -Q]]), np.append(c, b))
    return Problem(lambda x, y, _: (P @ x + y @ K - c, K @ x - Q @ y - b), n, m), answer


@pytest.mark.parametrize(("move", "rounds", "factor"), [(0.5, 10, 3), (0.2, 10, 1), (0.5, 51, 1)])
def test_the_penalty_grows_only_if_the_multipliers_are_slow_and_the_subproblem_cheap(move, rounds, factor):
    term = ProximalTerm(np.zeros(1), np.full(1, 4.0))
    assert term.update(np.ones(1), rounds, 0.0) == 1
    assert term.update(np.array([1 + move]), rounds, 0.0) == factor
    assert_allclose(term.gradient(np.array([2 + move])), 4 / factor)


def test_a_large_penalty_asks_for_a_finer_subproblem():
    mild, large = (ProximalTerm(np.zeros(1), np.ones(1), sigma) for sigma in (10, 1e3))
    assert mild.is_due(np.ones(1), 0.005) and not large.is_due(np.ones(1), 0.005)


def test_the_centre_moves_once_little_is_left_to_gain_beside_its_move():
    term = ProximalTerm(np.zeros(1), np.full(1, 4.0))
    assert [term.is_due(np.full(1, 5.0), gain) for gain in (0.9, 1.1)] == [True, False]


@pytest.mark.parametrize(
    ("bends", "sizes", "rounds"),
    [((1, 0), (12, 4), 150), ((0, 1), (4, 12), 100), ((0, 0), (6, 6), 150), ((1, 1), (8, 6), 500)],
    ids=["a Lagrangian", "one with its sides swapped", "bilinear", "curved on both sides"],
)
def test_a_quadratic(bends, sizes, rounds):
    problem, answer = quadratic(*bends, sizes)
    solver = solver_for(problem)
    assert_allclose(iterates(problem, solver, rounds)[-1], answer, atol=1e-7)
    assert solver.outer_block.name == ("y" if bends == (0, 1) else "x")


def test_a_linear_program_and_its_prices(backend):
    rng = np.random.default_rng(3)
    A, c = rng.normal(size=(4, 9)), rng.uniform(size=9)
    b = A @ rng.uniform(size=9)
    problem = Problem(lambda x, y, _: (c + y @ A, A @ x - b), 9, 4, prox_x=Box(0))
    best = linprog(c, A_eq=A, b_eq=b)
    found = iterates(problem, solver_for(problem), 200)[-1]
    assert_allclose(found, np.append(best.x, -best.eqlin.marginals), atol=1e-8)


def test_a_solver_goes_on_from_its_state_at_any_round():
    problem, _ = quadratic(1, 1, (5, 3))
    whole, solver = iterates(problem, solver_for(problem), 120), solver_for(problem)
    for _ in range(110):
        iterates(problem, solver, 1)
        solver = Solver.restored(problem.variable_blocks(), solver.state(), DOUBLE)
    assert_array_equal(iterates(problem, solver, 10)[-1], whole[-1])


def test_rounding_cuts_a_raised_penalty_and_no_other():
    term = ProximalTerm(np.zeros(1), np.ones(1), sigma=10.0, last_residual=0.0)
    assert [term.update(np.zeros(1), 1, 1e-30) for _ in range(3)] == [0.2, 0.5, 1]

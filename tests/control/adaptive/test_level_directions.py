"""Problems whose answers form a line, because a constraint is redundant or features are collinear."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from decsp_mpi import Problem, solve
from decsp_mpi.prox import Box

pytestmark = pytest.mark.mpi


def least_squares(comm, A, b):
    rows, targets = A[comm.rank :: comm.size], b[comm.rank :: comm.size]
    return Problem(lambda x, y, _: ((rows @ x - targets) @ rows, y), A.shape[1], 0)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_transportation_problem(comm, seed):
    """Supplies and demands have the same sum, so one constraint follows from the others."""
    rng = np.random.default_rng(seed)
    costs = rng.random((comm.size, 30))
    A = np.vstack([np.kron(np.eye(5), np.ones(6)), np.kron(np.ones(5), np.eye(6))])
    b = np.concatenate([rng.dirichlet(np.ones(5)), rng.dirichlet(np.ones(6))])
    problem = Problem(lambda x, y, _: (costs[comm.rank] + y @ A, A @ x - b), 30, 11, prox_x=Box(0))
    result = solve(problem, comm=comm, rounds=10_000)
    assert result.converged
    assert_allclose(result.x, linprog(costs.mean(axis=0), A_eq=A, b_eq=b).x, atol=1e-7)
    assert np.abs(result.y).max() < 10


def test_least_squares_on_one_hot_features(comm):
    rng = np.random.default_rng(0)
    A, b = np.hstack([np.eye(4)[rng.integers(4, size=200)] for _ in range(5)]), rng.normal(size=200)
    shortest = np.linalg.lstsq(A, b, rcond=1e-10)[0]
    result = solve(least_squares(comm, A, b), comm=comm)
    assert result.converged
    assert_allclose(A @ result.x, A @ shortest, atol=1e-8)
    assert np.linalg.norm(result.x) < 3 * np.linalg.norm(shortest)


def test_a_projection_with_redundant_constraints(comm):
    rng = np.random.default_rng(0)
    A, points = rng.normal(size=(7, 4)) @ rng.normal(size=(4, 12)), rng.normal(size=(comm.size, 12))
    b, mean = A @ rng.normal(size=12), points.mean(axis=0)
    result = solve(Problem(lambda x, y, _: (x - points[comm.rank] + y @ A, A @ x - b), 12, 7), comm=comm)
    assert result.converged
    assert_allclose(result.x, mean - np.linalg.pinv(A, 1e-10) @ (A @ mean - b), atol=1e-8)


def test_a_direction_that_is_only_flat_is_still_stretched(comm):
    """The Hessian's condition number is about 1e11, and no scaling of the columns helps."""
    rng = np.random.default_rng(0)
    A, b = np.vander(rng.random(80), 9), rng.normal(size=80)
    result, answer = (
        solve(least_squares(comm, A, b), comm=comm, rounds=2000),
        np.linalg.lstsq(A, b, rcond=None)[0],
    )
    assert result.converged
    assert np.linalg.norm(result.x - answer) <= 10 * result.summary["error"] * np.linalg.norm(answer)

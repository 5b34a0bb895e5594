"""Answers against scikit-learn, linear algebra and dsp-cvxpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from decsp_mpi import (
    AucMaximization,
    Problem,
    QuadraticGame,
    RobustLogistic,
    check_gradient,
    local_data,
    solve,
)
from decsp_mpi.prox import L1, Ball, Box
from tests.methods.gossip import serial

pytestmark = pytest.mark.mpi

A, LABELS = serial.rows(count=400, width=12)


def shard(comm, **options):
    return local_data(*serial.shards(A, LABELS, comm.size)[comm.rank], comm=comm, **options)


@pytest.mark.parametrize("l1", [0.0, 0.02])
def test_logistic_regression(comm, l1):
    from sklearn.linear_model import LogisticRegression

    lam = 0.01
    result = solve(RobustLogistic(shard(comm), lam=lam, l1=l1, radius_y=0), comm=comm)
    model = LogisticRegression(
        C=1 / (len(A) * (lam + l1)),
        l1_ratio=l1 / (lam + l1),
        fit_intercept=False,
        solver="saga",
        tol=1e-13,
        max_iter=10**5,
    )
    weights = model.fit(A, LABELS).coef_[0]
    assert_allclose(result.x, weights, atol=1e-7)
    assert_array_equal(result.x == 0, weights == 0)
    assert (weights == 0).any() == (l1 > 0)
    assert result.summary["accuracy"] == pytest.approx(model.score(A, LABELS))
    loss = np.logaddexp(0, -LABELS * (A @ weights)).mean()
    assert result.summary["objective"] == pytest.approx(
        loss + lam / 2 * weights @ weights + l1 * abs(weights).sum()
    )


def test_auc(comm, backend):
    """Eliminating u, v and y leaves ridge regression on the differences of positive and negative rows."""
    lam, q = 0.05, np.mean(LABELS > 0)
    positives, negatives = A[LABELS > 0], A[LABELS < 0]
    differences = (positives[:, None] - negatives).reshape(-1, A.shape[1])
    second_moment = differences.T @ differences / len(differences)
    w = np.linalg.solve(
        second_moment + lam / (2 * q * (1 - q)) * np.eye(A.shape[1]), differences.mean(axis=0)
    )
    u, v = (positives @ w).mean(), (negatives @ w).mean()

    result = solve(AucMaximization(shard(comm), lam=lam, batches=4), comm=comm)
    assert_allclose(np.append(result.x, result.y), [*w, u, v, v - u], atol=1e-8)


def test_quadratic_game(comm):
    game = QuadraticGame(
        comm.rank, comm.size, dim_x=7, dim_y=4, condition=30, coupling=4, scale=20, batches=3
    )

    def mean_gradient(z):
        own = np.mean([np.concatenate(game.gradient(*game.split(z), batch)) for batch in range(3)], axis=0)
        return comm.allreduce(own) / comm.size

    offset = mean_gradient(np.zeros(11))
    hessian = np.array([mean_gradient(unit) - offset for unit in np.eye(11)])
    answer = np.linalg.solve(hessian, -offset)
    result = solve(game, comm=comm, reference="solve")
    for found in (np.append(result.x, result.y), result.reference, game.solution):
        assert_allclose(found, answer, atol=1e-7)


@pytest.mark.filterwarnings("ignore")
def test_a_constrained_problem_with_an_l1_term(comm):
    cp, dsp = pytest.importorskip("cvxpy"), pytest.importorskip("dsp")
    rng = np.random.default_rng(3)
    B, a, c = rng.normal(size=(comm.size, 6, 4)), 2 * rng.normal(size=(comm.size, 6)), rng.normal(size=4)
    mine, own = B[comm.rank], a[comm.rank]
    proxes = {"prox_x": L1(0.4, within=Box(-0.5, 0.5)), "prox_y": Ball(0.3)}
    result = solve(
        Problem(lambda x, y, _: (x - own + mine @ y, mine.T @ x - y + c), 6, 4, **proxes), comm=comm
    )

    x, y = cp.Variable(6), cp.Variable(4)
    convex = cp.sum_squares(x - a.mean(axis=0)) / 2 + 0.4 * cp.norm1(x)
    objective = dsp.MinimizeMaximize(
        convex + dsp.inner(x, B.mean(axis=0) @ y) + c @ y - cp.sum_squares(y) / 2
    )
    dsp.SaddlePointProblem(objective, [x >= -0.5, x <= 0.5, cp.norm(y) <= 0.3]).solve()
    assert_allclose(np.append(result.x, result.y), np.append(x.value, y.value), atol=2e-4)
    assert (result.x == 0).any() and (abs(result.x) == 0.5).any()
    assert np.linalg.norm(result.y) == pytest.approx(0.3)


@pytest.mark.parametrize("rule", ["theory", "paper"])
@pytest.mark.parametrize("make", [RobustLogistic, AucMaximization])
def test_lipschitz_constants_hold_and_gradients_match_objectives(comm, backend, make, rule):
    problem = make(shard(comm), lam=2.0, radius_x=0.5, batches=3)
    check_gradient(problem)
    constants, rng = problem.constants_under(rule), np.random.default_rng(0)
    for _ in range(30):
        x, x2 = (problem.prox_x(rng.normal(size=problem.dim_x)) for _ in range(2))
        y, y2 = (problem.prox_y(rng.normal(size=problem.dim_y)) for _ in range(2))
        here, by_x, by_y = (problem.gradient(*point, 1) for point in ((x, y), (x2, y), (x, y2)))
        slopes = [
            np.linalg.norm(moved[i] - here[i]) / np.linalg.norm(move)
            for moved, move in ((by_x, x2 - x), (by_y, y2 - y))
            for i in (0, 1)
        ]
        assert (
            np.array(slopes) <= np.array([constants.Lxx, constants.Lyx, constants.Lxy, constants.Lyy]) + 1e-12
        ).all()

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import InputError, check_prox
from decsp_mpi.prox import L1, Ball, Box, ElasticNet, Simplex

cp = pytest.importorskip("cvxpy")

LOWER = np.linspace(-1, 0.2, 6)
CASES = {
    "ball": (Ball(1.5), 0, 0, lambda u: [cp.norm(u) <= 1.5]),
    "box": (Box(LOWER, 0.5), 0, 0, lambda u: [u >= LOWER, u <= 0.5]),
    "half-space": (Box(lower=0), 0, 0, lambda u: [u >= 0]),
    "simplex": (Simplex(2), 0, 0, lambda u: [u >= 0, cp.sum(u) == 2]),
    "l1": (L1(0.7), 0.7, 0, lambda u: []),
    "elastic net": (ElasticNet(0.7, 2), 0.7, 2, lambda u: []),
    "l1 in a ball": (L1(0.7, Ball(0.5)), 0.7, 0, lambda u: [cp.norm(u) <= 0.5]),
    "elastic net in a box": (ElasticNet(0.7, 1, Box(LOWER, 0.5)), 0.7, 1, lambda u: [u >= LOWER, u <= 0.5]),
}


@pytest.mark.parametrize(("prox", "l1", "l2", "constraints"), CASES.values(), ids=CASES)
def test_against_a_convex_solver(backend, prox, l1, l2, constraints):
    v, u = 2 * np.random.default_rng(1).normal(size=6), cp.Variable(6)
    penalty = l1 * cp.norm1(u) + l2 / 2 * cp.sum_squares(u)
    cp.Problem(cp.Minimize(0.8 * penalty + cp.sum_squares(u - v) / 2), constraints(u)).solve(
        solver="CLARABEL"
    )
    assert_allclose(prox(v, 0.8), u.value, atol=1e-4)
    check_prox(prox, 6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Ball(-1),
        lambda: Box(1, 0),
        lambda: L1(-1),
        lambda: Simplex(0),
        lambda: Box([0, 0], 1)([1.0] * 3),
    ],
)
def test_bad_parameters(make):
    with pytest.raises(InputError):
        make()

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import InputError, check_prox
from decsp_mpi.prox import L1, Ball, Box, ElasticNet, Entropy, Simplex

cp = pytest.importorskip("cvxpy")

LOWER = np.linspace(-1, 0.2, 6)
CASES = {
    "ball": (Ball(1.5), 0, 0, lambda u: [cp.norm(u) <= 1.5]),
    "box": (Box(LOWER, 0.5), 0, 0, lambda u: [u >= LOWER, u <= 0.5]),
    "half-space": (Box(lower=0), 0, 0, lambda u: [u >= 0]),
    "simplex": (Simplex(2), 0, 0, lambda u: [u >= 0, cp.sum(u) == 2]),
    "capped simplex": (Simplex(2, cap=0.6), 0, 0, lambda u: [u >= 0, u <= 0.6, cp.sum(u) == 2]),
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


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("kind", ["plain", "capped", "entropy"])
def test_a_simplex_for_each_row_or_column(kind, axis):
    rng, u = np.random.default_rng(2), cp.Variable((3, 4), nonneg=True)
    v, totals = 2 * rng.normal(size=u.shape), rng.uniform(0.5, 1.5, u.shape[axis + 1])
    caps = rng.uniform(0.55, 0.9, u.shape) if kind == "capped" else np.inf
    prox = Entropy(0.7, totals, axis) if kind == "entropy" else Simplex(totals, caps, axis)
    penalty = -0.7 * cp.sum(cp.entr(u)) if kind == "entropy" else 0
    constraints = [cp.sum(u, axis=axis % 2) == totals, u <= np.minimum(caps, 9)]
    cp.Problem(cp.Minimize(0.8 * penalty + cp.sum_squares(u - v) / 2), constraints).solve(solver="CLARABEL")
    assert_allclose(prox(v, 0.8), u.value, atol=1e-4)
    check_prox(prox, u.shape)


@pytest.mark.parametrize("step", [1e-300, 1e-12, 1.0, 1e12])
@pytest.mark.parametrize("prox", [Simplex(cap=0.4), Entropy(1)], ids=["capped", "entropy"])
def test_the_total_holds_beside_huge_entries(prox, step):
    u = prox([1e20, 1e20, 0.3, 0.2, -1e20], step)
    assert u.sum() == pytest.approx(1, rel=1e-14) and u[0] == u[1] >= u[2] >= u[3] >= u[4] == 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: Ball(-1),
        lambda: Box(1, 0),
        lambda: L1(-1),
        lambda: Simplex(0),
        lambda: Simplex(cap=-1),
        lambda: Simplex(cap="a"),
        lambda: Simplex(cap=0.3)([1.0] * 3),
        lambda: Simplex(axis=1)([1.0] * 3),
        lambda: Simplex([1, 2, 3], axis=1)(np.ones((2, 3))),
        lambda: check_prox(Simplex(axis=0), {"a": 3}),
        lambda: Entropy(-1),
        lambda: Box([0, 0], 1)([1.0] * 3),
    ],
)
def test_bad_parameters(make):
    with pytest.raises(InputError):
        make()

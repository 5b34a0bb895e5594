"""The quasi-Newton model against dense BFGS matrices, and the descent that it drives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from decsp_mpi.methods.tree_qn import parameters as limits
from decsp_mpi.methods.tree_qn.descent import Descent
from decsp_mpi.methods.tree_qn.model import Model, pairs_for
from decsp_mpi.prox import L1, Ball, Box, Simplex
from tests.methods.tree_qn.serial import block_of, spectrum_matrix

pytestmark = pytest.mark.usefixtures("backend")
SIZE = 21


def taught(prox=None, pairs=8):
    """A model of a quadratic, the matrix that BFGS makes of the same pairs, and a gradient."""
    rng, model = np.random.default_rng(0), Model(block_of(SIZE, prox), np.ones(SIZE))
    H, moves = spectrum_matrix(rng, SIZE, 30), rng.normal(size=(pairs, SIZE))
    for s in moves:
        model.learn(s, H @ s, 2 * H @ s, 0.0)
    B = np.diag(model.diagonal)
    for s in moves[-pairs_for(SIZE) :]:
        B += np.outer(H @ s, H @ s) / (s @ H @ s) - np.outer(B @ s, B @ s) / (s @ B @ s)
    return model, B, rng.normal(size=SIZE)


def descended(descent, gradient, rounds):
    """The trial points."""
    trials = []
    for _ in range(rounds):
        trials.append(descent.trial)
        if descent.accepts(gradient(descent.trial), 0.0):
            descent.propose()
    return trials


@pytest.mark.parametrize("pairs", [0, 1, 8, 130])
def test_a_free_step_is_newtons_for_the_last_pairs(pairs):
    model, B, g = taught(pairs=pairs)
    step = model.step(np.ones(SIZE), g)
    assert_allclose(B @ step.move, -g, atol=1e-9)
    assert step.gain == pytest.approx(g @ np.linalg.solve(B, g))


@pytest.mark.parametrize(
    "prox",
    [Box(-1, 2), Ball(3), L1(0.7), L1(0.3, within=Ball(2)), Simplex(), lambda v, _: v.clip(0)],
    ids=["box", "ball", "l1", "l1 in a ball", "simplex", "a function"],
)
def test_a_step_with_a_prox_is_the_least_point_of_the_model(prox, monkeypatch):
    monkeypatch.setattr(limits, "SUBPROBLEM_TOLERANCE", 1e-9)
    model, B, g = taught(prox)
    x = best = prox(np.full(SIZE, 0.1), 1e-300)
    length = 1 / np.linalg.norm(B, 2)
    for _ in range(2000):
        best = prox(best - length * (g + B @ (best - x)), length)
    step = model.step(x, g)
    assert_allclose(step.target, best, atol=1e-6)
    assert_allclose(step.image, B @ step.move, atol=1e-9)


def test_where_the_function_is_flat_each_step_is_ten_times_the_last():
    trials = descended(Descent(block_of(1), np.zeros(1), np.ones(1)), lambda x: -np.ones(1), 5)
    assert_allclose(np.diff(np.ravel(trials)), [1, 10, 100, 1000])


def test_a_change_within_the_noise_teaches_nothing():
    model, _, g = taught()
    before = model.step(g, g)
    model.learn(before.move, before.image + 1e-3, before.image, noise=1.0)
    assert_array_equal(model.step(g, g).move, before.move)


def test_a_multiple_of_the_function_has_shorter_steps():
    model, B, g = taught()
    model.multiply(3.0)
    assert_allclose(3 * B @ model.step(g, g).move, -g, atol=1e-9)


def test_the_pairs_follow_a_change_of_the_proximal_term():
    model, s = Model(block_of(2), np.full(2, 3.0)), np.array([1.0, 2.0])
    model.learn(s, [3, 9] * s, 3 * s, 0.0)
    model.replace_term(np.full(2, 2.0), np.full(2, 0.5))
    assert_allclose(model.step(np.zeros(2), -([1.5, 7.5] * s)).move, s)


def test_the_pairs_take_memory_linear_in_the_size_and_fall_to_a_few():
    assert [pairs_for(size) for size in (1, 10**3, 10**5, 10**8)] == [100, 100, 10, 5]


def test_a_small_overshoot_turns_the_step_and_does_not_only_shorten_it():
    curvatures = np.array([1.0, 5.0])
    start, first, second = descended(Descent(block_of(2), np.ones(2), np.ones(2)), curvatures.__mul__, 3)
    assert abs(np.linalg.det([first - start, second - start])) > 0.1


def test_it_needs_fewer_gradients_than_scipy():
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(200, SIZE)) @ spectrum_matrix(rng, SIZE, 30), rng.normal(size=200)

    def loss(x):
        return np.logaddexp(A @ x - b, b - A @ x).sum(), np.tanh(A @ x - b) @ A

    theirs = minimize(loss, np.zeros(SIZE), jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 1e-6})
    descent = Descent(block_of(SIZE), np.zeros(SIZE), np.ones(SIZE))
    descended(descent, lambda x: loss(x)[1], theirs.nfev * 2 // 3)
    assert np.abs(loss(descent.point)[1]).max() < 1e-6
    assert_allclose(descent.point, theirs.x, atol=1e-4)

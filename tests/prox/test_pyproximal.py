"""PyProximal's operators as they are, against closed forms and serial proximal gradient steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import Problem, solve

pyproximal = pytest.importorskip("pyproximal")
pytestmark = pytest.mark.mpi

TARGET, CURVATURE = 2 * np.random.default_rng(0).normal(size=12), np.linspace(1, 5, 12)
OPERATORS = {
    "l1": lambda: pyproximal.L1(0.5),
    "groups": lambda: pyproximal.L21(3, 0.5),
    "nuclear norm": lambda: pyproximal.Nuclear((3, 4), 0.8),
    "box": lambda: pyproximal.Box(np.linspace(-1, 0, 12), 1),
    "ball": lambda: pyproximal.EuclideanBall(0, 1),
    "simplex, by bisection": lambda: pyproximal.Simplex(12, 1),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("shape", [(12,), (3, 4)])
def test_answer_and_objective(comm, name, shape):
    operator, expected = OPERATORS[name](), np.zeros(12)
    for _ in range(200):
        expected = operator.prox(expected - CURVATURE * (expected - TARGET) / 5, 1 / 5)

    def gradient(x, y, batch):
        return (CURVATURE * (x.ravel() - TARGET) + comm.rank - (comm.size - 1) / 2).reshape(shape)

    problem = Problem(gradient, shape, 0, prox_x=operator, objective=lambda x, y: 0.0)
    result = solve(problem, comm=comm, rounds=1000, tol=1e-7 if "bisection" in name else 1e-10)
    assert result.converged, result.message
    assert_allclose(result.x.ravel(), expected, atol=1e-6)
    penalty = operator(expected) if name in ("l1", "groups", "nuclear norm") else 0
    assert result.summary["objective"] == pytest.approx(penalty, abs=1e-5)


def test_in_a_dict_and_on_y(comm):
    def gradient(x, y, batch):
        return {"w": x["w"] - TARGET, "b": x["b"] - 1}, TARGET - y

    proxes = {"prox_x": {"w": pyproximal.L1(0.5)}, "prox_y": pyproximal.Box(0, 1)}
    result = solve(Problem(gradient, {"w": 12, "b": 1}, 12, **proxes), comm=comm)
    assert_allclose(result.z, [1, *TARGET - TARGET.clip(-0.5, 0.5), *TARGET.clip(0, 1)], atol=1e-8)

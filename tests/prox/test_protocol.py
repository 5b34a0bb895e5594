"""A run treats an operator by what it offers, in whichever form the user has given it."""

from math import inf

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import InputError, Problem, check_prox, solve
from decsp_mpi.prox import L1, Ball, Box, Simplex
from decsp_mpi.prox.adapters import flat_operator
from decsp_mpi.variables import Shape

V = np.array([3.0, -1.0, 0.25, 2.0])
SHRUNK = np.sign(V) * np.maximum(np.abs(V) - 0.5, 0)


def shrink(v, step):
    return v - np.clip(v, -step, step)


class AtMostOne(Simplex):
    def __call__(self, v, step=1.0):
        return np.maximum(v, 0) if np.maximum(v, 0).sum() <= 1 else super().__call__(v, step)


class Renamed(Simplex):
    pass


class WithMethod:
    def prox(self, v, step):
        return shrink(v, step)


class CallGivesValue(WithMethod):
    def __call__(self, v, tolerance=0):
        return np.abs(v).sum()


class MethodOverSet(Ball):
    prox = WithMethod.prox


class CallUsesMethod:
    def prox(self, v, step):
        return shrink(v, 2 * step)

    def __call__(self, v, step=1.0):
        return self.prox(v, step / 2)


class Wrapper:
    def __init__(self):
        self.prox = L1(2)

    def __call__(self, v, t=1.0):
        return self.prox(v, t / 2)


def operator(prox, dim=4):
    return flat_operator(prox, Shape(dim), "prox_x")


@pytest.mark.parametrize(
    "prox",
    [shrink, WithMethod(), CallGivesValue(), MethodOverSet(9), CallUsesMethod(), Wrapper()],
    ids=lambda prox: type(prox).__name__,
)
@pytest.mark.parametrize("dim", [4, (2, 2)])
def test_each_form_gives_its_own_formula_and_claims_nothing(prox, dim):
    flat = operator(prox, dim)
    assert_allclose(flat(V.copy(), 0.5), SHRUNK)
    assert (flat.richest_metric, flat.describe(), flat.is_identity) == ("none", None, False)
    check_prox(lambda v, step: flat(v, step), 4)


@pytest.mark.parametrize("prox", [Simplex, WithMethod, 3, "l1", {"w": L1(1)}])
def test_what_is_no_prox_is_refused(prox):
    with pytest.raises(InputError, match="prox_x"):
        operator(prox)


@pytest.mark.parametrize(
    ("prox", "dim", "metric"),
    [
        (Box(-inf, inf), 4, "full"),
        (Box([-inf, 0, -inf, -inf]), 4, "diagonal"),
        ({"a": Ball(1)}, {"a": 4}, "full"),
        ({"a": Ball(1)}, {"a": 2, "b": 2}, "diagonal"),
        ({"a": Box()}, {"a": 2, "b": 2}, "full"),
        ({"a": Box(0), "b": shrink}, {"a": 2, "b": 2}, "none"),
    ],
)
def test_the_richest_metric(prox, dim, metric):
    assert operator(prox, dim).richest_metric == metric


def test_a_subclass_inherits_the_tangent_only_with_the_formula():
    assert_allclose(operator(Renamed()).tangent(V), V - V.mean())
    assert_allclose(operator(AtMostOne()).tangent(V), V)
    assert_allclose(operator({"a": Simplex()}, {"a": 2, "b": 2}).tangent(V), [2, -2, 0.25, 2])


def test_descriptions_are_those_in_released_checkpoints():
    by_key = operator({"a": L1(0.5, Ball(2)), "c": Box()}, {"a": 2, "b": 1, "c": 1})
    expected = "l1 0.5 and a ball of radius 2.0 on entries 0 to 1; a box from -inf to inf on entries 3 to 3"
    assert by_key.describe() == expected


def solved(comm, curvature, target, dim=4, **options):
    def gradient(x, y, batch):
        flat = Shape(dim).flat(x, "x")
        return Shape(dim).shaped(curvature @ (flat - target) + comm.rank - (comm.size - 1) / 2)

    result = solve(Problem(gradient, dim, 0, **options), comm=comm, rounds=4000)
    assert result.converged, result.message
    return result


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("plain", "dim", "dressed"),
    [
        (Simplex(), {"p": 4}, {"p": Simplex()}),
        (Simplex(), 4, Renamed()),
        (Ball(0.3), {"p": 4}, {"p": Ball(0.3)}),
        (None, 4, Box(-inf, inf)),
    ],
)
def test_the_same_set_gives_the_same_run(comm, plain, dim, dressed):
    problem = np.eye(4) + 1e4, np.array([0.1, 0.2, 0.3, 0.4])
    first, second = solved(comm, *problem, prox_x=plain), solved(comm, *problem, dim, prox_x=dressed)
    assert first.rounds == second.rounds < 500 and (first.z == second.z).all()


@pytest.mark.mpi
def test_a_subclass_with_another_set(comm):
    target = np.array([0.1, 0.2, 0.05, 0.15])
    assert_allclose(solved(comm, np.eye(4) + 100, target, prox_x=AtMostOne()).x, target, rtol=1e-6)


@pytest.mark.mpi
def test_a_ball_among_other_keys_is_solved_in_a_metric(comm):
    curvature, dim = np.diag([1, 30, 1e3, 1e5]), {"a": 2, "b": 2}
    result = solved(comm, curvature, V, dim, prox_x={"a": Ball(1)})
    a, pull = result.x["a"], (curvature @ (V - result.z))[:2]
    assert result.summary["steps"]["metric_x"] == "diagonal"
    assert_allclose([*a, *result.x["b"]], [*pull / np.linalg.norm(pull), *V[2:]], rtol=1e-6)


@pytest.mark.mpi
def test_a_checkpoint_without_words_for_its_prox_is_judged_by_its_values(comm, common_path):
    def run(prox, rounds):
        problem = Problem(lambda x, y, _: x - V, 4, 0, prox_x=prox)
        return solve(problem, comm=comm, rounds=rounds, tol=0, out=common_path / "run.h5", resume=True)

    run(lambda v, step: Simplex()(v), 5)
    with pytest.raises(InputError, match="differ"):
        run(Simplex(2), 10)
    assert run(Renamed(), 10).rounds == 10

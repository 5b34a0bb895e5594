"""The scale that the probes find, against the matrices that they cannot see."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import Problem
from tests.methods.tree_qn.serial import iterates, scaling_at, solver_for

RNG = np.random.default_rng(4)
K, B, C = RNG.normal(size=(6, 6)) + 3 * np.eye(6), *RNG.normal(size=(2, 6))
UNEVEN = np.geomspace(1e-3, 1e3, 6)


def spread(values):
    return values.max() / values.min()


def bowl(curvatures):
    return Problem(lambda x, y, _: curvatures * (x - 1), curvatures.size, 0)


def bilinear(rows=1.0, columns=1.0):
    def gradient(x, y, _):
        return columns * (rows * y @ K - C), rows * (K @ (columns * x) - B)

    return Problem(gradient, 6, 6)


def test_curvatures_that_are_nearly_even_are_left_to_the_pairs():
    assert spread(scaling_at(bowl(np.geomspace(1, 20, 6)), np.zeros(6)).diagonal()) == pytest.approx(1)


def test_uneven_curvatures_are_covered_and_brought_near_each_other():
    shares = UNEVEN**2 / scaling_at(bowl(UNEVEN**2), np.zeros(6)).diagonal()
    assert shares.max() == pytest.approx(1, rel=1e-3) and spread(shares) < 1000


@pytest.mark.parametrize(("rows", "columns"), [(UNEVEN, 1.0), (1.0, UNEVEN), (UNEVEN, UNEVEN[::-1])])
def test_the_coupling_is_equilibrated_and_the_solver_gains_by_it(rows, columns):
    problem = bilinear(rows, columns)
    x, y = np.split(np.sqrt(scaling_at(problem, np.zeros(12)).diagonal()), 2)
    scaled = (rows / y)[:, None] * K * (columns / x)
    assert max(spread(np.linalg.norm(scaled, axis=axis)) for axis in (0, 1)) < 5
    answer = np.append(np.linalg.solve(K, B) / columns, np.linalg.solve(K.T, C) / rows)
    assert_allclose(iterates(problem, solver_for(problem), 200)[-1], answer, rtol=1e-6)


def test_a_variable_that_nothing_depends_on_gets_a_typical_scale():
    diagonal = scaling_at(bowl(np.array([5.0, 0, 5])), np.zeros(3)).diagonal()
    assert_allclose(diagonal, 5, rtol=1e-4)


def test_only_a_large_change_of_the_scale_counts():
    first, near, far = (scaling_at(bowl(np.full(3, size)), np.zeros(3)) for size in (1.0, 5.0, 500.0))
    assert far.differs_from(first) and not near.differs_from(first)


def test_a_balance_that_the_penalty_has_reached_by_itself_is_no_change():
    old = scaling_at(Problem(lambda x, y, _: (x + y @ K, K @ x - B), 6, 6), np.zeros(12))
    new = replace(old, weights=old.weights / 100, coupled=old.coupled * 100)
    assert new.differs_from(old, new.penalty_against(old, most=1))
    assert not new.differs_from(old, new.penalty_against(old, most=1000))
    assert replace(new, outer_side=1, coupled=np.ones(2)).penalty_against(old, most=1000) == 1

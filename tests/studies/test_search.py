import math

import numpy as np
import pytest

from decsp_mpi.studies.search import FAILED, search
from decsp_mpi.studies.tuning import score
from tests.studies.made_up import falling


def rounds_of_descent(form, point, _):
    """Of gradient descent on curvatures from 1 to 30, in x, and from 2 to 3, in y. Form 1 has smaller steps
    and a third parameter, and is twice as fast at its best, though far slower at form 0's."""
    steps = np.exp2(point[:2]) / (1, 40)[form]
    factors = np.abs(1 - steps[:, None] * [[1, 30], [2, 3]])
    if factors.max() >= 1:
        return FAILED, 1
    return -10 / math.log(factors.max()) * (0.5 + 0.1 * (point[2] - 1) ** 2 if form else 1), 1


@pytest.mark.parametrize("trials", [1, 7, 200])
@pytest.mark.parametrize("dimensions", [[2], [2, 5, 3]])
@pytest.mark.parametrize("outcome", [FAILED, 10.0, 0.0])
def test_every_method_gets_exactly_its_budget(trials, dimensions, outcome):
    tried = []
    search(lambda form, point, _: tried.append((form, point)) or (outcome, 0.25), dimensions, trials / 4)
    assert len(tried) == len(set(tried)) == trials


def test_each_form_has_its_steps_tuned_anew():
    best = -10 / math.log(29 / 31)  # the closed form, at the step 2 / (1 + 30)
    alone, both = search(rounds_of_descent, [2], 50), search(rounds_of_descent, [2, 3], 100)
    assert best <= alone.score <= 1.05 * best
    assert both.form == 1 and best / 2 <= both.score <= 1.1 * best / 2
    assert rounds_of_descent(both.form, both.point, None)[0] == both.score


def test_the_halfway_score_is_that_of_half_the_budget():
    few, many = (search(rounds_of_descent, [2, 3], budget) for budget in (15, 30))
    assert many.score < many.halfway_score == few.score


def test_it_leaves_a_start_at_which_every_run_blows_up():
    found = search(lambda _, point, __: (FAILED if max(point) > -7 else 2 ** -min(point), 1), [2], 8)
    assert found.point == (-7, -7)


@pytest.mark.parametrize(
    "run, expected",
    [
        (falling(5, 100), 40),  # It arrived.
        (falling(5, 20), 40),  # It was cut off on its way.
        (falling(25, 100), 200),  # It came half of the way within the horizon.
        (falling(25, 30), 200),
        (falling(1, 30, floor=1e-2), 400),  # It stays at a quarter of the way.
        (falling(-5, 30), FAILED),
    ],
)
def test_the_score_is_the_rounds_that_a_run_needs(run, expected):
    assert score(run.totals(), 1e-8, horizon=100) == pytest.approx(expected, rel=1e-3)

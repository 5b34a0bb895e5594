"""The line search, on functions of one variable whose first slope is -1."""

import math

import pytest

from decsp_mpi.methods.tree_qn import parameters as limits
from decsp_mpi.methods.tree_qn.line_search import LineSearch


def searched(slope_at):
    search = LineSearch()
    while not search.accepts(slope_at(search.length)):
        assert search.trials < limits.MOST_TRIALS
    return search


@pytest.mark.parametrize("curvature", [0, 0.5, 1, 1.7])
def test_a_whole_step_that_is_not_too_long_takes_one_trial(curvature):
    assert vars(searched(lambda t: curvature * t - 1)) == vars(LineSearch(trials=1))


def test_a_parabola_is_minimized_by_the_second_trial():
    search = searched(lambda t: 5 * t - 1)
    assert (search.length, search.trials) == (pytest.approx(0.2), 2)


@pytest.mark.parametrize(
    ("slope_at", "most_trials"),
    [
        (lambda t: 1e12 * t - 1, 8),
        (lambda t: math.exp(200 * t) - 2, 5),
        (lambda t: 1e-3 / (1e-3 - t) - 2 if t < 1e-3 else math.nan, 7),
        (lambda t: max(t - 0.3, 0) * 1e3 - 1, 20),
    ],
    ids=["steep", "exponential", "barrier", "flat, then steep"],
)
def test_it_meets_the_wolfe_conditions(slope_at, most_trials):
    search = searched(slope_at)
    assert -0.9 <= slope_at(search.length) <= 0.8
    assert search.trials <= most_trials


def test_a_slope_is_not_refused_for_its_noise():
    assert LineSearch().accepts(2.0, error=1.5)
    assert not LineSearch().accepts(2.0, error=0.5)

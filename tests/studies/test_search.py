import math

import pytest

from decsp_mpi.studies.search import Score, search
from decsp_mpi.studies.tuning import score
from tests.studies.made_up import falling


@pytest.mark.parametrize("trials", [1, 7, 200])
@pytest.mark.parametrize("sizes, two_steps", [((), False), ((3, 4), True)])
@pytest.mark.parametrize("outcome", [Score(), Score(10, 0)])
def test_every_method_gets_exactly_its_trials(trials, sizes, two_steps, outcome):
    tried = []
    search(lambda point, _: tried.append(point) or outcome, sizes, two_steps, trials)
    assert len(tried) == len(set(tried)) == trials


def test_it_finds_distant_steps_and_the_best_choice():
    def bowl(point, _):
        x, y = point.doublings
        return Score(10 + (x + 6) ** 2 + (y + 4) ** 2 + 5 * (point.choices[0] != 3), 0)

    best, _ = search(bowl, [4], True, 29)
    assert best.choices == (3,)
    assert best.doublings == pytest.approx((-6, -4), abs=0.5)


def test_it_leaves_a_start_at_which_every_run_blows_up():
    def cliff(point, _):
        return Score() if point.doublings[0] > -7 else Score(2 ** -point.doublings[0], 0)

    best, _ = search(cliff, [], False, 12)
    assert best.doublings == (-7, -7)


def test_reaching_the_target_beats_any_distance_and_diverging_loses():
    fast, slow, short = (score(falling(pace, 100), 1e-8) for pace in (5, 10, 20))
    assert fast.rounds == pytest.approx(40, abs=0.01)
    assert short.rounds == math.inf
    assert fast < slow < short < score(falling(20, 100, stop_reason="diverged"), 1e-8)

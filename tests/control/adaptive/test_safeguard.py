"""The safeguard's findings and the step rule, from numbers alone."""

import math

import pytest

from decsp_mpi.control.adaptive import safeguard
from decsp_mpi.control.adaptive.safeguard import Trouble
from decsp_mpi.control.adaptive.step_rule import StepInputs, auto_steps, rotates
from decsp_mpi.control.statistics import Statistics
from decsp_mpi.network.graphs.named import named_graph
from decsp_mpi.problems.constants import Curvature

GRAPH, RING = named_graph("torus", 20, 0), named_graph("ring", 60, 0)
MILD, STEEP = Curvature(1, 1, 0, 0.5, 0.5), Curvature(1, 1, 0, 1e-3, 1e-3)
COUPLED = Curvature(1, 1, 5, 0.1, 0.1)


def stats(residual, **rest):
    return Statistics(residual, **{"spread": 0, "size": 1, "forces": 1, "noise": 1e-16} | rest)


def records(level_at, last):
    return [[now, level_at(now)] for now in range(0, last + 1, 10)]


@pytest.mark.parametrize(
    ("found", "usual", "is_noisy", "trouble"),
    [
        (stats(3e-3), 1e-3, False, None),
        (stats(5e-3), 1e-3, False, Trouble.GROWTH),
        (stats(1e-3, spread=4e-3), 1e-3, False, Trouble.GROWTH),
        (stats(math.nan), 1e-3, False, Trouble.OVERFLOW),
        (stats(5e-3, alignment=-0.5), 1e-3, False, None),  # from a hump
        (stats(5e-14), 1e-15, False, None),  # at rounding
        (stats(5e-3), 1e-3, True, None),
        (stats(5), 1e-3, True, Trouble.GROWTH),
    ],
)
def test_growth(found, usual, is_noisy, trouble):
    assert safeguard.growth(found, usual, 1e-16, is_noisy) is trouble


@pytest.mark.parametrize(
    ("spread", "change", "gained", "promised", "restraint"),
    [
        (0.2, 2, 5, 5, 8),
        (0.2, 1, 5, 5, 4 / 1.4),
        (0.01, 2, 5, 5, 4 / 1.4),
        (0, 1, 1, 5, 8),
        (0, 1, 0, 2, 4 / 1.4),
    ],
)
def test_restraint(spread, change, gained, promised, restraint):
    assert safeguard.restraint(4, stats(1, spread=spread), change, gained, promised) == restraint


def test_rounding_is_a_low_level_that_has_ceased_to_fall():
    assert safeguard.is_at_rounding(stats(1e-15), 1e-15)
    assert not safeguard.is_at_rounding(stats(1e-15), 1e-13)
    assert not safeguard.is_at_rounding(stats(1e-12), 1e-12)


def test_stagnation():
    assert safeguard.has_stagnated(records(lambda now: 1 + 1 / (1 + now), 200), 0)
    assert not safeguard.has_stagnated(records(lambda now: 1, 190), 0)
    assert not safeguard.has_stagnated(records(lambda now: (1 + now) ** -0.5, 10_000), 0)
    assert not safeguard.has_stagnated(records(lambda now: 1, 200), least_rounds=500)


def test_the_forecast_extends_the_recent_rate():
    falling = records(lambda now: math.exp(-min(now, 20) - now / 100), 100)
    assert safeguard.rounds_needed(falling, 1e-10 * math.exp(7)) == pytest.approx(700)
    assert safeguard.rounds_needed(records(lambda now: 1, 100), 1) == math.inf
    assert safeguard.rounds_needed(records(lambda now: 1, 30), 1) == 0
    assert safeguard.rounds_needed(records(lambda now: 1, 100), 1e-11) == 0


def test_flatness():
    assert safeguard.is_flat(Curvature(1, 1e-9, 1, 1, 0), stats(1))
    assert safeguard.is_flat(MILD, stats(1, secant_x=1e-8, secant_y=1))
    assert not safeguard.is_flat(STEEP, stats(1, secant_x=1e-3, secant_y=1))
    assert not safeguard.is_flat(COUPLED, stats(1))


def steps(curvature, graph=GRAPH, age=1000, momentum=False, least=1, **rest):
    plan = StepInputs(curvature, rotating=rotates(curvature, rest.get("caution", 0)), **rest)
    return auto_steps(plan, graph, age, momentum, least)


def reach(found):
    return found.s[0] * found.local_steps


def test_a_higher_condition_number_gets_local_steps_or_else_momentum():
    local, accelerated = steps(STEEP), steps(STEEP, momentum=True)
    assert steps(MILD).local_steps == 1 and local.local_steps > 10
    assert local.s[0] <= 1 and local.momentum == (1, 1)
    assert accelerated.local_steps == 1
    assert accelerated.s[0] * accelerated.momentum[0] == pytest.approx(1)


def test_a_young_run_does_not_yet_trust_a_small_modulus():
    assert reach(steps(STEEP, age=0)) < reach(steps(STEEP)) / 2


def test_slow_agreement_shortens_the_step():
    assert reach(steps(MILD, RING)) < reach(steps(MILD)) / 5


def test_steep_batches_take_more_and_shorter_steps():
    found = steps(STEEP, batch_steepness=5)
    assert found.s[0] <= 1 / 5
    assert reach(found) == pytest.approx(reach(steps(STEEP)), rel=0.05)


def test_further_local_steps_share_the_same_reach():
    assert reach(steps(MILD, RING, least=7)) == pytest.approx(reach(steps(MILD, RING)))


def test_a_coupling_limits_momentum():
    coupled = Curvature(1, 1, 0.9, 1e-4, 1)
    assert (
        steps(coupled, momentum=True).momentum[0]
        > 5 * steps(Curvature(1, 1, 0, 1e-4, 1), momentum=True).momentum[0]
    )


def test_a_strong_coupling_takes_optimistic_steps_that_are_stable():
    found = steps(COUPLED, momentum=True)
    assert found.optimistic and found.momentum == (1, 1)
    assert found.s[0] * (COUPLED.Lx + COUPLED.Lxy) < 0.58
    assert not steps(STEEP).optimistic


def test_each_failure_shortens_the_steps_and_the_third_makes_them_optimistic():
    bold, careful = steps(MILD), steps(MILD, caution=1)
    assert reach(careful) < 0.75 * reach(bold) and careful.gamma < bold.gamma
    assert [steps(MILD, caution=caution).optimistic for caution in (2, 3)] == [False, True]

"""Automatic steps, with no constants given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from decsp_mpi import Problem, QuadraticGame, RobustLogistic, load_data, solve
from decsp_mpi.prox import Ball, Simplex
from tests.control.adaptive import generated

pytestmark = pytest.mark.mpi


def rounds_to(result, distance):
    return result.trace["round"][result.trace["distance"] <= distance][0]


@pytest.mark.parametrize(
    "seed", [1, 2, 3, 4, 6, 9, 11, 13, 15, 18, 22, 25, 26, 28, 30, 32, 33, 37, 39, 44, 50, 52, 70]
)
def test_generated_problem(comm, seed):
    assert not generated.fault(*generated.solve_case(generated.case(seed), comm))


def test_steps_that_have_gone_astray_are_not_taken_for_rounding(comm):
    """The far start lies on a log barrier's wall, where the curvature is 1e16 times that at the answer."""
    from mpi4py.MPI import COMM_SELF

    if comm.rank == 0:
        assert not generated.fault(*generated.solve_case(generated.case(67), COMM_SELF))


@pytest.mark.parametrize("lam", [10, 0.01])
def test_estimates_do_nearly_as_well_as_known_curvature(comm, lam):
    known = RobustLogistic(load_data("synthetic:600x20", comm=comm), lam=lam, batches=5)
    own = Problem(known.gradient, 20, 20, batches=5, prox_x=Ball(100), prox_y=Ball(1), batch_size=30)
    first, second = (solve(problem, comm=comm, reference="solve") for problem in (known, own))
    assert rounds_to(second, 1e-8) <= 2 * rounds_to(first, 1e-8)
    first, second = (solve(problem, comm=comm, steps="plain", reference="solve") for problem in (known, own))
    assert rounds_to(second, 1e-8) <= 2 * rounds_to(first, 1e-8)
    assert second.trace["gradients"][0] > 10 * first.trace["gradients"][0]  # The probes are counted.


def test_steps_that_prove_too_large_are_taken_back(comm):
    """The curvature is 1 at the start, and about 50 at the answer."""
    target = np.full(3, 4.0 + comm.rank - (comm.size - 1) / 2)
    problem = Problem(lambda x, y, _: (x + x**3 - target - 64, -y), 3, 1)
    result = solve(problem, comm=comm, steps="plain")
    assert result.converged
    assert result.summary["retreats"] > 0
    assert_allclose(result.x, 4, atol=1e-7)


def test_a_bilinear_game(comm):
    """Rock, paper, scissors has no curvature at all, and plain descent-ascent circles for ever."""
    A = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]]) * (1 + comm.rank)
    corner = {"x0": [1, 0, 0], "y0": [0, 1, 0]}
    game = Problem(lambda x, y, _: (A @ y, A.T @ x), 3, 3, prox_x=Simplex(), prox_y=Simplex(), **corner)
    result = solve(game, comm=comm)
    assert result.converged
    assert_allclose([result.x, result.y], 1 / 3, atol=1e-8)


def test_local_steps_save_rounds(comm):
    game = QuadraticGame(comm.rank, comm.size, condition=300, coupling=0, batches=4)
    plain, local = (solve(game, comm=comm, local_steps=tau, reference=game.solution) for tau in (1, "auto"))
    assert rounds_to(local, 1e-10) < rounds_to(plain, 1e-10) / 5


def test_neither_coding_nor_monitoring_changes_the_iterates(comm):
    game = QuadraticGame(comm.rank, comm.size, dim_x=200, coupling=3)
    variants = [{}, {"coding": "entropy"}, {"monitor_every": 7}]
    fixed, entropy, watched = (solve(game, comm=comm, rounds=150, tol=0, **variant) for variant in variants)
    assert_array_equal(fixed.nodes_x, entropy.nodes_x)
    assert_array_equal(fixed.x, watched.x)
    assert entropy.summary["bytes"] < 0.85 * fixed.summary["bytes"]


@pytest.mark.parametrize(
    "settings",
    [
        {"bits": 1},
        {"bits": "auto"},
        {"bits": 32},
        {"bits": "none"},
        {"bits": "float32"},
        {"bits": 2, "block": 8},
        {"compressor": "random-k:0.3"},
        {"topology": "complete"},
        {"topology": "exponential"},
        {"sampling": "lipschitz"},
        {"steps": "theory"},
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["cdpsvrg", "cdpssg"])
def test_every_setting_reaches_the_answer(comm, method, settings):
    game = QuadraticGame(comm.rank, comm.size, condition=1.5, coupling=0.3, spread=0.1, l1=0.1, radius_y=0.5)
    result = solve(game, method, comm, **settings)
    assert result.converged, result.message
    assert_allclose(np.append(result.x, result.y), game.solution, atol=1e-8)


def test_cdpssg_saves_gradients_and_does_not_idle(comm):
    problem = RobustLogistic(load_data("synthetic:4000x30", comm=comm), lam=0.01)
    svrg, switching = (
        solve(problem, name, comm, steps="plain", reference="solve") for name in ("cdpsvrg", "cdpssg")
    )
    assert 0 < switching.summary["steps"]["switch_round"] < switching.rounds
    assert rounds_to(switching, 1e-12) < 1.5 * rounds_to(svrg, 1e-12)
    coarse = [
        run.trace["gradients"][run.trace["distance"] < run.trace["distance"][0] / 10][0]
        for run in (svrg, switching)
    ]
    assert coarse[1] < coarse[0] / 2


def test_a_stream(comm):
    centre = np.arange(3.0) + comm.rank

    def gradient(x, y, sample):
        return x - sample + y, x - y

    problem = Problem(gradient, 3, 3, sampler=lambda rng: rng.normal(centre))
    result = solve(problem, "crdpsg", comm, tol=0.03)
    assert result.converged
    assert_allclose(result.x, (np.arange(3) + (comm.size - 1) / 2) / 2, atol=0.06)

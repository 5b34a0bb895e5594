"""Each rule of the reviews, on a problem that needs it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import AucMaximization, Problem, RobustLogistic, load_data, local_data, solve
from decsp_mpi.prox import Box

pytestmark = pytest.mark.mpi


def targets(comm, size):
    return np.random.default_rng(comm.rank).normal(size=size)


def mean(comm, values):
    return comm.allreduce(values) / comm.size


def answer(problem, comm, rounds, **options):
    """Which C-DPSVRG must reach alone. Without the rule under test, it takes more rounds than these."""
    result = solve(problem, "cdpsvrg", comm, rounds=rounds, **options)
    assert result.converged and result.summary["finished_by"] == "cdpsvrg"
    return result.x


def test_one_direction_among_many_grows_steep(comm):
    """A random direction hardly sees it, and its bounded force makes the iterates swing, but not grow."""
    target = targets(comm, 2000)
    target[0] = 3

    def gradient(x, y, _):
        slope = x - target
        slope[0] += 0.1 * np.tanh(300 * slope[0])
        return slope

    x = answer(Problem(gradient, target.size, 0), comm, rounds=300)
    assert_allclose(x, mean(comm, target), atol=1e-8)


def test_a_metric_is_renewed_at_once_when_the_curvature_has_been_transformed(comm):
    """An entropy, whose curvature 1 / x grows by up to 1e4 on the way."""
    costs = 2 * np.log(np.geomspace(1, 100, 10)) + targets(comm, 10)
    problem = Problem(lambda x, y, _: np.log(x) + costs, 10, 0, x0=5, prox_x=Box(1e-12))
    assert_allclose(answer(problem, comm, rounds=200), np.exp(-mean(comm, costs)), rtol=1e-5)


def test_without_a_metric_the_nodes_start_afresh_when_the_curvature_has_been_transformed(comm):
    weights, pull = np.geomspace(1, 100, 10), 3 + abs(targets(comm, 10))
    problem = Problem(lambda x, y, _: weights * np.exp(x) - pull, 10, 0, x0=20)
    assert_allclose(answer(problem, comm, 130, metric="none"), np.log(mean(comm, pull) / weights), atol=1e-6)


@pytest.mark.parametrize("size", [10, 1000])
def test_a_minimum_without_curvature(comm, size):
    """It flattens a millionfold over moves that are short beside the point."""
    problem = Problem(lambda x, y, _: (x - 1) ** 5, size, 0)
    assert_allclose((answer(problem, comm, rounds=300, tol=1e-8) - 1) ** 5, 0, atol=1e-18)


def test_the_multipliers_forget_the_rounding_of_large_gradients(comm):
    weights, target = 1 + np.random.default_rng(comm.rank).random(10), targets(comm, 10)
    problem = Problem(lambda x, y, _: weights * (x - target), 10, 0, x0=1e10)
    expected = mean(comm, weights * target) / mean(comm, weights)
    assert_allclose(answer(problem, comm, rounds=150), expected, atol=1e-8)


def test_a_few_steep_directions_get_a_metric_of_low_rank(comm):
    target, steep = targets(comm, 1000), np.linalg.qr(np.random.default_rng(0).normal(size=(1000, 4)))[0]
    x = answer(Problem(lambda x, y, _: x - target + steep @ (1e4 * x @ steep), 1000, 0), comm, rounds=400)
    assert_allclose(x + steep @ (1e4 * x @ steep), mean(comm, target), atol=1e-5)


def test_a_noisy_method_refines_its_first_metric(comm):
    """Rare categories make directions so flat that the noise hides them."""
    rng, shares = np.random.default_rng([2, comm.rank]), np.geomspace(1, 0.02, 8)
    features = np.eye(8)[rng.choice(8, (1000, 14), p=shares / shares.sum())].reshape(1000, -1)
    scores = (features - features.mean(0)) @ np.random.default_rng(2).normal(size=112)
    data = local_data(features, scores + 2 * rng.normal(size=1000) > 1, comm=comm)
    assert solve(AucMaximization(data), "crdpsg", comm, rounds=2000).converged


def test_the_moduli_are_learned_from_the_moves(comm):
    """The penalty, which is all that is known of them, is far too low."""
    problem = RobustLogistic(load_data("synthetic:600x20", comm=comm), lam=1e-4, batches=1)
    answer(problem, comm, rounds=300)


def test_a_new_measurement_keeps_the_moduli_that_were_learned(comm):
    """At rounding, no move could teach them again, and the probe's would ask for five times the steps."""
    problem = RobustLogistic(load_data("synthetic:400x122", comm=comm), lam=1e-3)
    assert solve(problem, comm=comm, rounds=400, tol=0).summary["steps"]["local_steps"] < 100


def test_a_prox_that_holds_coordinates_still_gets_the_mean_gradient(comm):
    problem = RobustLogistic(load_data("synthetic:600x20", comm=comm), lam=0.01, l1=0.01)
    assert (answer(problem, comm, rounds=350) == 0).any()

"""Under `auto` a method keeps its own oracle, and the control costs little beside it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from decsp_mpi import Problem, RobustLogistic, load_data, solve
from decsp_mpi.control.evaluator import Evaluator

pytestmark = pytest.mark.mpi


def least_squares(comm, batches=40, size=10, row_scales=1.0):
    """Ill-conditioned. Also the batches that its gradient has been asked for."""
    rng, visited = np.random.default_rng(comm.rank), []
    A = (
        rng.normal(size=(batches, 20, size))
        * np.geomspace(1, 0.01, size)
        * np.reshape(row_scales, (-1, 1, 1))
    )
    b = rng.normal(size=(batches, 20))

    def gradient(x, y, batch):
        visited.append(batch)
        return (A[batch] @ x - b[batch]) @ A[batch] / 20

    return Problem(gradient, size, 0, batches=batches), visited


@pytest.mark.parametrize("method", ["cdpsvrg", "crdpsg", "cdpssg"])
def test_an_ill_conditioned_sum_is_still_solved_from_single_batches(comm, method):
    problem, visited = least_squares(comm)
    result = solve(problem, method, comm, tol=0, rounds=60)
    out_of_order = np.count_nonzero(~np.isin(np.diff(visited) % 40, (0, 1)))
    assert out_of_order >= 0.8 * result.rounds
    assert result.summary["steps"]["metric_x"] != "none"
    assert result.summary["total_gradients"] == comm.allreduce(
        len(visited) - 1
    )  # One call checks the shapes.


def test_only_variance_reduction_converges_linearly(comm):
    problem = RobustLogistic(load_data("synthetic:800x20", comm=comm), lam=0.01)
    svrg, plain = (solve(problem, method, comm, tol=0, rounds=150) for method in ("cdpsvrg", "crdpsg"))
    assert svrg.summary["residual"] < 1e-8 and 1e-4 < plain.summary["residual"] < 0.1


def test_steep_batches_are_drawn_more_often(comm):
    problem, _ = least_squares(comm, row_scales=np.where(np.arange(40) < 2, 10, 1))
    weighted, uniform = (solve(problem, "cdpsvrg", comm, **more) for more in ({}, {"sampling": "uniform"}))
    assert weighted.converged and uniform.converged
    assert weighted.summary["gradients"] < uniform.summary["gradients"] / 1.5


def test_a_batch_that_has_been_steep_is_still_drawn_often(comm):
    """Its squared hinge is idle at the answer, so the curvature there would ask for one draw in 20."""
    target, visited = 3 + np.random.default_rng(comm.rank).random((20, 5)), []

    def gradient(x, y, batch):
        visited.append(batch)
        return x - target[batch] + (batch == 0) * 1000 * np.minimum(x - 1, 0)

    result = solve(Problem(gradient, 5, 0, batches=20), "cdpsvrg", comm, rounds=300, tol=0)
    assert_allclose(result.x, comm.allreduce(target.mean(axis=0)) / comm.size)
    assert np.mean(np.equal(visited[-500:], 0)) > 0.15


def test_local_steps_keep_the_reference_point_fresh(comm):
    """At one step a round it would be renewed every 100 rounds, and gain one digit in as many."""
    problem = RobustLogistic(load_data("synthetic:2000x10", comm=comm), lam=10, batches=100)
    assert solve(problem, "cdpsvrg", comm).rounds < 150


@pytest.mark.parametrize(("source", "lam", "rounds"), [("60x12", 1e-4, 400), ("400x100", 1e-5, 800)])
@pytest.mark.parametrize("method", ["cdpsvrg", "cdpssg"])
def test_local_steps_are_restrained_on_data_that_is_almost_separable(comm, method, source, lam, rounds):
    """The curvature at the average says little about that at a node's own point."""
    data = load_data(f"synthetic:{source}", comm=comm)
    result = solve(RobustLogistic(data, lam=lam, radius_y=0, batches=15), method, comm, rounds=rounds)
    assert result.converged
    assert result.summary["steps"].get("switch_round", 0) <= 12


def test_a_stochastic_method_on_many_batches_makes_few_passes(comm):
    rng, answer = np.random.default_rng(comm.rank), np.linspace(-1, 1, 5)
    A = rng.normal(size=(1000, 20, 5))
    b = rng.random(A.shape[:2]) < expit(A @ answer)
    problem = Problem(lambda x, y, j: (expit(A[j] @ x) - b[j]) @ A[j] / 20, 5, 0, batches=1000, batch_size=20)
    result = solve(problem, "crdpsg", comm, tol=0.03)
    assert result.converged and "negative curvature" not in result.message
    assert result.summary["total_gradients"] <= 5 * comm.size * 20_000
    assert_allclose(result.x, answer, atol=0.1)


def test_an_easy_wide_problem_needs_little_control(comm):
    rng, size = np.random.default_rng(comm.rank), 5000
    h, b = rng.uniform(0.5, 1.5, size), rng.normal(size=size)
    result = solve(Problem(lambda x, y, _: (h * x - b + 0.1 * y, 0.1 * x - y), size, size), comm=comm)
    figures = result.summary
    assert result.converged
    assert figures["total_gradients"] - figures["gradients"] <= 60 * comm.size
    readings, edges = result.trace["round"].size, comm.size - 1
    assert figures["control_bytes"] <= 5 * readings * edges * 2 * size  # Single precision would take 12.
    assert figures["saving_over_float64"] == pytest.approx(
        64 / figures["bits_per_coordinate"] * figures["bytes"] / figures["total_bytes"]
    )


def test_a_quantized_reading_states_the_true_residual(comm):
    """The curvature is 1, so the residual is the distance from the answer."""
    target = np.random.default_rng(0).normal(size=(comm.size, 300))
    for rounds in (3, 20, 45):
        result = solve(
            Problem(lambda x, y, _: x - target[comm.rank], 300, 0), comm=comm, tol=0, rounds=rounds
        )
        error = np.linalg.norm(result.x - target.mean(axis=0)) / np.linalg.norm(result.x)
        level = error + result.summary["disagreement"]
        assert error - 0.1 * level <= result.summary["residual"] <= error + 0.5 * level


def test_a_quantized_reading_states_the_true_curvature_along_a_move(comm, monkeypatch):
    """The steep coordinates set the resolution, while the flat ones make the move."""
    curvatures, pull = np.geomspace(1e-4, 1, 500), np.random.default_rng(comm.rank).normal(size=500)
    review, stated, true = Evaluator.review, [], []

    def watched(evaluator, *arguments, **options):
        found = review(evaluator, *arguments, **options)
        if np.isfinite(found.stats.secant_x):
            squares = (found.sample.point - evaluator.anchor.point) ** 2
            stated.append(found.stats.secant_x * evaluator.units.curvatures[0])
            true.append(np.average(curvatures, weights=squares))
        return found

    monkeypatch.setattr(Evaluator, "review", watched)
    solve(Problem(lambda x, y, _: curvatures * x - pull, 500, 0), "cdpsvrg", comm, rounds=60, metric="none")
    assert len(stated) >= 3
    assert_allclose(stated, true, rtol=1e-6)


@pytest.mark.parametrize("kind", ["stream", "many batches"])
def test_watching_a_noisy_run_does_not_change_it(comm, kind):
    def gradient(x, y, sample):
        return x - np.sin(sample) + y + 0.3 * x**3, x - y

    source = {"sampler": lambda rng: rng.normal(comm.rank, size=3)} if kind == "stream" else {"batches": 500}
    alone, *watched = (
        solve(Problem(gradient, 3, 3, **source), "crdpsg", comm, rounds=100, tol=0, **more).x
        for more in ({}, {"monitor_every": 7}, {"reference": np.ones(6)})
    )
    assert_array_equal(watched, [alone, alone])

"""Verdicts: a run says truly whether it converged, and why not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import InputError, Method, Problem, QuadraticGame, RobustLogistic, load_data, local_data, solve
from decsp_mpi.prox import Ball
from tests.methods.gossip import serial

pytestmark = pytest.mark.mpi


def simple(comm, gradient=None, **options):
    return Problem(gradient or (lambda x, y, _: (x - comm.rank + y, x - y)), 2, 2, **options)


@pytest.mark.parametrize("method", ["cdpsvrg", "crdpsg"])
def test_a_small_residual_is_not_enough_when_the_problem_is_ill_conditioned(comm, method):
    curvatures = np.array([1, 1e-6])
    problem = simple(comm, lambda x, y, _: (curvatures * (x - 1), -y))
    assert_allclose(solve(problem, method, comm, tol=1e-2, rounds=500).x, 1, rtol=0.1)
    result = solve(problem, method, comm, steps="plain", tol=1e-2, rounds=500)
    assert result.summary["residual"] < 1e-2
    assert result.stop_reason == "rounds"
    assert "the error may still be" in result.message


def test_a_start_at_the_answer_converges(comm):
    answer = (comm.size - 1) / 4
    assert solve(simple(comm, x0=answer, y0=answer), comm=comm).rounds == 0


def test_tol_zero_runs_all_the_rounds_without_drift(comm):
    game = QuadraticGame(comm.rank, comm.size, condition=2, batches=2)
    result = solve(game, comm=comm, tol=0, rounds=20_000, reference=game.solution)
    assert (result.stop_reason, result.rounds, result.summary["retreats"]) == ("rounds", 20_000, 0)
    assert result.summary["distance"] < 1e-20


@pytest.mark.parametrize("is_built_in", [True, False])
def test_a_tolerance_below_rounding(comm, is_built_in):
    game = QuadraticGame(comm.rank, comm.size)
    result = solve(game if is_built_in else Problem(game.gradient, 20, 20), comm=comm, tol=1e-25)
    assert result.stop_reason == "stalled"
    assert "rounding" in result.message


@pytest.mark.parametrize("monitor_every", [None, 0])
@pytest.mark.parametrize("from_the_start", [False, True])
def test_the_rank_whose_gradient_is_nan_is_named(comm, backend, monitor_every, from_the_start):
    def gradient(x, y, _):
        broken = comm.rank == 1 and (from_the_start or x[0] > 0.1)
        return x - 1 + (np.nan if broken else 0), -y

    result = solve(simple(comm, gradient), comm=comm, monitor_every=monitor_every, rounds=400)
    assert result.stop_reason == "diverged"
    assert "gradient on rank 1 returned NaN" in result.message


@pytest.mark.parametrize("prox_y", [None, Ball(3)])
def test_a_problem_that_is_convex_in_y(comm, prox_y):
    result = solve(simple(comm, lambda x, y, _: (x - 1 + y, x + 2 * y), prox_y=prox_y), comm=comm)
    assert result.stop_reason in ("diverged", "stalled")
    assert "not concave in y: it curves upward by 2" in result.message


def test_a_stable_point_that_is_no_saddle_point_is_not_called_converged(comm):
    result = solve(simple(comm, lambda x, y, _: (x - 1 + 2 * y, 2 * x + 0.1 * y)), comm=comm)
    assert result.stop_reason == "stalled"
    assert "not concave in y" in result.message


def test_nodes_need_not_be_concave_if_their_mean_is(comm):
    curvature = -0.2 if comm.rank == 0 else 1.0
    assert solve(simple(comm, lambda x, y, _: (x - 1, 1 - curvature * y)), comm=comm).converged


def test_the_suggested_beta_does(comm):
    A, b = serial.shards(*serial.rows(), comm.size)[comm.rank]
    data = local_data(A, b, comm=comm, intercept=True)
    result = solve(RobustLogistic(data, lam=0.003, beta=1), comm=comm)
    assert result.stop_reason in ("stalled", "diverged")
    assert "not concave in y" in result.message
    beta = float(result.message.split("--beta ")[1].split()[0])
    assert solve(RobustLogistic(data, lam=0.003, beta=beta), comm=comm).converged


def test_unscaled_features(comm):
    A, b = serial.shards(*serial.rows(), comm.size)[comm.rank]
    A = A * [3000, 1, 1, 1, 1, 1, 1]
    raw, scaled = (RobustLogistic(local_data(A, b, comm=comm, scale=s), lam=0.01) for s in (None, "standard"))
    assert solve(raw, comm=comm).converged
    result = solve(raw, comm=comm, steps="plain")
    assert result.stop_reason == "stalled"
    assert "--scale" in result.message
    assert solve(scaled, comm=comm, steps="plain").converged


def test_a_step_set_by_hand_is_kept_and_blamed(comm):
    result = solve(simple(comm), comm=comm, step=5)
    assert (result.stop_reason, result.summary["retreats"]) == ("diverged", 0)
    assert "--step may be too large" in result.message
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("rounds", [1000, 4000])
def test_control_traffic_is_small_under_plain_steps(comm, rounds):
    problem = RobustLogistic(load_data("synthetic:400x122", comm=comm), lam=1e-3)
    summary = solve(problem, comm=comm, steps="plain", rounds=rounds, tol=0).summary
    assert 0 < summary["control_bytes"] <= 0.05 * summary["bytes"]


def test_a_run_that_has_reached_rounding_sends_hardly_any_more_control_bytes(comm):
    problem = RobustLogistic(load_data("synthetic:400x122", comm=comm), lam=1e-3)
    short, long = (solve(problem, comm=comm, rounds=rounds, tol=0).summary for rounds in (500, 2000))
    assert long["control_bytes"] - short["control_bytes"] <= 0.02 * (long["bytes"] - short["bytes"])


@pytest.mark.parametrize(("steps", "reading_error"), [("plain", 1e-7), ("auto", 0.05)])
def test_the_trace_measures_what_it_says(comm, steps, reading_error):
    game = QuadraticGame(comm.rank, comm.size)
    result = solve(game, comm=comm, steps=steps, rounds=25, tol=0, monitor_every=10, reference=game.solution)
    assert result.trace["round"].tolist() == [0, 10, 20, 25]
    if comm.rank == 0:
        z = np.hstack([result.nodes_x, result.nodes_y])
        assert_allclose(result.trace["distance"][-1], np.sum((z - game.solution) ** 2))
        assert_allclose(result.trace["consensus"][-1], np.sum((z - z.mean(axis=0)) ** 2), rtol=reading_error)
        assert result.trace["bytes"][-1] == result.traffic["bytes"].sum()


class Unfinished(Method):
    pass


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda rank: {"rounds": 5 + rank}, "same settings"),
        (lambda rank: {"steps": "theory"}, "needs the problem's `constants`"),
        (lambda rank: {"method": "crdpsg", "ref_prob": 0.5}, "no use for --ref-prob"),
        (lambda rank: {"method": Unfinished, "parameters": {"beta": 1}}, "no parameter 'beta'"),
        (lambda rank: {"problem": Problem(lambda x, y, _: (x, y), 2 + rank, 1)}, "same on every rank"),
        (lambda rank: {"problem": Problem(lambda x, y, _: (x[rank:], y), 2, 1)}, "on rank 1, grad_x must be"),
        (lambda rank: {"problem": Problem(print, 1, 1, sampler=print)}, "is a stream"),
        (lambda rank: {"reference": np.zeros(3)}, "need 4"),
    ],
)
def test_bad_input_is_raised_on_every_rank(comm, change, fault):
    with pytest.raises(InputError, match=fault):
        solve(**{"problem": simple(comm), "comm": comm, **change(comm.rank)})

"""The rule `nonconvex`, on a two-layer network that learns a known function against shifted inputs."""

import numpy as np
import pytest

from decsp_mpi import Problem, solve
from decsp_mpi.control.parameters import BATCHES_FOR_A_BEND, PRODUCTS_FOR_A_BEND

pytestmark = pytest.mark.mpi

METHODS, FEATURES, HIDDEN, BATCH = ["dposg", "dmhsgd", "crdpsg"], 4, 24, 16


def draw(rng, rows=BATCH):
    features = rng.normal(size=(rows, FEATURES))
    return features, abs(features[:, 0]) - abs(features[:, 1])  # No line explains any of it.


def network(comm, is_stream=False, scale=1.0):
    rng = np.random.default_rng(comm.rank)
    batches = [draw(rng) for _ in range(20)]

    def gradient(x, y, batch):
        features, targets = batch if is_stream else batches[batch]
        hidden = np.maximum((features + y) @ x["W"], 0)
        errors = scale * (hidden @ x["w"] - targets) / BATCH
        back = np.outer(errors, x["w"]) * (hidden > 0)
        return {"W": (features + y).T @ back, "w": errors @ hidden}, x["W"] @ back.sum(
            axis=0
        ) - 10 * scale * y

    x0 = {"W": rng.normal(0, 0.5, (FEATURES, HIDDEN)), "w": rng.normal(0, 0.2, HIDDEN)}
    source = {"sampler": draw} if is_stream else {"batches": len(batches)}
    return Problem(gradient, {name: one.shape for name, one in x0.items()}, FEATURES, x0=x0, **source)


def unexplained(x):
    features, targets = draw(np.random.default_rng(99), 2000)
    return np.mean((np.maximum(features @ x["W"], 0) @ x["w"] - targets) ** 2) / targets.var()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("is_stream", "scale"), [(False, 1.0), (True, 1e4)])
def test_the_default_steps_train_it_and_promise_nothing(comm, method, is_stream, scale):
    result = solve(network(comm, is_stream, scale), method, rounds=2000)
    assert unexplained(result.x) < 0.05
    assert result.config["setup"]["rule"] == "nonconvex"
    assert result.message.endswith("a local point, with no guarantee")


@pytest.mark.parametrize("method", METHODS)
def test_the_set_up_costs_less_than_a_few_rounds(comm, method):
    result = solve(network(comm), method, step=0.05, monitor_every=0, rounds=40, bits="float32")
    assert result.summary["control_bytes"] < result.summary["bytes"] / 10
    assert "no guarantee" in result.message


@pytest.mark.parametrize("method", METHODS)
def test_it_resumes_to_the_same_bits(comm, common_path, method):
    problem, saving = network(comm, is_stream=True), {"out": common_path / "run.h5", "resume": True}
    solve(problem, method, rounds=31, monitor_every=31, **saving)
    resumed = solve(problem, method, rounds=93, monitor_every=31, **saving)
    unbroken = solve(problem, method, rounds=93, monitor_every=31)
    assert resumed.summary["steps"] == unbroken.summary["steps"] != unbroken.config["setup"]["steps"]
    np.testing.assert_array_equal(resumed.z, unbroken.z)


@pytest.mark.parametrize("method", METHODS)
def test_a_convex_stream_does_not_get_the_rule(comm, method):
    def gradient(x, y, batch):
        features, targets = batch
        return (features @ x - targets) @ features / BATCH + y, x - y

    result = solve(
        Problem(gradient, FEATURES, FEATURES, sampler=draw, x0=np.ones(FEATURES)), method, rounds=20
    )
    assert result.config["setup"]["rule"] != "nonconvex" and "guarantee" not in result.message


def test_a_convex_problem_is_searched_for_a_bend_on_a_few_batches_only():
    def calls_at_the_start(steps):
        calls, weights = [], np.linspace(1, 2, 20)
        problem = Problem(lambda x, y, batch: calls.append(batch) or weights * (x - 1), 20, 0, batches=100)
        solve(problem, "dmhsgd", steps=steps, rounds=0)
        return len(calls)

    # The rule `plain` measures the same curvature, and never looks for a bend.
    extra = calls_at_the_start("auto") - calls_at_the_start("plain")
    assert 0 < extra < BATCHES_FOR_A_BEND * PRODUCTS_FOR_A_BEND / 2

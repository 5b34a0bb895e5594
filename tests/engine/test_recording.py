"""The figures that a run records, and what watching it costs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from decsp_mpi import InputError, Problem, QuadraticGame, load_result, solve
from decsp_mpi.engine.header import header
from decsp_mpi.results.plotting import costs
from tests.cluster.support import assert_same_run
from tests.private.problems import personal

pytestmark = pytest.mark.mpi


@pytest.fixture
def game(comm):
    return QuadraticGame(comm.rank, comm.size, dim_x=30, dim_y=20, batches=3)


@pytest.mark.parametrize("method", ["cdpsvrg", "gteg", "tree-qn"])
def test_each_row_has_the_objective_and_the_mean_over_the_ranks_that_record(comm, method):
    weights = np.array([1.0, 3.0, 9.0])

    def objective(x, y, rank=comm.rank):
        return (x - rank) ** 2 @ weights / 2 + x[0] * y[0] - y[0] ** 2 / 2

    def gradient(x, y, batch):
        return weights * (x - comm.rank) + [y[0], 0, 0], x[:1] - y

    record, seen = {"shifted": lambda x, y: x[1] + comm.rank}, []
    if comm.rank == comm.size - 1:
        record["$y$"] = lambda x, y: y
    problem = Problem(gradient, 3, 1, objective=objective)
    result = solve(problem, method, record=record, callback=seen.append, monitor_every=3, rounds=12, tol=0)
    assert_array_equal(result.z, solve(problem, method, monitor_every=3, rounds=12, tol=0).z)

    points = [(reading.x, reading.y) for reading in comm.bcast(seen)[:-1]] + [(result.x, result.y)]
    expected = {
        "objective": [np.mean([objective(x, y, rank) for rank in range(comm.size)]) for x, y in points],
        "shifted": [x[1] + (comm.size - 1) / 2 for x, _ in points],
        "$y$": [y[0] for _, y in points],
    }
    for name, values in expected.items():
        assert len(values) == 5
        assert_allclose(result.trace[name], values, atol=1e-12)
        assert (result.summary | result.summary["recorded"])[name] == result.trace[name][-1]


def test_a_recorded_function_sees_its_ranks_private_variables(comm):
    problem, (x, _) = personal(comm)
    result = solve(problem, record={"sum": lambda x, y: x["u"].sum()})
    assert result.summary["recorded"]["sum"] == pytest.approx(comm.allreduce(x["u"].sum()) / comm.size)


@pytest.mark.parametrize("method", ["cdpsvrg", "tree-qn"])
def test_a_resumed_run_has_the_same_figures_and_may_add_one(game, common_path, method):
    options = {"tol": 0, "monitor_every": 4, "record": {"first": lambda x, y: x[0]}}
    saving = {"out": common_path / "run.h5", "resume": True}
    solve(game, method, rounds=8, **options, **saving)
    assert_same_run(
        solve(game, method, rounds=16, **options, **saving), solve(game, method, rounds=16, **options)
    )
    options["record"] = {"last": lambda x, y: x[-1]}
    trace = solve(game, method, rounds=24, **options, **saving).trace
    assert_array_equal(np.isnan(trace["first"]), trace["round"] > 16)
    assert_array_equal(np.isnan(trace["last"]), trace["round"] <= 16)


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda x, y: {}["key"], "raised KeyError"),
        (lambda x, y: None, "returned no number"),
        (lambda x, y: "0.5", "returned no number"),
        (lambda x, y: x, "returned no number"),
    ],
    ids=["raises", "none", "text", "vector"],
)
def test_a_function_that_fails_on_one_rank_stops_all_and_the_run_is_saved(
    comm, game, common_path, function, complaint
):
    def fails_later(x, y):
        return function(x, y) if comm.rank == 2 and x.any() else 0.0

    path = common_path / "run.h5"
    with pytest.raises(InputError, match=f"at round 5 on rank 2, the recorded function 'f' {complaint}"):
        solve(game, record={"f": fails_later}, monitor_every=5, out=path)
    assert load_result(path).rounds == 5


@pytest.mark.parametrize(
    ("record", "complaint"),
    [
        ([len], "must be a dict"),
        ({"f": 3}, "must be a function"),
        ({"a/b": max}, "without a slash"),
        ({1: max}, "must be a text"),
        ({"residual": max}, "uses itself"),
        ({"bits": max}, "uses itself"),
    ],
    ids=["list", "number", "slash", "key", "column", "axis"],
)
def test_a_bad_record_on_one_rank_is_refused_on_all(comm, game, record, complaint):
    with pytest.raises(InputError, match=complaint):
        solve(game, record=record if comm.rank == 1 else None)


@pytest.mark.parametrize(
    ("method", "steps"), [("cdpsvrg", "auto"), ("cdpsvrg", "plain"), ("tree-qn", "auto")]
)
def test_watching_stays_in_the_file_and_out_of_the_plotted_cost(comm, game, method, steps):
    options = {"steps": steps, "rounds": 40, "tol": 0}
    alone = solve(game, method, **options)
    watched = solve(game, method, monitor_every=1, record={"x": lambda x, y: x[0]}, callback=id, **options)
    assert alone.summary["watch_bytes"] == 0
    extra = watched.summary["total_bytes"] - alone.summary["total_bytes"]
    assert extra > 0.1 * alone.summary["total_bytes"]
    plotted, unwatched = costs(watched.trace), costs(alone.trace)
    for cost in ("bytes", "hops"):
        assert (np.diff(plotted[cost]) > 0).all() and plotted[cost][-1] <= 1.01 * unwatched[cost][-1]
    if comm.rank == 0:  # Nothing but monitoring has been left out.
        assert plotted["bytes"][-1] >= unwatched["bytes"][-1] - alone.control["monitor_bytes"].sum()


def test_the_summary_has_the_same_keys_under_every_rule(game):
    runs = [("cdpsvrg", {"steps": steps}) for steps in ("auto", "plain", "theory", "paper")]
    runs += [("crdpsg", {"step": 0.01}), ("cdpsvrg", {"monitor_every": 0}), ("gteg", {}), ("tree-qn", {})]
    first, *others = (set(solve(game, method, rounds=6, **options).summary) for method, options in runs)
    assert all(keys == first for keys in others)


@pytest.mark.parametrize("method", ["cdpsvrg", "gteg"])
def test_a_step_by_hand_is_called_that(game, method):
    assert "by hand: " in header(solve(game, method, rounds=2, step=0.01).config)
    assert "by hand" not in header(solve(game, method, rounds=2).config)

import numpy as np
import pytest

import decsp_mpi
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.studies.plan import GOSSIP
from decsp_mpi.studies.runner import Runner
from decsp_mpi.studies.search_space import search_spaces

pytestmark = pytest.mark.mpi


@pytest.fixture
def runner(comm, common_path):
    for name in ("finished", "results"):
        (common_path / name).mkdir(exist_ok=True)
    problem = decsp_mpi.RobustLogistic(decsp_mpi.load_data("synthetic:120x6", comm=comm), lam=0.1, batches=3)
    with World(comm) as world:
        yield Runner(world, problem, common_path, common_path / "running", {})


@pytest.mark.parametrize(
    "rule", [{"steps": "plain", "monitor_every": 0}, {"steps": "auto", "monitor_every": None}]
)
def test_a_row_is_what_an_unwatched_run_of_that_length_gives(comm, runner, rule):
    options = {"topology": "ring", "rounds": 300, **rule}
    run = runner.run("cdpsvrg", "run", options, goal=1e-6)
    row = run.first_row_within(1e-6)
    assert run.stop_reason == "callback" and run.trace["round"][row] < run.trace["round"][-1] + 1 < 300

    options |= {"rounds": run.trace["round"][row], "init": "random", "tol": 0}
    alone = decsp_mpi.solve(runner.problem, comm=comm, **options)
    assert run.trace["bytes"][row] == alone.summary["bytes"]
    # The lone run pays for one last reading, which is at most 12 bytes a coordinate and some scalars.
    assert (
        0 <= alone.summary["control_bytes"] - run.trace["control_bytes"][row] <= comm.size * (12 * 12 + 250)
    )
    if comm.rank == 0:
        nodes = np.hstack([alone.nodes_x, alone.nodes_y])
        assert run.trace["distance"][row] == pytest.approx(np.sum((nodes - runner.reference) ** 2), rel=1e-9)


@pytest.mark.parametrize("method", GOSSIP)
def test_a_trial_of_any_form_is_the_run_that_its_options_give(runner, method):
    setup = runner.start_of(method, topology="ring").config["setup"]
    forms, ends = search_spaces(runner.method(method), setup, runner.most_batches), []
    for form in forms:
        for moved in range(form.dimensions):
            point = tuple(
                -2.0 - (axis == moved) if axis < 2 else -1.0 + (axis == moved)
                for axis in range(form.dimensions)
            )
            options = form.options_at(point) | {"topology": "ring", "rounds": 60}
            ends.append(
                runner.try_out(method, options, lambda _: False, lambda trace: trace["distance"][-1], 0)[0]
            )
        _, rounds = runner.try_out(method, options, lambda _: False, lambda _: 0, 1)
        run = runner.run(method, "run", options | {"rounds": rounds}, goal=0)
        assert run.trace["distance"][-1] == pytest.approx(ends[-1], rel=1e-9)
    assert len(set(ends)) == len(ends)  # Every choice that the search has is a real one.

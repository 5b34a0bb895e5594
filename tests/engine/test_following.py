"""Following a run with a callback or its progress, and starting it from a given point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import decsp_mpi
from decsp_mpi import InputError, Problem, QuadraticGame, RobustLogistic, load_data, load_result
from tests.cluster.support import assert_same_run

pytestmark = pytest.mark.mpi


@pytest.fixture
def game(comm):
    return QuadraticGame(comm.rank, comm.size, dim_x=5, dim_y=3, batches=3, radius_x=0.8)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("cdpsvrg", {}),
        ("cdpsvrg", {"steps": "plain", "monitor_every": 7}),
        ("crdpsg", {"monitor_every": 0}),
        ("gteg", {}),
    ],
    ids=str,
)
def test_a_callback_sees_every_row_and_changes_no_iterate(comm, game, common_path, method, options):
    seen = []

    def scribble(reading):
        seen.append(vars(reading) | {"z": np.concatenate([reading.x, reading.y])})
        reading.x[:] = reading.y[:] = np.nan
        return len(seen)

    options = options | {"rounds": 60, "tol": 0}
    saving = {"out": common_path / "run.h5", "checkpoint_every": 0.01}
    followed = decsp_mpi.solve(game, method, callback=scribble, progress=True, **options, **saving)
    alone = decsp_mpi.solve(game, method, **options)
    assert_array_equal(followed.nodes_x, alone.nodes_x)
    assert_array_equal(followed.trace["residual"], alone.trace["residual"])
    if comm.rank:
        assert not seen
        return
    for name in ("round", "residual", "bytes", "seconds"):
        assert_array_equal([reading[name] for reading in seen], followed.trace[name])
    assert_array_equal(seen[0]["z"], 0)
    last = decsp_mpi.load_result(saving["out"])
    spread = np.ptp(np.hstack([last.nodes_x, last.nodes_y]), axis=0).max()
    assert_allclose(seen[-1]["z"], followed.z, atol=spread + 1e-6)


def test_a_callback_on_rank_0_alone_stops_all_and_the_run_resumes(comm, game, common_path):
    options = {"rounds": 50, "tol": 0, "monitor_every": 10}
    saving, rounds = {"out": common_path / "run.h5", "resume": True}, []
    enough = None if comm.rank else lambda reading: np.int64(reading.round) >= 20
    stopped = decsp_mpi.solve(game, callback=enough, **options, **saving)
    assert (stopped.stop_reason, stopped.rounds) == ("callback", 20)
    resumed = decsp_mpi.solve(
        game, callback=lambda reading: rounds.append(reading.round), **options, **saving
    )
    assert rounds == ([] if comm.rank else [30, 40, 50])
    assert_array_equal(resumed.nodes_x, decsp_mpi.solve(game, **options).nodes_x)


@pytest.mark.parametrize("when", [0, 10, 15])
def test_an_exception_in_a_callback_reaches_every_rank_and_the_run_is_saved(comm, game, common_path, when):
    options = {"rounds": 15, "monitor_every": 10, "out": common_path / "run.h5"}
    with pytest.raises(InputError, match=f"at round {when} the callback raised ZeroDivisionError") as caught:
        decsp_mpi.solve(game, callback=lambda reading: 1 / (reading.round - when), **options)
    assert isinstance(caught.value.__cause__, ZeroDivisionError) == (comm.rank == 0)
    assert load_result(options["out"]).rounds == when


def test_a_callback_that_is_no_function_is_refused_on_every_rank(comm, game):
    with pytest.raises(InputError, match="must be a function, not a list"):
        decsp_mpi.solve(game, callback=[] if comm.rank == 1 else None)


def test_rank_0_alone_prints_the_header_and_only_if_asked(comm, game, capsys):
    decsp_mpi.solve(game, rounds=3)
    assert capsys.readouterr() == ("", "")
    decsp_mpi.solve(game, rounds=3, progress=True)
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err == "" if comm.rank else printed.err.startswith(f"cdpsvrg on {comm.size} nodes")


def test_every_form_of_start_gives_the_same_run_on_another_number_of_ranks(comm, game, common_path):
    from mpi4py.MPI import COMM_SELF

    lone = QuadraticGame(0, 1, dim_x=5, dim_y=3, batches=3, radius_x=0.8)
    path = common_path / f"{comm.rank}.h5"
    rough = decsp_mpi.solve(lone, comm=COMM_SELF, tol=1e-6, out=path)
    starts = [path, str(path), (rough.x, rough.y.tolist()), None if comm.rank else rough]
    first = decsp_mpi.solve(game, start=rough)
    assert first.converged and first.rounds < decsp_mpi.solve(game).rounds
    assert_allclose(first.z, game.solution, atol=1e-7)
    for start in starts:
        assert_same_run(decsp_mpi.solve(game, start=start), first)


def test_a_start_comes_before_x0_and_is_projected():
    problem = Problem(lambda x, y, _: (x, -y), 2, 1, x0=7, y0=7, prox_x=decsp_mpi.prox.Ball(5))
    assert_allclose(decsp_mpi.solve(problem, start=([6, 8], [0]), rounds=0).z, [3, 4, 0])


def test_a_run_from_a_start_resumes_without_its_file(comm, game, common_path):
    path = common_path / "start.h5"
    decsp_mpi.solve(game, rounds=5, out=path)
    unbroken = decsp_mpi.solve(game, start=path, rounds=80, tol=0)
    options = {"start": path, "rounds": 80, "tol": 0, "out": common_path / "run.h5", "resume": True}
    decsp_mpi.solve(game, time_limit=0, **options)
    if comm.rank == 0:
        path.unlink()
    decsp_mpi.solve(game, time_limit=0, **options | {"start": None})
    assert_same_run(decsp_mpi.solve(game, **options), unbroken)


def test_a_bad_start_is_refused_on_every_rank(game, common_path):
    other = decsp_mpi.solve(Problem(lambda x, y, _: (x, -y), 4, 4), rounds=0)
    for start, words in [
        (other, "has 8 numbers, and does not fit this problem, with 5 in x and 3 in y"),
        ((np.zeros(5), np.zeros(4)), "does not fit"),
        ((np.full(5, np.nan), np.zeros(3)), "finite"),
        (("a", "b"), "does not fit"),
        (np.zeros(8), r"a pair \(x, y\)"),
        (common_path / "none.h5", "there is no file"),
    ]:
        with pytest.raises(InputError, match=words):
            decsp_mpi.solve(game, start=start)


def test_warm_starts_shorten_a_sweep():
    data, warm, saved = load_data("synthetic:200x10"), None, []
    for lam in (0.1, 0.099, 0.098):
        problem = RobustLogistic(data, lam=lam, batches=2)
        cold, warm = (decsp_mpi.solve(problem, tol=1e-5, start=start) for start in (None, warm))
        assert_allclose(warm.z, cold.z, atol=1e-3)
        saved.append(cold.rounds - warm.rounds)
    assert saved[0] == 0 < min(saved[1:])

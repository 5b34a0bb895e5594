"""A result without the nodes' states."""

import pytest
from numpy.testing import assert_array_equal

from decsp_mpi import InputError, RobustLogistic, load_data, load_result, solve
from decsp_mpi.cli import main
from tests.private.problems import assert_answer, personal

pytestmark = pytest.mark.mpi

DATA = "synthetic:80x5000"


@pytest.fixture
def problem():
    return RobustLogistic(load_data(DATA), batches=2)


def test_everything_but_resume_reads_it(comm, common_path, problem, capsys):
    small, whole, options = (
        common_path / "small.h5",
        common_path / "whole.h5",
        {"rounds": 6, "steps": "plain"},
    )
    result = solve(problem, out=whole, **options)
    solve(problem, out=small, small_file=True, **options)
    assert small.stat().st_size < 2 * result.z.nbytes < whole.stat().st_size / 5
    assert_array_equal(load_result(small).z, result.z)
    assert load_result(small).nodes_x is None
    assert solve(problem, start=small, reference=small, rounds=0).trace["distance"][0] == 0
    with pytest.raises(InputError, match=r"lacks the nodes' states.* --start"):
        solve(problem, out=small, resume=True, steps="plain")
    if comm.rank == 0:
        assert main(["show", str(small)]) == 0 and "objective" in capsys.readouterr().out
        assert main(["plot", str(small), str(whole), "--out", str(common_path / "plot.csv")]) == 0
        assert main(["predict", str(small), "--data", DATA, "--out", str(common_path / "rows.csv")]) == 0


def test_a_run_that_is_cut_off_can_still_resume(common_path, problem):
    options = {"out": common_path / "run.h5", "small_file": True, "steps": "plain", "tol": 0}
    first = solve(problem, time_limit=0.2, **options)
    assert first.stop_reason == "time_limit"
    assert solve(problem, resume=True, rounds=first.rounds + 2, **options).rounds == first.rounds + 2
    assert load_result(options["out"]).nodes_x is None


def test_it_keeps_the_private_answers(comm, common_path):
    problem, answer = personal(comm)
    solve(problem, out=common_path / "run.h5", small_file=True)
    assert_answer(load_result(common_path / "run.h5", rank=comm.rank), answer)

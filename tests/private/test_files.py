"""Results, checkpoints, starts and references keep each rank's private variables."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import decsp_mpi
from decsp_mpi import InputError, load_result
from decsp_mpi.cli.show import summary
from decsp_mpi.engine.header import header
from decsp_mpi.prox import Box
from tests.private.problems import assert_answer, market, personal

pytestmark = pytest.mark.mpi


@pytest.fixture
def solve(comm):
    return lambda problem, method=None, **settings: decsp_mpi.solve(problem, method, comm, **settings)


@pytest.fixture
def out(common_path):
    return common_path / "run.h5"


def test_the_file_has_every_ranks_own(solve, comm, out):
    problem, answer = personal(comm)
    result = solve(problem, out=out, reference="solve")
    saved = load_result(out, rank=comm.rank)
    assert_answer(saved, (result.x, result.y), atol=0)
    assert_array_equal(saved.reference, result.reference)
    assert_array_equal(load_result(out).z, comm.bcast(result.z))
    assert np.abs(saved.reference - problem.flatten(*answer)).max() < 1e-9
    assert "private_x ['u']" in header(saved.config) and "converged" in summary(saved)
    with h5py.File(out) as file:
        assert_array_equal(file["x"], result.x["c"])
        assert_array_equal(file[f"private/{comm.rank}/y"], result.y["v"])
    for rank in (-1, comm.size, "1"):
        with pytest.raises(InputError, match="has no rank"):
            load_result(out, rank)


def test_a_damaged_record_is_refused(solve, comm, out):
    solve(personal(comm)[0], out=out, rounds=2)
    if comm.rank == 0:
        with h5py.File(out, "r+") as file:
            del file["private/2/x"]
            file["private/2/x"] = np.zeros(99)
    comm.barrier()
    with pytest.raises(InputError, match="damaged"):
        load_result(out, 2)
    with pytest.raises(InputError, match="damaged"):
        solve(personal(comm)[0], out=out, resume=True)


@pytest.mark.parametrize(
    ("method", "settings"),
    [("tree-qn", {}), ("cdpsvrg", {"link_failures": 0.2}), ("crdpsg", {"steps": "plain"}), ("market", {})],
    ids=str,
)
def test_a_resumed_run_has_the_same_bits(solve, comm, out, method, settings):
    problem = market(comm)[0] if method == "market" else personal(comm, batches=2, noise=0.1)[0]
    settings |= {"method": None if method == "market" else method, "tol": 0}
    for rounds in (1, 2, 5, 13, 24):
        resumed = solve(problem, out=out, resume=True, rounds=rounds, **settings)
    unbroken = solve(problem, rounds=24, **settings)
    assert_array_equal(resumed.z, unbroken.z)
    for name in unbroken.trace.keys() - {"seconds", "watch_seconds"}:
        assert_array_equal(resumed.trace[name], unbroken.trace[name], name)
    assert_array_equal(solve(problem, out=out, resume=True, rounds=24, **settings).z, unbroken.z)


def test_a_checkpoint_leaves_no_mark(solve, comm, out):
    problem, _ = personal(comm)
    saving, plain = solve(problem, "tree-qn", out=out, checkpoint_every=1e-9), solve(problem, "tree-qn")
    assert (saving.rounds, saving.summary["error"]) == (plain.rounds, plain.summary["error"])
    assert_array_equal(saving.z, plain.z)


def test_one_ranks_other_private_problem_does_not_resume(solve, comm, out):
    solve(personal(comm)[0], out=out, rounds=2)
    is_last = comm.rank == comm.size - 1
    with pytest.raises(InputError, match=f"on rank {comm.size - 1}, x had the shape"):
        solve(personal(comm, 5 + is_last)[0], out=out, resume=True)
    with pytest.raises(InputError, match="cannot resume"):
        solve(personal(comm, prox_x={"u": Box(-9, 0.1) if is_last else None})[0], out=out, resume=True)


@pytest.mark.parametrize("form", ["file", "result", "pair"])
def test_a_start_gives_each_rank_its_own(solve, comm, out, form):
    problem, _ = personal(comm)
    first = solve(problem, out=out, rounds=3)
    start = {"file": out if comm.rank == 0 else None, "result": first, "pair": (first.x, first.y)}[form]
    assert_array_equal(solve(problem, "cdpsvrg", start=start, rounds=0).z, first.z)


def test_a_start_that_does_not_fit_is_refused(solve, comm, out):
    solve(personal(comm)[0], out=out, rounds=1)
    with pytest.raises(InputError, match="on rank 2 does not fit"):
        solve(personal(comm, 5 + (comm.rank == 2))[0], start=out)
    half = comm.Split(comm.rank % 2)
    with pytest.raises(InputError, match=f"private variables of {comm.size} ranks"):
        decsp_mpi.solve(personal(half)[0], comm=half, start=out)
    half.Free()


@pytest.mark.parametrize("method", ["tree-qn", "cdpsvrg"])
def test_the_distance_counts_them(solve, comm, out, method):
    problem, answer = personal(comm)
    solve(problem, out=out)
    for reference in (out, problem.flatten(*answer)):
        result = solve(problem, method, reference=reference, rounds=4, bits="none", topology="complete")
        private = sum(
            np.sum((found[key] - own[key]) ** 2)
            for found, own, key in zip((result.x, result.y), answer, "uv", strict=True)
        )
        if (total := comm.reduce(private)) is not None:
            total += np.sum(
                (result.nodes_x["c"] - answer[0]["c"]) ** 2 + (result.nodes_y["s"] - answer[1]["s"]) ** 2
            )
            assert result.summary["distance"] == pytest.approx(total, rel=1e-5)

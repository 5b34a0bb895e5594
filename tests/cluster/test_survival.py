"""Jobs that lose ranks to SIGKILL. They need Open MPI's fault tolerance."""

import re
import subprocess
from contextlib import ExitStack, nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from decsp_mpi import InputError, QuadraticGame, launch, load_result
from decsp_mpi.cli.show import summary
from decsp_mpi.network.launching.mpirun import find_launcher, finish_job, start_job
from tests.cluster import survivors, trials
from tests.cluster.support import assert_same_run, hosts_or_skip
from tests.commands import ENVIRONMENT, decsp

pytestmark = pytest.mark.launches

FEATURES, LABELS = trials.rows()


def answer_for(rows):
    return trials.saddle_point(FEATURES[rows], LABELS[rows], lam=0.1)


@pytest.fixture(scope="module")
def tolerant():
    version = subprocess.run([find_launcher(), "--version"], capture_output=True, text=True).stdout
    if not re.search(r"Open MPI\) ([5-9]|\d\d)", version):
        pytest.skip("only Open MPI 5 has fault tolerance")


def test_an_mpi_without_fault_tolerance_is_refused_before_the_data_is_read(tmp_path):
    job = decsp("run", "cdpsvrg", "--survive", "--data", "no-such-file", ranks=2, cwd=tmp_path)
    assert (job.returncode, job.stderr.count("mpirun --with-ft ulfm")) == (2, 1)


@pytest.mark.parametrize(
    ("seed", "on_hosts"), [(1, False), pytest.param(13, True, marks=pytest.mark.cluster)]
)
def test_deaths_at_random_leave_the_right_answer(tolerant, seed, on_hosts):
    with hosts_or_skip(4) if on_hosts else nullcontext() as hosts:
        trial = trials.run_trial(trials.plan(seed, 4, rounds=15), variant=1, ranks=4, hosts=hosts)
    assert (trial.verdict, trial.lost) == ("right", trial.victims), trial.said
    assert 0 in trial.lost and "the others took over" in trial.said


def test_a_run_has_a_summary_when_the_survivors_need_no_round(tolerant):
    result = launch(survivors.lose_a_rank_after_the_last_round, 3)
    assert (result.rounds, result.traffic["bytes"].sum()) == (5, 0)
    assert "of payload" in summary(result) and "rank 2; the others took over" in summary(result)


def test_tree_qn_outlives_its_root(tolerant):
    result, answer = launch(survivors.lose_the_root_and_a_leaf_of_the_tree, 5)
    assert result.converged and result.summary["lost_ranks"] == [0, 3]
    assert_allclose(result.z, answer, atol=1e-8)
    assert (np.diff(result.trace["hops"]) > 0).all() and result.trace["round"][-1] == result.rounds


def test_survivors_keep_their_private_variables(tolerant, tmp_path):
    result = launch(survivors.lose_the_root_with_its_private_variables, 3, out := tmp_path / "run.h5")
    assert result.converged and result.message.startswith("THE SURVIVORS' PROBLEM ONLY")
    common = np.average([1, 2], weights=[2, 3])
    for rank in (1, 2):
        assert_allclose(load_result(out, rank).z, [common, *[(rank + common) / 2] * (rank + 1)], atol=1e-7)
    assert_array_equal(load_result(out).z, result.z)
    with pytest.raises(InputError, match=r"surviving ranks \[1, 2\], and not of 0"):
        load_result(out, 0)


def test_a_result_that_comes_by_another_way_has_each_ranks_own_variables(tolerant, tmp_path):
    (tmp_path / "path").write_text("0 1\n1 2\n")
    assert not launch(survivors.lose_a_rank_that_should_pass_the_result_on, 3, tmp_path).summary["lost_ranks"]
    common = np.average([0, 1, 2], weights=[1, 2, 3])
    for rank in (0, 2):
        assert_allclose(
            np.load(tmp_path / f"{rank}.npy"), [common, *[(rank + common) / 2] * (rank + 1)], atol=1e-7
        )


def test_a_hand_over_outlives_the_root(tolerant):
    result = launch(survivors.lose_the_root_after_a_hand_over, 3)
    assert result.converged and result.summary["lost_ranks"] == [0]
    assert 0 < result.summary["handed_over_at"] < result.config["losses"]["totals"]["round"]


@pytest.fixture(scope="module")
def found(tolerant, tmp_path_factory):
    """By `launch`, so it is also the value of a job whose rank 0 has died."""
    folder = tmp_path_factory.mktemp("survival")
    survivors.save_rows(folder / "rows.csv", FEATURES, LABELS)
    (folder / "star").write_text("".join(f"{rank} 7\n" for rank in range(7)))
    return launch(survivors.lose_ranks, 8, folder, FEATURES, LABELS)


def test_the_option_alone_changes_no_iterate(found):
    without, with_option = found["unharmed"]
    assert_array_equal(with_option.nodes_x, without.nodes_x)
    assert (with_option.summary["bytes"], with_option.summary["lost_ranks"]) == (without.summary["bytes"], [])


def test_a_star_outlives_its_hub_and_a_death_during_the_recovery(found):
    result = found["game"]
    assert result.converged and result.summary["lost_ranks"] == [6, 7]
    assert_allclose(result.z, QuadraticGame(0, 1, dim_x=4, dim_y=3, batches=2).solution, atol=1e-7)
    assert "ranks 6, 7 died earlier" in found["refusal"]


def test_the_record_goes_on_when_rank_0_dies_in_a_checkpoint(found):
    result, trace = found["file"], found["file"].trace
    assert (result.rounds, result.summary["lost_ranks"], result.config["nodes"]) == (60, [0, 6, 7], 5)
    assert result.message.startswith("ran its 60 rounds")
    assert_array_equal(trace["round"][:3], [0, 10, 20])
    for name in ("round", "bytes", "control_bytes", "gradients", "seconds"):
        assert (np.diff(trace[name]) > 0).all(), name
    loss = trace["round"][3]
    assert 22 <= loss < 30 and trace["residual"][3] < trace["residual"][0] / 10
    assert [reading.round for reading in found["readings"]] == trace["round"][3:].tolist()

    # Six nodes with three neighbours each, and then five with two. Rank 0 took its last count with it.
    message = result.traffic["bytes"][0] / (60 - loss)
    expected = message * (6 * 3 * 20 + 5 * 3 * (loss - 20) + 5 * 2 * (60 - loss))
    assert result.summary["bytes"] == trace["bytes"][-1] == expected
    assert_same_run(load_result(result.path), result)
    assert not list(result.path.parent.glob(".run.h5*"))


def test_a_checkpoint_after_a_loss_resumes_to_the_same_bits(found):
    resumed, unbroken = found["resumed"], found["file"]
    assert resumed.summary["lost_ranks"] == [0, 6, 7]
    # It had no callback, shared no rows and summed the objective late: three trips along a tree of depth 2.
    resumed.trace.update({name: unbroken.trace[name] for name in ("control_bytes", "watch_bytes")})
    resumed.trace["hops"][-1] += 3 * 2
    resumed.trace["watch_hops"][-1] += 2 * 2  # of which the callback and the objective are watching
    assert_same_run(resumed, unbroken)


def test_rows_of_a_file_are_dealt_out_again_also_in_a_later_run(found):
    assert found["again"].converged and not found["again"].summary["survivors_only"]
    assert_allclose(found["again"].z, answer_for(slice(None)), atol=1e-7)


def test_rows_that_cannot_be_read_again_are_left_out_and_the_result_says_so(found):
    answers = {
        "private": answer_for(np.r_[tuple(survivors.own_rows(rank) for rank in (1, 2, 4, 5))]),
        "changed": answer_for(slice(300)),
        "own": [2.5, 2.5, 0],
    }
    for name, answer in answers.items():
        result = found[name]
        assert result.converged and result.summary["survivors_only"], name
        assert result.message.startswith("THE SURVIVORS' PROBLEM ONLY, without the data of ranks 0, ")
        assert_allclose(result.z, answer, atol=1e-7, err_msg=name)
    ranks = found["own"].trace["ranks"]
    assert (ranks[0], ranks[-1]) == pytest.approx((7 / 3, 2.5))


START = """
import os, signal, decsp_mpi
from tests.cluster.survivors import RANK, acting, die

def solve(orders, **options):
    problem = decsp_mpi.Problem(lambda x, y, _: (x - 1, -y), 2, 1)
    decsp_mpi.solve(problem, acting(orders), tol=0, rounds=40, **options)
    print("FINISHED")

def die_and_freeze():
    os.kill(pids[2], signal.SIGSTOP)
    die()
"""
# name: the rest of the script, and what the job must print as it fails
ENDINGS = {
    "an exception": ("solve({(1, 9): lambda: 1 / 0}, survive=True)", "Rank 1 failed.*ZeroDivisionError"),
    "an exception before": ("1 / RANK; solve({}, survive=True)", "ZeroDivisionError"),
    "a death without survive": ("solve({(1, 9): die})", "failed, which ends the job"),
    "a frozen rank": (
        "from mpi4py import MPI; pids = MPI.COMM_WORLD.allgather(os.getpid())\n"
        "solve({(1, 20): die_and_freeze}, survive=True, hang_timeout=3, out='run.h5', checkpoint_every=1e-9)",
        r"Rank 0 .* has waited 3 s \(--hang-timeout\)",
    ),
}


@pytest.fixture(scope="module")
def jobs(tolerant, tmp_path_factory):
    """All at once, since they spend their time waiting."""
    folder = tmp_path_factory.mktemp("endings")
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "cwd": folder}
    yielding = ENVIRONMENT | {"OMPI_MCA_mpi_yield_when_idle": "1"}
    with ExitStack() as stack:
        started = {}
        for name, (script, _) in ENDINGS.items():
            ranks = 3 if name == "a frozen rank" else 2
            job = start_job(ranks, ["-c", START + script], ["--with-ft", "ulfm"], yielding, **options)
            started[name] = stack.enter_context(job)
            stack.callback(job.terminate)
        yield folder, started


@pytest.mark.parametrize("name", ENDINGS)
def test_what_is_not_survived_ends_the_job(jobs, name):
    folder, job = jobs[0], finish_job(jobs[1][name], 90)
    assert job.returncode != 0 and "FINISHED" not in job.stdout, job.stdout
    assert re.search(ENDINGS[name][1], job.stdout, re.DOTALL), job.stdout
    if name == "a frozen rank":
        checkpoint = load_result(folder / "run.h5")
        assert checkpoint.stop_reason == "running" and 10 < checkpoint.rounds <= 20

"""Whole jobs that are signalled, collide, break or hang."""

import json
import os
import re
import signal
import sys
from subprocess import DEVNULL, PIPE, Popen

import pytest

from decsp_mpi import load_result
from decsp_mpi.network.launching.mpirun import find_launcher, finish_job, job_environment
from tests.cluster.support import (
    STEERED,
    assert_same_run,
    background_job,
    foreign_venv,
    needs_proc,
    process_state,
    rank_processes,
    send,
    wait_until,
)
from tests.commands import ENVIRONMENT, decsp

pytestmark = pytest.mark.launches


def test_a_second_job_is_turned_away_and_sigusr1_saves_the_first(folder, unbroken):
    command = ["run", *STEERED, "--out", folder / "run.h5", "--resume", "--json"]
    with background_job(*command) as job:
        wait_until((folder / "running").exists, "the first job")
        second = decsp(*command, ranks=2)
        assert (second.returncode, second.stderr.count("another job is writing")) == (2, 1)
        job.send_signal(signal.SIGUSR1)
        first = finish_job(job, 60)
    assert (first.returncode, json.loads(first.stdout)["stop_reason"]) == (75, "signal")

    (folder / "hold").unlink()
    assert decsp(*command, ranks=2).returncode == 0
    assert_same_run(load_result(folder / "run.h5"), unbroken)


def test_the_time_limit_works_with_no_monitoring(tmp_path):
    options = ["--monitor-every", 0, "--rounds", "1e9", "--time-limit", 1, "--out", tmp_path / "run.h5"]
    job = decsp("run", "crdpsg", "--problem", "quadratic", *options, ranks=3)
    assert (job.returncode, load_result(tmp_path / "run.h5").stop_reason) == (75, "time_limit")


def test_an_exception_on_one_rank_ends_the_job_with_its_traceback(folder):
    (folder / "raise").touch()
    job = decsp("run", *STEERED, "--out", folder / "run.h5", ranks=3)
    assert job.returncode == 1
    assert "Rank 1 failed" in job.stderr and "ZeroDivisionError: the gradient broke" in job.stderr


@needs_proc
@pytest.mark.parametrize("how", ["in its gradient", "stopped"])
def test_a_rank_that_hangs_is_named_and_the_job_ends(folder, how):
    options = ["--hang-timeout", 3, "--checkpoint-every", 0.1, "--out", folder / "run.h5"]
    with background_job("run", *STEERED, *options) as job:
        wait_until(lambda: (folder / "running").exists() and (folder / "run.h5").exists(), "a checkpoint")
        ranks = rank_processes(job)
        if how == "stopped":
            send(signal.SIGSTOP, ranks[1])
        else:
            (folder / "hang").touch()
        ended = finish_job(job, 60)
    assert ended.returncode != 0
    assert re.search(r"Rank 0 on .* has waited 3 s \(--hang-timeout\) for rank 1", ended.stderr)
    if how == "in its gradient":
        assert re.search(r"Rank 1 on .* hangs.*problems.py.*time.sleep\(3600\)", ended.stderr, re.DOTALL)
    wait_until(lambda: not any(map(process_state, ranks)), "the ranks to end")
    assert load_result(folder / "run.h5").rounds > 0


@pytest.mark.parametrize("foreign", ["launcher", "library"])
def test_a_launcher_of_another_mpi_is_one_error(tmp_path, foreign):
    launcher = foreign_venv() / "bin" / "mpirun" if foreign == "launcher" else find_launcher()
    python = foreign_venv() / "bin" / "python" if foreign == "library" else sys.executable
    command = [launcher, "-n", "3", python, "-m", "decsp_mpi.cdpsvrg"]
    options = {"env": job_environment(ENVIRONMENT), "stdout": PIPE, "stderr": PIPE, "stdin": DEVNULL}
    job = finish_job(Popen(command, cwd=tmp_path, text=True, **options), 120)
    assert (job.returncode, job.stderr.count("the launcher belongs to another MPI")) == (2, 1)
    assert "Warning" not in job.stderr and not job.stdout and not os.listdir(tmp_path)

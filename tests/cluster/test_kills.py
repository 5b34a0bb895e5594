"""SIGKILL at random moments. DECSP_TEST_KILLS sets how many each method suffers."""

import os
import random
import signal
import time

import pytest

from decsp_mpi import load_result
from decsp_mpi.network.launching.mpirun import finish_job
from tests.cluster.support import (
    assert_same_run,
    background_job,
    needs_proc,
    process_state,
    rank_processes,
    send,
    wait_until,
)
from tests.commands import decsp

pytestmark = [pytest.mark.launches, needs_proc]

KILLS = int(os.environ.get("DECSP_TEST_KILLS", "3"))
RANKS = 3
# It converges slowly, and the entropy coding makes the byte counts depend on every iterate.
RUN = ["--data", "synthetic:300x40", "--lam", "1e-5", "--coding", "entropy", "--tol", "0", "--quiet"]
RUN += ["--monitor-every", "25"]


def half_written(folder):
    return list(folder.glob(".run.h5.*.partial"))


def freeze_in_a_save(root, folder, chance):
    """Stop rank 0 at some point after it has begun to write, and before the rename."""

    def try_once():
        if not half_written(folder):
            return False
        time.sleep(chance.uniform(0, 0.01))
        send(signal.SIGSTOP, root)
        wait_until(lambda: process_state(root) == "T", "rank 0 to stop", pause=0.001)
        if any(path.stat().st_size for path in half_written(folder)):
            return True
        send(signal.SIGCONT, root)
        return False

    wait_until(try_once, "a save", pause=0.001)


def kill_once(command, out, chance, in_a_save):
    def version():
        return out.exists() and out.stat().st_mtime_ns

    before = version()
    # A launcher that is killed cannot remove its own scratch files.
    scratch = dict.fromkeys(("TMPDIR", "OMPI_MCA_btl_sm_backing_directory"), str(out.parent))
    with background_job(*command, ranks=RANKS, environment=scratch) as job:
        wait_until(lambda: version() != before or job.poll() is not None, "a new checkpoint")
        assert job.poll() is None, job.stderr.read()
        ranks = rank_processes(job)
        time.sleep(chance.uniform(0, 0.2))
        if in_a_save:
            freeze_in_a_save(ranks[0], out.parent, chance)
            victims = chance.choice([[ranks[0]], [job.pid, *ranks]])
        else:
            victims = chance.choice([[chance.choice(ranks)], [job.pid], [job.pid, *ranks]])
        send(signal.SIGKILL, *victims)
        assert finish_job(job, 60).returncode != 0
        wait_until(lambda: not any(map(process_state, ranks)), "the other ranks to end")


@pytest.mark.parametrize("method", ["crdpsg", "cdpsvrg"])
def test_killed_runs_resume_to_the_same_bits(tmp_path, method):
    out, chance = tmp_path / "run.h5", random.Random(method)
    command = ["run", method, *RUN, "--out", out, "--resume"]
    reached, in_saves = [0], 0
    for kill in range(KILLS):
        kill_once([*command, "--rounds", "1e9", "--checkpoint-every", "0.02"], out, chance, kill % 3 == 0)
        in_saves += bool(half_written(tmp_path))
        checkpoint = load_result(out)
        assert checkpoint.rounds > reached[-1]
        reached.append(checkpoint.rounds)
    print(f"{method}: {KILLS} kills, {in_saves} of them during a save, at the rounds {reached[1:]}")
    assert in_saves >= KILLS / 3

    rounds = ["--rounds", reached[-1] + 100]
    for arguments in (command, ["run", method, *RUN, "--out", tmp_path / "unbroken.h5"]):
        job = decsp(*arguments, *rounds, ranks=RANKS)
        assert job.returncode == 0, job.stderr
    assert_same_run(load_result(out), load_result(tmp_path / "unbroken.h5"))
    assert not list(tmp_path.glob(".run.h5*"))

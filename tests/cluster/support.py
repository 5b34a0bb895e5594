"""What the tests of interrupted runs share."""

import os
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from decsp_mpi.bench.namespaces import namespace_hosts
from decsp_mpi.errors import InputError
from decsp_mpi.methods import built_in_method
from decsp_mpi.network.launching.mpirun import finish_job, start_job
from tests.commands import ENVIRONMENT

STEERED = ("cdpsvrg", "--problem", "tests.cluster.problems:steered", "--tol", "0", "--rounds", "1000")


def assert_same_run(found, expected):
    """Bit for bit, apart from the clock."""
    assert (found.stop_reason, found.rounds) == (expected.stop_reason, expected.rounds)
    for name in ("x", "y", "nodes_x", "nodes_y"):
        assert_array_equal(getattr(found, name), getattr(expected, name), name)
    for group in ("traffic", "trace"):
        ours, theirs = getattr(found, group), getattr(expected, group)
        assert ours.keys() == theirs.keys()
        for name in ours.keys() - {"seconds", "watch_seconds"}:
            assert_array_equal(ours[name], theirs[name], f"{group}/{name}")


def acting(name, round_, action):
    """That method, which also calls `action` once it has passed that round."""

    class Acting(built_in_method(name)):
        def step(self):
            before = self.node.exchange.rounds
            super().step()
            if before < round_ <= self.node.exchange.rounds:
                action()

    Acting.name = name
    return Acting


def wait_until(condition, what, *, pause=0.02, patience=120):
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return value


@contextmanager
def background_job(*arguments, ranks=2, environment=None):
    """`python -m decsp_mpi ARGUMENTS` under mpirun. It does not outlive the block."""
    words = ["-m", "decsp_mpi", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    job = start_job(ranks, words, environment=ENVIRONMENT | (environment or {}), **pipes)
    try:
        yield job
    finally:
        if job.poll() is None:
            job.terminate()
            finish_job(job, 30)


def descendants(pid):
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            for child in map(int, listing.read_text().split()):
                found += [child, *descendants(child)]
    return found


def rank_processes(job):
    """The process ids of a running job, by rank."""
    ranks = {}
    for pid in descendants(job.pid):
        for entry in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0"):
            name, _, value = entry.partition(b"=")
            if name in (b"OMPI_COMM_WORLD_RANK", b"PMI_RANK"):
                ranks[int(value)] = pid
    return [ranks[rank] for rank in sorted(ranks)]


def process_state(pid):
    """R, S, T for stopped, and so on; empty once it has ended."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0].strip("ZX")
    except OSError:
        return ""


def send(number, *pids):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def foreign_venv():
    if not (folder := os.environ.get("DECSP_TEST_FOREIGN_VENV")):
        pytest.skip("DECSP_TEST_FOREIGN_VENV does not name a venv with another MPI")
    return Path(folder)


@contextmanager
def hosts_or_skip(count, **options):
    try:
        with namespace_hosts(1):
            pass
    except InputError as error:
        pytest.skip(str(error))
    with namespace_hosts(count, **options) as hosts:
        yield hosts


needs_proc = pytest.mark.skipif(
    not Path("/proc/thread-self/children").exists(), reason="finding a job's ranks needs Linux's /proc"
)

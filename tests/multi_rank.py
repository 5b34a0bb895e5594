"""A pytest plugin for tests that run on several ranks. They are marked `mpi`, and take `comm`.

Under `mpirun -n 4 python -m pytest` they run in place. Plain `pytest` never starts MPI itself: it starts such
a job, and reports each of its tests as its own. After a failure it starts another job for the rest.
Tests marked `launches` start jobs themselves, so they run under plain pytest only.
"""

import json
import os
import subprocess
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest

from decsp_mpi.network.launching.mpi_init import launched, start_mpi
from decsp_mpi.network.launching.mpirun import finish_job, start_job

RANKS, RANK = launched()
JOB_RANKS = 4
SECONDS_FOR_A_TEST = float(os.environ.get("DECSP_TEST_SECONDS", 300))
SECONDS_FOR_THE_OTHERS = 5  # to finish a test that has failed on this rank
JOB_VARIABLE = "DECSP_TEST_JOB"  # the folder with the job's list of tests, its reports and its output
JOB = pytest.StashKey()


def is_multi_rank(item):
    return item.get_closest_marker("mpi") is not None


@pytest.fixture
def comm():
    return start_mpi().COMM_WORLD


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if RANK > 0:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw.write = lambda *args, **kwargs: None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if RANKS > 1:
        if folder := os.environ.get(JOB_VARIABLE):
            wanted = set(json.loads(Path(folder, "tests").read_text()))
            here = [item.nodeid in wanted for item in items]
        else:
            here = [is_multi_rank(i) or not (RANK or i.get_closest_marker("launches")) for i in items]
        config.hook.pytest_deselected(
            items=[item for item, kept in zip(items, here, strict=True) if not kept]
        )
        items[:] = [item for item, kept in zip(items, here, strict=True) if kept]
    # Multi-rank tests come first, so that no rank waits while rank 0 runs the serial ones.
    items.sort(key=lambda item: not is_multi_rank(item))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    """On the ranks. A test has failed if it has on any of them."""
    report = yield
    if RANKS == 1 or not is_multi_rank(item):
        return report
    failure = f"On rank {RANK}:\n{report.longreprtext}" if report.failed else ""
    meeting, deadline = channel().Ibarrier(), time.monotonic() + SECONDS_FOR_THE_OTHERS
    while failure and not meeting.Test():
        if time.monotonic() > deadline:  # They wait for this rank, inside the test.
            with item.config.pluginmanager.get_plugin("capturemanager").global_and_fixture_disabled():
                print(f"\nFAILED {item.nodeid}\n{failure}", flush=True)
                time.sleep(0.5)  # At an abort, the launcher drops what it has not yet passed on.
                channel().Abort(1)
    meeting.Wait()
    if failures := [text for text in channel().allgather(failure) if text]:
        report.outcome, report.longrepr = "failed", failures[0]
    if RANK == 0 and (folder := os.environ.get(JOB_VARIABLE)):
        with Path(folder, "reports").open("a") as reports:
            plain = item.config.hook.pytest_report_to_serializable(config=item.config, report=report)
            print(json.dumps(plain), file=reports)
    return report


@cache
def channel():
    return start_mpi().COMM_WORLD.Dup()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item):
    """Under plain pytest, a multi-rank test's reports come from the job."""
    if RANKS > 1 or not is_multi_rank(item):
        return None
    stash, items = item.config.stash, item.session.items
    if JOB not in stash or stash[JOB].is_over:
        stash[JOB] = Job(item.config, [*filter(is_multi_rank, items[items.index(item) :])])
        item.config.add_cleanup(stash[JOB].end)
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    for report in stash[JOB].reports_of(item):
        item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


class Job:
    """It ends at its first failure, which may have left messages that a later test would receive."""

    def __init__(self, config, items):
        self.config, self.last, self.is_over = config, items[-1], False
        self.scratch = tempfile.TemporaryDirectory()
        folder = Path(self.scratch.name)
        (folder / "tests").write_text(json.dumps([item.nodeid for item in items]))
        self.reports, self.output = (folder / "reports").open("w+"), folder / "output"
        files = dict.fromkeys(str(item.path) for item in items)
        arguments = [
            "-m",
            "pytest",
            "-qx",
            "--color=no",
            "-p",
            "no:cacheprovider",
            f"--rootdir={config.rootpath}",
            *files,
        ]
        with self.output.open("w") as output:
            self.process = start_job(
                JOB_RANKS,
                arguments,
                environment={JOB_VARIABLE: str(folder)},
                cwd=config.rootpath,
                stdout=output,
                stderr=subprocess.STDOUT,
            )

    def reports_of(self, item):
        reports, deadline = [], time.monotonic() + SECONDS_FOR_A_TEST
        while not (reports and reports[-1].when == "teardown"):
            if (report := self.next_report(deadline)) is None:
                return [self.failure_of(item)]
            assert report.nodeid == item.nodeid, "the job runs the tests in another order"
            reports.append(report)
        if any(report.failed for report in reports):
            self.end(patience=SECONDS_FOR_THE_OTHERS)
        elif item is self.last:
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(SECONDS_FOR_A_TEST)
            if self.process.returncode != 0:
                return [self.failure_of(item)]
        return reports

    def next_report(self, deadline):
        line = ""
        while True:
            is_running = self.process.poll() is None and time.monotonic() < deadline
            if (line := line + self.reports.readline()).endswith("\n"):
                report = self.config.hook.pytest_report_from_serializable(
                    config=self.config, data=json.loads(line)
                )
                if isinstance(report.longrepr, list):  # the place and the reason of a skip
                    report.longrepr = tuple(report.longrepr)
                return report
            if not is_running:
                return None
            time.sleep(0.05)

    def failure_of(self, item):
        status = self.process.poll()
        cause = f"took over {SECONDS_FOR_A_TEST:g} s" if status is None else f"ended with status {status}"
        text = f"The job {cause} in this test:\n{self.output.read_text(errors='replace')[-8000:]}"
        self.end()
        return pytest.TestReport(item.nodeid, item.location, {}, "failed", text, "call")

    def end(self, patience=0):
        if not self.is_over:
            self.is_over = True
            with suppress(subprocess.TimeoutExpired):
                finish_job(self.process, patience)
            self.reports.close()
            self.scratch.cleanup()

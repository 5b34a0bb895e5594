"""Launches the tests that are marked `mpi`."""

import pytest

from decsp_mpi.network.jobs import run_job


@pytest.mark.launches
def test_on_four_ranks(request):
    arguments = ["-m", "pytest", "-q", "-m", "mpi", "-p", "no:cacheprovider"]
    job = run_job(4, arguments, timeout=600, cwd=request.config.rootpath)
    assert job.returncode == 0, job.stdout[-6000:] + job.stderr[-3000:]
    assert " passed" in job.stdout

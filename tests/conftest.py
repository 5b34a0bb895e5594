"""Fixtures for all tests. multi_rank.py runs those that are marked `mpi`."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest

from decsp_mpi import kernels

pytest_plugins = ["tests.multi_rank"]

# Open MPI would spend a second at each start on looking for a fabric, and the tests start hundreds of jobs.
os.environ.setdefault("OMPI_MCA_btl", "^ofi,uct")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def common_path(comm):
    """One scratch folder for all the ranks."""
    folder = comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)
    yield Path(folder)
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


@pytest.fixture(params=["compiled", "numpy"])
def backend(request, monkeypatch):
    monkeypatch.setenv("DECSP_KERNELS", request.param)
    return kernels.backend()


@pytest.fixture
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return SHARED_DATA

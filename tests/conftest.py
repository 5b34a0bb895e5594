"""Multi-rank tests are ordinary functions that are marked `mpi` and take `comm`.

Under `mpirun -n 4 python -m pytest` they run in place. Plain `pytest` never starts MPI itself:
test_multi_rank.py launches them. Tests marked `launches` start jobs, so they run under plain pytest only.
"""

import shutil
import tempfile
from pathlib import Path

import pytest

from decsp_mpi import kernels
from decsp_mpi.network.launcher import launched, start_mpi

RANKS, RANK = launched()
SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_collection_modifyitems(config, items):
    def belongs_here(item):
        if RANKS == 1:
            return not item.get_closest_marker("mpi")
        return item.get_closest_marker("mpi") or (RANK == 0 and not item.get_closest_marker("launches"))

    config.hook.pytest_deselected(items=[item for item in items if not belongs_here(item)])
    # Multi-rank tests come first, so that no rank waits while rank 0 runs the serial ones.
    items[:] = sorted(filter(belongs_here, items), key=lambda item: not item.get_closest_marker("mpi"))


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if RANK > 0:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw.write = lambda *args, **kwargs: None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and item.get_closest_marker("mpi"):
        # The other ranks may be waiting for this one.
        with item.config.pluginmanager.get_plugin("capturemanager").global_and_fixture_disabled():
            print(f"\nFAILED on rank {RANK}: {item.nodeid}\n{report.longreprtext}", flush=True)
            start_mpi().COMM_WORLD.Abort(1)
    return report


@pytest.fixture
def comm():
    return start_mpi().COMM_WORLD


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

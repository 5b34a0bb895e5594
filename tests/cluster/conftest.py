import pytest

from decsp_mpi import load_result
from tests.cluster.support import STEERED
from tests.commands import decsp


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where a test and `problems.steered` leave word for each other. The run crawls until `hold` goes."""
    monkeypatch.setenv("DECSP_TEST_FOLDER", str(tmp_path))
    (tmp_path / "hold").touch()
    return tmp_path


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The steered run on two ranks, left in peace."""
    folder = tmp_path_factory.mktemp("unbroken")
    job = decsp(
        "run", *STEERED, "--out", folder / "run.h5", ranks=2, environment={"DECSP_TEST_FOLDER": str(folder)}
    )
    assert job.returncode == 0, job.stderr
    return load_result(folder / "run.h5")

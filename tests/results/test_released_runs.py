"""Under `plain`, `theory` and `paper`, every method gives the bits of release f93d06f, resumed or not."""

import json
import zipfile

import pytest

from tests.commands import ROOT
from tests.results.released_runs import CASES, RANKS, digest, run

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("case", CASES)
def test_iterates_and_payload(comm, common_path, case):
    if comm.size != RANKS:
        pytest.skip(f"the runs were recorded on {RANKS} ranks")
    with zipfile.ZipFile(ROOT / "tests/fixtures/format-1/runs.zip") as archive:
        released = json.loads(archive.read("digests.json"))[case]
        if comm.rank == 0:
            archive.extract(f"{case}.h5", common_path)
    fresh, resumed = run(comm, case), run(comm, case, out=common_path / f"{case}.h5", resume=True)
    assert case != "rollbacks" or fresh.summary["retreats"] == resumed.summary["retreats"] > 0
    if comm.rank == 0:
        assert digest(fresh) == digest(resumed) == released

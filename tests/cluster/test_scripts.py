"""The shipped files that need no scheduler to be tried."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from decsp_mpi import load_result
from decsp_mpi.network.jobs import job_environment
from decsp_mpi.studies.namespaces import HEAD
from tests.cluster.support import foreign_venv, hosts_or_skip
from tests.commands import ENVIRONMENT, ROOT

pytestmark = pytest.mark.launches


def test_the_pbs_template_runs_on_the_hosts_it_is_given(tmp_path):
    (tmp_path / "nodes").write_text("localhost\n" * 3)
    given = {
        "PBS_O_WORKDIR": str(tmp_path),
        "PBS_NODEFILE": str(tmp_path / "nodes"),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    environment = job_environment(ENVIRONMENT | given)
    subprocess.run(["timeout", "120", "bash", ROOT / "launch" / "pbs.sh"], env=environment, check=True)
    result = load_result(tmp_path / "decsp.h5")
    assert result.converged and result.config["nodes"] == 3


@pytest.mark.cluster
def test_mpich_reads_its_example_hostfile():
    # The `fork` launcher starts every host's ranks here, and each learns how many share its host.
    command = [
        foreign_venv() / "bin" / "mpiexec",
        "-launcher",
        "fork",
        "-f",
        ROOT / "hostfiles" / "mpich.txt",
    ]
    command += ["-n", "20", "printenv", "MPI_LOCALNRANKS"]
    with hosts_or_skip(4) as hosts:  # so that the names resolve
        counts = subprocess.check_output(hosts.command_on(HEAD, *command), timeout=120)
    assert counts.split() == [b"5"] * 20


def test_local_sh_refuses_a_bad_rank_count_before_it_installs(tmp_path):
    command = [ROOT / "launch" / "local.sh", "crdpsg", "-n", "many"]
    environment = os.environ | {"DECSP_VENV": str(tmp_path / "venv")}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert (done.returncode, os.listdir(tmp_path)) == (2, [])
    assert "-n needs the number of ranks" in done.stderr

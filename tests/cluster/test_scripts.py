"""The shipped files that need no scheduler to be tried."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from decsp_mpi import load_result
from decsp_mpi.bench.namespaces import HEAD
from decsp_mpi.network.launching.mpirun import find_launcher, job_environment
from decsp_mpi.network.slurm import plugin_for
from tests.cluster.support import foreign_venv, hosts_or_skip
from tests.commands import ENVIRONMENT, ROOT

pytestmark = pytest.mark.launches


def run_pbs_template(folder, walltime):
    """With scripts in the place of PBS's commands. qsub writes its arguments to the file `submitted`."""
    (folder / "nodes").write_text("localhost\n" * 3)
    (folder / "job").write_text(
        f"Job Id: 7.head\n    Resource_List.walltime = {walltime}\n"
        "    Submit_arguments = -q long -A $(lab) -l select=1:mpip\n\trocs=3 -N * launch/pbs.sh\n"
        "    project = p\n"
    )
    # As after ssh, the ranks' PATH does not lead to the venv.
    remote = f'PATH=/usr/bin:/bin exec {shlex.quote(find_launcher())} "$@"'
    for name, text in {
        "qstat": "cat job",
        "qsub": 'printf "%s\\n" "$@" >submitted',
        "mpiexec": remote,
    }.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o700)
    given = {
        "PBS_JOBID": "7.head",
        "PBS_O_WORKDIR": str(folder),
        "PBS_NODEFILE": str(folder / "nodes"),
        "PATH": os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]]),
    }
    command = ["timeout", "120", "bash", ROOT / "launch" / "pbs.sh"]
    return subprocess.run(command, env=job_environment(ENVIRONMENT | given), cwd=folder).returncode


def test_the_pbs_template_resubmits_with_its_options_and_completes(tmp_path):
    assert run_pbs_template(tmp_path, "00:00:01") == 75
    words = ["-q", "long", "-A", "$(lab)", "-l", "select=1:mpiprocs=3", "-N", "*", "launch/pbs.sh"]
    assert (tmp_path / "submitted").read_text().splitlines() == words

    (tmp_path / "submitted").unlink()
    assert run_pbs_template(tmp_path, "08:09:00") == 0
    result = load_result(tmp_path / "decsp.h5")
    assert result.converged and result.config["nodes"] == 3 and not (tmp_path / "submitted").exists()


@pytest.mark.parametrize(
    ("library", "site_default", "offered", "plugin"),
    [
        ("Open MPI 5.0.11", "none", "none pmi2 pmix pmix_v4", "pmix"),
        ("Open MPI 5.0.11", "pmi2", "none pmi2 pmix pmix_v4", "pmix"),
        ("Open MPI 5.0.11", "pmix_v3", "pmix pmix_v3 pmix_v4", "pmix_v3"),
        ("Open MPI 4.1.8", "none", "none pmi2 pmix", "pmi2"),
        ("MPICH 4.1.3", "", "none pmi2 pmix pmix_v4", "pmi2"),
        ("MPICH 3.4.0", "cray_shasta", "cray_shasta none pmi2 pmix_v4", "cray_shasta"),
    ],
)
def test_the_templates_ask_srun_for_a_plugin_that_the_site_has(library, site_default, offered, plugin):
    assert plugin_for(library, site_default, offered) == plugin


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

"""A real Slurm, with a controller and two nodes, on hosts made of network namespaces."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from decsp_mpi.bench.namespaces import HEAD
from decsp_mpi.network.launching.mpirun import job_environment
from tests.cluster.support import descendants, hosts_or_skip, send, wait_until
from tests.commands import ENVIRONMENT, ROOT

# No authentication, which is fit only for hosts that nothing else can reach.
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={head}
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
SlurmdSpoolDir={folder}/%n
TmpFS={folder}/%n
NodeName=node[01-02] CPUs=2
PartitionName=all Nodes=ALL Default=YES
"""


class Slurm:
    def __init__(self, hosts, folder):
        self._hosts, self._folder = hosts, folder
        self._daemons = []
        (folder / "slurm.conf").write_text(CONFIGURATION.format(head=HEAD, folder=folder))

    def start(self):
        log = self._start_daemon(HEAD, "slurmctld")
        wait_until(lambda: "Running as primary" in log.read_text(), "the controller")
        for name in self._hosts.names:
            self._start_daemon(name, "slurmd")
        wait_until(
            lambda: self.ask("sinfo", "--noheader", "--format=%D %t") == "2 idle", "the nodes", pause=0.2
        )

    def stop(self):
        # A job's steps leave the daemon's process tree, so Slurm has to end them.
        try:
            self.ask("scancel", "--user=root")
            wait_until(lambda: not self.ask("squeue", "--noheader"), "the queue to empty", pause=0.2)
        finally:
            for daemon in self._daemons:
                send(signal.SIGKILL, *descendants(daemon.pid), daemon.pid)
                daemon.wait()

    def ask(self, *words, cwd=None):
        command = self._hosts.command_on(HEAD, *map(str, words))
        done = subprocess.run(
            command, env=self._environment(), cwd=cwd, input="", capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, template, folder, options, arguments):
        """One rank on each node, asked for without --ntasks. The job prints to `folder`/log."""
        options = ["--parsable", "--nodes=2", "--ntasks-per-node=1", "--output=log", *options]
        return self.ask("sbatch", *options, ROOT / "launch" / template, *arguments, cwd=folder)

    def describe(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self.ask("scontrol", "show", "job", job)))

    def has_ended(self, job):
        return not self.ask("squeue", "--noheader", f"--jobs={job}")

    def exit_status(self, job):
        wait_until(lambda: self.has_ended(job), "the job's end", pause=0.2)
        return self.describe(job)["ExitCode"]

    def _start_daemon(self, host, daemon):
        log, command = self._folder / f"{host}.log", self._hosts.command_on(host, daemon, "-D")
        with log.open("w") as file:
            self._daemons.append(subprocess.Popen(command, env=self._environment(), stdout=file, stderr=file))
        return log

    def _environment(self):
        own = {
            "SLURM_CONF": str(self._folder / "slurm.conf"),
            "PATH": _path(),
            # Each node believes that it has the machine's cores to itself.
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "OMPI_MCA_pml": "ob1",
            "PRTE_MCA_hwloc_default_binding_policy": "none",
        }
        return job_environment(ENVIRONMENT | own)


@contextmanager
def running_slurm(folder):
    for tool in ("slurmctld", "slurmd", "sbatch", "srun", "scancel", "scontrol", "sinfo", "squeue"):
        if not shutil.which(tool, path=_path()):
            pytest.skip(f"{tool} is missing: install slurmctld, slurmd and slurm-client")
    with hosts_or_skip(2) as hosts:
        slurm = Slurm(hosts, folder)
        try:
            slurm.start()
            yield slurm
        finally:
            slurm.stop()


def _path():
    return os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])

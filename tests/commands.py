"""Running the command line as a user does."""

import os
import subprocess
import sys
from pathlib import Path

from decsp_mpi.network.launching.mpirun import run_job

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = {"PYTHONPATH": str(ROOT)}


def decsp(*arguments, ranks=None, cwd=None, timeout=180, environment=None, launcher_arguments=()):
    """`python -m decsp_mpi ARGUMENTS`, under mpirun if `ranks` is given."""
    words = ["-m", "decsp_mpi", *map(str, arguments)]
    extra = ENVIRONMENT | (environment or {})
    if ranks:
        return run_job(
            ranks, words, timeout, cwd=cwd, environment=extra, launcher_arguments=launcher_arguments
        )
    return subprocess.run(
        [sys.executable, *words],
        cwd=cwd,
        env=os.environ | extra,
        timeout=timeout,
        capture_output=True,
        text=True,
    )

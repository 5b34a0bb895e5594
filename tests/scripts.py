"""Running a user's script with plain `python`."""

import os
import subprocess
import sys

from tests.commands import ENVIRONMENT


def plain_environment(extra=None):
    """Without the settings for MPI that launch/test.sh makes, which a user's shell does not have."""
    prefixes = ("OMPI_", "PRTE_", "MPIR_", "OMP_")
    own = {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}
    return own | ENVIRONMENT | (extra or {})


def run_python(*arguments, environment=None, **options):
    command, variables = [sys.executable, *map(str, arguments)], plain_environment(environment)
    return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=120, **options)

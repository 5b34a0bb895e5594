"""For the job templates: it prints the value of `srun --mpi` that suits this site and this MPI library."""

from __future__ import annotations

import re
import subprocess
import sys

from decsp_mpi.errors import InputError
from decsp_mpi.network.launching.mpi_init import library_name


def plugin_for(library: str, site_default: str, offered: str) -> str:
    """`offered` is the output of `srun --mpi=list`, where only a PMIx with a version can be loaded."""
    if library.startswith("Open MPI") and "pmix_v" in offered and not site_default.startswith("pmix"):
        return "pmix"  # Open MPI 5 speaks nothing else.
    if site_default not in ("", "none"):
        return site_default
    return "pmi2" if "pmi2" in offered else "none"


def _ask(*command: str) -> str:
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout


if __name__ == "__main__":
    default = "".join(re.findall(r"^MpiDefault *= *(\w+)", _ask("scontrol", "show", "config"), re.MULTILINE))
    try:
        print(plugin_for(library_name(), default, _ask("srun", "--mpi=list")))
    except InputError as error:
        sys.exit(str(error))

"""The steps of docs/tutorial.md. `python -m tests.tutorial` runs them, and rewrites their output there."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from decsp_mpi.network.launching.mpirun import job_environment
from tests.commands import ENVIRONMENT, ROOT

PAGE = ROOT / "docs" / "tutorial.md"
STEP = re.compile(r"```sh\n([^`]*)```\n\n```text\n([^`]*)```")


def steps():
    """The commands of each, and what the page says that they print."""
    return STEP.findall(PAGE.read_text())


def write_files(folder):
    for content, name in re.findall(r"```python\n(# (\w+\.py)\n.*?)```", PAGE.read_text(), re.DOTALL):
        (folder / name).write_text(content)
    (folder / "launch").symlink_to(ROOT / "launch")


def output_of(commands, folder, environment=None):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = job_environment(ENVIRONMENT | {"PATH": path} | (environment or {}))
    # The header goes to stderr and the summary to stdout, and mpirun keeps no order between those.
    script = "".join(f"timeout 300 {line} >stdout; cat stdout\n" for line in commands.splitlines())
    options = {
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
    }
    done = subprocess.run(["bash", "-ec", script], cwd=folder, env=variables, **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


def main():
    with tempfile.TemporaryDirectory() as name:
        write_files(folder := Path(name))

        def rewritten(step):
            printed = step[2] if step[1].startswith("sbatch") else output_of(step[1], folder)
            return f"```sh\n{step[1]}```\n\n```text\n{printed}```"

        PAGE.write_text(STEP.sub(rewritten, PAGE.read_text()))


if __name__ == "__main__":
    main()

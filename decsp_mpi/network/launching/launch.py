"""Running a Python function on MPI ranks, from a script, a REPL or a notebook."""

from __future__ import annotations

import codecs
import linecache
import os
import pickle
import selectors
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

from decsp_mpi.errors import InputError
from decsp_mpi.network.faults import ulfm
from decsp_mpi.network.launching import mpirun, supervisor, worker
from decsp_mpi.network.launching.mpi_init import launched
from decsp_mpi.network.launching.mpirun import SHARED_MEMORY
from decsp_mpi.network.launching.pickling import pack

T = TypeVar("T")

_LOG, _STATUS = "log", "status"
_PIPE_BYTES = 1 << 20  # the most that a pipe can hold
# What a launcher has told this process about its own job would mislead the new one.
_OWN_JOB_VARIABLES = ("OMPI_COMM_WORLD_", "OMPI_UNIVERSE_SIZE", "PMI_", "PMIX_", "PRTE_LAUNCHED")
# In a scheduler's allocation, Open MPI 5, Open MPI 4 and MPICH would start ranks only on its hosts.
_IGNORING_SCHEDULERS = {
    "PRTE_MCA_ras": "^slurm,pbs,lsf,gridengine",
    "PRTE_MCA_plm": "ssh",
    "OMPI_MCA_ras": "^slurm,tm,lsf,gridengine",
    "OMPI_MCA_plm": "rsh",
    "HYDRA_RMK": "user",
    "HYDRA_LAUNCHER": "fork",
}


class RankTraceback(Exception):
    """The cause of an exception that `launch` raises. Its text is the traceback on the rank."""


def launch(function: Callable[..., T], nodes: int, *args: Any) -> T:
    """Run `function(*args)` on `nodes` MPI ranks of this machine, and return rank 0's value.

    Each rank is a new process, with copies of the arguments and of the globals that the function uses. What
    the ranks print appears here as it comes. The first exception on any rank ends them all and is raised
    here, with that rank's traceback as its cause. No rank outlives the call.
    """
    if not callable(function):
        raise InputError(f"launch needs a function, not a {type(function).__name__}: launch(f, nodes, *args)")
    if isinstance(nodes, bool) or not isinstance(nodes, Integral) or nodes < 1:
        raise InputError(f"nodes is {nodes!r}, but it must be a whole number, 1 or more")
    if launched()[0] > 1 or worker.MARK in os.environ:
        raise InputError(
            "launch starts its own ranks, and this process is already one. Run the script with plain "
            "`python`, or call the function directly"
        )
    # The folder and the pipes exist only here, so a scheduler's other hosts must stay out of it.
    command = [mpirun.find_launcher(), "-host", "localhost", "-n", str(nodes)]
    call = pack((function, args), "the function or an argument")
    with _job_folder(call, [*command, sys.executable, "-c", worker.PROGRAM]) as folder:
        return _outcome(folder)


@contextmanager
def _job_folder(call: bytes, command: list[str]) -> Iterator[Path]:
    """The private folder of a job that has ended or failed. The block's end leaves nothing of either."""
    with ExitStack() as stack:
        folder = _private_folder(stack, None)
        segments = _private_folder(stack, SHARED_MEMORY) if os.access(SHARED_MEMORY, os.W_OK) else folder
        _write_call(folder, call)
        outputs = [stack.enter_context(_Output(folder, name)) for name in worker.STREAMS]
        words = [supervisor.__file__, folder, segments, folder / _LOG, folder / _STATUS, *command, folder]
        process = subprocess.Popen(
            [sys.executable, "-I", "-S", *map(str, words)],
            stdin=subprocess.PIPE,
            env=_environment(folder, segments),
            start_new_session=True,  # so that a signal to our process group leaves it to clear up
        )
        stack.callback(_dismiss, process)
        selector = stack.enter_context(selectors.PollSelector())
        for output in outputs:
            selector.register(output, selectors.EVENT_READ)
        is_over = False
        while not is_over:
            selector.select(0.02)
            is_over = process.poll() is not None or any(
                (folder / f).exists() for f in (_STATUS, worker.FAILURE)
            )
            is_over = is_over or supervisor.has_fatal_death(folder)
            for output in outputs:
                output.pass_on()
        yield folder


def _private_folder(stack: ExitStack, parent: str | None) -> Path:
    folder = Path(tempfile.mkdtemp(prefix="decsp-launch-", dir=parent)).absolute()
    stack.callback(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _write_call(folder: Path, call: bytes) -> None:
    (folder / worker.CALL).write_bytes(call)
    (folder / worker.IMPORT_PATH).write_bytes(b"\0".join(map(os.fsencode, sys.path)))
    # A notebook's cells are in no file, and a rank's traceback should still show their lines.
    cells = {name: entry for name, entry in linecache.cache.copy().items() if entry[1:2] == (None,)}
    (folder / worker.SURROUNDINGS).write_bytes(pickle.dumps((sys.argv, cells)))


def _environment(folder: Path, segments: Path) -> dict[str, str]:
    # Open MPI 5 and 4 leave files behind when a job is ended, so those go where we remove them.
    scratch = dict.fromkeys(("PRTE_MCA_prte_tmpdir_base", "OMPI_MCA_orte_tmpdir_base"), str(folder))
    scratch |= {f"OMPI_MCA_btl_{name}_backing_directory": str(segments) for name in ("sm", "vader")}
    given = mpirun.job_environment({worker.MARK: "1"})
    kept = {name: given[name] for name in given if "_MCA_" in name or not name.startswith(_OWN_JOB_VARIABLES)}
    return scratch | ulfm.VARIABLES | _IGNORING_SCHEDULERS | kept


def _dismiss(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    process.communicate()


def _outcome(folder: Path) -> Any:
    if supervisor.has_fatal_death(folder):  # first, since it makes the other ranks fail
        raise _crash(folder, "", (folder / _LOG).read_text(errors="replace"))
    if (folder / worker.FAILURE).exists():
        packed, summary, report = pickle.loads((folder / worker.FAILURE).read_bytes())
        try:
            error = pickle.loads(packed)
        except Exception:  # Not every exception can be rebuilt from its arguments.
            error = RuntimeError(summary)
        raise error from RankTraceback(report)
    if not (folder / _STATUS).exists():
        raise RuntimeError("the launcher could not be started, or was ended from outside")
    status, said = int((folder / _STATUS).read_text()), (folder / _LOG).read_text(errors="replace")
    if status or not (folder / worker.VALUE).exists():
        raise _crash(folder, f"status {status} and ", said)
    print(said, end="", file=sys.stderr)
    with (folder / worker.VALUE).open("rb") as file:
        return pickle.load(file)


def _crash(folder: Path, status: str, said: str) -> RuntimeError:
    cause = supervisor.describe_first_death(folder) or "MPI may not start here, which `decsp doctor` checks"
    return RuntimeError(f"the job ended with {status}no exception: {cause}.\n{said}".strip())


class _Output:
    """One of the ranks' streams. It goes through `sys`, which is where a notebook listens."""

    def __init__(self, folder: Path, name: str) -> None:
        os.mkfifo(folder / name, 0o600)
        self._name, self._pipe = name, os.open(folder / name, os.O_RDWR | os.O_NONBLOCK)
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def __enter__(self) -> _Output:
        return self

    def __exit__(self, *exception: object) -> None:
        os.close(self._pipe)

    def fileno(self) -> int:
        return self._pipe

    def pass_on(self) -> None:
        with suppress(BlockingIOError):
            text = self._decoder.decode(os.read(self._pipe, _PIPE_BYTES))
            print(text, end="", file=getattr(sys, self._name), flush=True)

"""`launch`, on real ranks, from each kind of caller."""

import gc
import os
import re
import resource
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import pytest

import decsp_mpi
from decsp_mpi import InputError, launch
from decsp_mpi.network.launching.mpi_init import start_mpi
from decsp_mpi.network.launching.mpirun import SHARED_MEMORY, find_launcher
from tests.cluster.support import descendants, foreign_venv, needs_proc, process_state, wait_until
from tests.commands import ENVIRONMENT
from tests.scripts import plain_environment, run_python

pytestmark = [pytest.mark.launches, needs_proc]


def processes_using(folder):
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if f"TMPDIR={folder}".encode() in (entry / "environ").read_bytes().split(b"\0"):
                found.append(int(entry.name))
    return found


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The temporary folder of all that the test starts. No file or process may be left in it."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    yield folder
    assert (processes_using(folder), os.listdir(folder)) == ([], [])


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def solve_until(fault):
    rank, calls = start_mpi().COMM_WORLD.rank, []

    def gradient(x, y, batch):
        calls.append(None)
        if rank == 1 and len(calls) == 150:
            print("last words", end="")
            fault()
        return [1, 0.001] * x - rank, -y

    return decsp_mpi.solve(decsp_mpi.Problem(gradient, 2, 1), tol=0, rounds=1000)


def raise_(kind, *arguments):
    raise kind(*arguments)


@pytest.mark.parametrize(
    ("fault", "kind", "text"),
    [
        (lambda: {}["key"], KeyError, "key"),
        (lambda: raise_(InputError, "no good"), InputError, "no good"),
        (lambda: raise_(Unpicklable, 1, 2), RuntimeError, "rank 1 raised .*Unpicklable: 1 and 2"),
        (lambda: sys.exit(3), RuntimeError, "rank 1 called sys.exit.3."),
    ],
    ids=["ordinary", "input", "unpicklable", "exit"],
)
def test_an_exception_in_one_ranks_gradient_is_raised_here(scratch, capsys, fault, kind, text):
    with pytest.raises(kind, match=text) as caught:
        launch(solve_until, 2, fault)
    report = str(caught.value.__cause__)
    assert report.startswith("on rank 1") and "in gradient\n    fault()" in report
    assert capsys.readouterr() == ("last words", "")


def test_many_launches_in_a_row_leave_nothing(scratch):
    """Set DECSP_TEST_LAUNCHES=100 for a longer row."""

    def shared_files(failing):  # Local, so that the ranks need not import this module.
        """The entries of /dev/shm that the ranks use. Other jobs may add their own meanwhile."""
        comm = start_mpi().COMM_WORLD
        used = comm.allreduce(re.findall(rf"{SHARED_MEMORY}/[^/\s]+", Path("/proc/self/maps").read_text()))
        if comm.rank == failing:
            raise LookupError(comm.size, used)
        comm.barrier()
        return comm.size, used

    def holdings():
        return descendants(os.getpid()), len(os.listdir("/proc/self/fd")), threading.active_count()

    gc.collect()
    before = holdings()
    for turn in range(int(os.environ.get("DECSP_TEST_LAUNCHES", "3"))):
        nodes = 2 + turn // 3 % 3
        if turn % 3 == 1:
            with pytest.raises(LookupError) as caught:
                launch(shared_files, nodes, turn // 9 % nodes)
            size, used = caught.value.args
        else:
            size, used = launch(shared_files, nodes, None)
        assert size == nodes and used and not any(map(os.path.exists, used))
        assert (holdings(), processes_using(scratch), os.listdir(scratch)) == (before, [], [])


def test_the_launcher_is_that_of_the_loaded_library():
    library = min(foreign_venv().glob("lib/libmpi.so.*"))
    size = "lambda: start_mpi().COMM_WORLD.allreduce(1)"
    imports = "import decsp_mpi; from decsp_mpi.network.launching.mpi_init import start_mpi"
    code = f"{imports}; print(decsp_mpi.launch({size}, 2))"
    done = run_python("-c", code, environment={"MPI4PY_LIBMPI": str(library)})
    assert done.stdout == "2\n", done.stderr


def test_mpiexec_is_preferred_to_intels_wrapper(tmp_path, monkeypatch):
    for name in ("mpirun", "mpiexec"):
        (tmp_path / name).touch(0o700)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.delenv("MPI4PY_LIBMPI", raising=False)
    assert find_launcher() == str(tmp_path / "mpiexec")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSEGV])
def test_a_crash_names_its_rank_and_signal(scratch, number):
    def crash():
        comm = start_mpi().COMM_WORLD
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if comm.rank == 1:
            os.kill(os.getpid(), number)
        comm.Barrier()

    with pytest.raises(RuntimeError, match=f"rank 1 crashed or was killed, with {number.name}"):
        launch(crash, 2)


def test_it_runs_here_though_a_scheduler_has_given_other_hosts(scratch, monkeypatch):
    given = {"JOB_ID": "5", "JOBID": "5", "NODELIST": "n[1-2]", "TASKS_PER_NODE": "2(x2)", "NNODES": "2"}
    for name, value in (given | {"JOB_CPUS_PER_NODE": "2(x2)"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert launch(lambda: (start_mpi().COMM_WORLD.size, os.environ["SLURM_JOB_ID"]), 2) == (2, "5")


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((4, print), "needs a function"),
        ((print, 0), "whole number"),
        ((print, 2.5), "whole number"),
        ((print, 2, (x for x in "ab")), "cannot be sent"),
        ((launch, 1, print, 1), "already one"),
    ],
)
def test_bad_calls(scratch, arguments, text):
    with pytest.raises(InputError, match=text):
        launch(*arguments)


SCRIPT = """
import sys
sys.modules["cloudpickle"] = None
import os, numpy as np, decsp_mpi
print("top")

def node(shift):
    from mpi4py import MPI
    target = scale * MPI.COMM_WORLD.rank + shift
    assert os.environ["OMP_NUM_THREADS"] == "1"
    return decsp_mpi.solve(decsp_mpi.Problem(lambda x, y, _: (x - target, -y), 2, 1))

scale = 0
assert decsp_mpi.solve(decsp_mpi.Problem(lambda x, y, _: (x - 1, -y), 2, 1)).converged
scale = 2
result = decsp_mpi.launch(node, 3, 10)
print(result.x.round(6), result.nodes_x.shape, result.traffic["bytes"].sum() == result.summary["bytes"])
"""


def test_a_script_needs_no_guard_and_no_extra_and_may_have_solved_before(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = run_python(tmp_path / "script.py")
    assert (done.stdout, done.stderr) == ("top\n[12. 12.] (3, 2) True\n", "")


def test_a_repl(scratch):
    typed = "import decsp_mpi\ndef double(x):\n    return 2 * x\n\ndecsp_mpi.launch(double, 2, 21)\n"
    done = run_python("-i", input=typed)
    assert done.stdout == "42\n", done.stderr


WAITING = """
import signal, subprocess, time, decsp_mpi
def wait():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    subprocess.Popen(["sleep", "600"], start_new_session=True)
    print("waiting")
    time.sleep(600)
if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    decsp_mpi.launch(wait, 2)
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "killed"])
def test_output_comes_at_once_and_nothing_outlives_the_caller(scratch, number):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", WAITING], env=plain_environment(), **options) as caller:
        try:
            assert [caller.stdout.readline(), caller.stdout.readline()] == [b"waiting\n"] * 2
            started = descendants(caller.pid)
            assert [folder.stat().st_mode & 0o777 for folder in scratch.iterdir()] == [0o700]
        finally:
            os.killpg(caller.pid, number)
        assert caller.wait(30) == -number
    assert len(started) >= 6
    if number == signal.SIGKILL:
        wait_until(lambda: not any(map(process_state, started)), "the ranks to end", patience=30)
    assert not any(map(process_state, started))


CELLS = [
    """
import dataclasses, decsp_mpi

@dataclasses.dataclass
class Answer:
    total: int

class Refusal(Exception):
    pass

def node(refuse):
    from mpi4py import MPI
    comm = MPI.COMM_WORLD
    if refuse and comm.rank == 1:
        raise Refusal("not " + "today")
    total = comm.allreduce(1)
    print("rank", comm.rank)
    return Answer(total)
""",
    "decsp_mpi.launch(node, 2, False) == Answer(2)",
    "decsp_mpi.launch(node, 2, True)",
]


def test_a_real_jupyter_kernel(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    pytest.importorskip("cloudpickle")
    for name, value in (ENVIRONMENT | {"IPYTHONDIR": str(tmp_path)}).items():
        monkeypatch.setenv(name, value)
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in CELLS])
    nbclient.NotebookClient(notebook, timeout=120, allow_errors=True).execute()
    (*printed, value), (error,) = (cell.outputs for cell in notebook.cells[1:])
    assert sorted("".join(part.text for part in printed).splitlines()) == ["rank 0", "rank 1"]
    assert value.data["text/plain"] == "True"
    assert (error.ename, error.evalue) == ("Refusal", "not today")
    assert 'raise Refusal("not " + "today")' in "".join(error.traceback)

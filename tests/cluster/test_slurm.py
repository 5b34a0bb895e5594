"""The shipped templates, on a real Slurm."""

import pytest

from decsp_mpi import load_result
from tests import tutorial
from tests.cluster.slurm import running_slurm
from tests.cluster.support import STEERED, assert_same_run, wait_until

pytestmark = [pytest.mark.cluster, pytest.mark.launches]


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with running_slurm(tmp_path_factory.mktemp("slurm")) as slurm:
        yield slurm


@pytest.fixture
def pmix(slurm):
    if "available: pmix_v" not in slurm.ask("sh", "-c", "srun --mpi=list 2>&1"):
        pytest.skip("this Slurm has no PMIx: install libpmix-dev")


def signal_once_running(slurm, job, folder, *options):
    """As the template's --signal does, but without the wait for a time limit."""
    wait_until(lambda: (folder / "running").exists() or slurm.has_ended(job), "the job", pause=0.2)
    assert not slurm.has_ended(job), (folder / "log").read_text()
    slurm.ask("scancel", "--signal=USR1", *options, job)


def test_a_signalled_job_saves_and_a_second_submission_completes_it(slurm, folder, unbroken):
    out = folder / "a name; with $(spaces).h5"
    submission = "slurm-mpirun.sbatch", folder, ["--no-requeue"], [*STEERED, "--out", out.name]
    job = slurm.submit(*submission)
    signal_once_running(slurm, job, folder, "--batch")
    assert slurm.exit_status(job) == "75:0", (folder / "log").read_text()
    assert load_result(out).stop_reason == "signal"

    (folder / "hold").unlink()
    assert slurm.exit_status(slurm.submit(*submission)) == "0:0", (folder / "log").read_text()
    assert "resuming" in (folder / "log").read_text()
    assert_same_run(load_result(out), unbroken)


def test_a_signalled_job_requeues_itself_and_completes(slurm, pmix, folder, unbroken):
    job = slurm.submit("slurm-srun.sbatch", folder, [], STEERED)
    signal_once_running(slurm, job, folder)
    wait_until(lambda: slurm.describe(job)["JobState"] in ("PENDING", "FAILED"), "the requeue", pause=0.2)
    assert slurm.describe(job)["Restarts"] == "1", (folder / "log").read_text()
    assert load_result(folder / f"decsp-{job}.h5").stop_reason == "signal"

    (folder / "hold").unlink()
    # It would rest for two minutes. With no rest at all, the nodes would take it for the old job.
    slurm.ask("scontrol", "update", f"JobId={job}", "StartTime=now+3")
    assert slurm.exit_status(job) == "0:0", (folder / "log").read_text()
    assert "resuming" in (folder / "log").read_text()
    assert_same_run(load_result(folder / f"decsp-{job}.h5"), unbroken)


def test_the_sweep_gives_each_value_its_own_file(slurm, pmix, tmp_path):
    job = slurm.submit("slurm-sweep.sbatch", tmp_path, ["--array=0,3"], ["cdpsvrg", "--problem", "quadratic"])
    assert slurm.exit_status(job) == "0:0", (tmp_path / "log").read_text()
    results = {path.name: load_result(path) for path in tmp_path.glob("*.h5")}
    assert {name: result.config["bits"] for name, result in results.items()} == {
        "decsp-sweep-bits-2.h5": 2,
        "decsp-sweep-bits-none.h5": "none",
    }
    assert all(result.converged for result in results.values())


def test_the_job_of_the_tutorial(slurm, pmix, tmp_path):
    tutorial.write_files(tmp_path)
    command, shown = tutorial.steps()[-1]
    *words, job = slurm.ask(*command.split(), cwd=tmp_path).split()
    assert words == shown.split()[:-1] and slurm.exit_status(job) == "0:0"
    assert load_result(tmp_path / "job.h5").converged


def test_srun_without_its_mpi_plugin_is_one_error(slurm, tmp_path):
    job = slurm.submit("slurm-srun.sbatch", tmp_path, ["--export=ALL,SLURM_MPI_TYPE=none"], ["cdpsvrg"])
    assert slurm.exit_status(job) == "2:0", (tmp_path / "log").read_text()
    assert (tmp_path / "log").read_text().count("the launcher belongs to another MPI") == 1
    assert not list(tmp_path.glob("*.h5"))


def test_the_shell_of_an_interactive_job_is_no_rank(slurm, tmp_path):
    (tmp_path / "typed.py").write_text(
        "import decsp_mpi as d\n"
        "node = lambda: d.solve(d.Problem(lambda x, y, _: (x - 1, -y), 1, 1)).config['nodes']\n"
        "print('nodes:', node(), d.launch(node, 3))\n"
    )
    terminal = "import pty, sys; pty.spawn(sys.argv[1:])"
    shell = [
        "srun",
        "--nodes=2",
        "--ntasks=2",
        "--pty",
        "sh",
        "-c",
        '[ "$SLURM_PROCID" = 1 ] || python typed.py; :',
    ]
    assert "nodes: 1 3" in slurm.ask("python", "-c", terminal, *shell, cwd=tmp_path)

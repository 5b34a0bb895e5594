"""The result file is never damaged, whatever happens to the disk or lies at its path."""

import errno
import fcntl
import os
import shutil
import subprocess
import tempfile
from functools import partial

import h5py
import numpy as np
import pytest

import decsp_mpi
from decsp_mpi import InputError, QuadraticGame, load_result
from decsp_mpi.cli import main
from decsp_mpi.results import output
from decsp_mpi.results.output import Output
from decsp_mpi.results.result import FORMAT_VERSION
from tests.cluster.support import acting, assert_same_run


@pytest.fixture(autouse=True)
def no_wait_for_the_lock(monkeypatch):
    monkeypatch.setattr(output, "_SECONDS_FOR_A_DYING_JOB", 0)


@pytest.fixture
def solve(comm):
    game = QuadraticGame(comm.rank, comm.size, dim_x=50, dim_y=50, batches=2)
    return partial(decsp_mpi.solve, game, comm=comm, tol=0, rounds=30)


@pytest.fixture
def on_root(comm):
    def on_root(action):
        comm.barrier()
        return comm.bcast(action() if comm.rank == 0 else None)

    return on_root


@pytest.fixture
def small_disk(common_path, on_root):
    disk = common_path / "disk"
    on_root(disk.mkdir)
    mount = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk]
    if on_root(lambda: os.geteuid() != 0 or not shutil.which("mount") or subprocess.run(mount).returncode):
        pytest.skip("mounting a small disk needs root, and mount")
    yield disk
    on_root(lambda: subprocess.run(["umount", disk], check=True))


def fill(disk, but=0):
    (disk / "ballast").write_bytes(bytes(shutil.disk_usage(disk).free - but))


def write(holder, number):
    holder.write([lambda file: file.update(number=number)])


def number_in(path):
    with h5py.File(path) as file:
        return file["number"][()]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    holder = Output(tmp_path / "run.h5")
    holder.claim(may_exist=False)
    write(holder, 1)
    with pytest.raises(TypeError):
        write(holder, object())
    holder.release()
    assert number_in(tmp_path / "run.h5") == 1
    assert os.listdir(tmp_path) == ["run.h5"]


def test_a_link_and_the_permissions_survive_a_write(tmp_path):
    (tmp_path / "real.h5").touch(mode=0o600)
    (tmp_path / "link.h5").symlink_to("real.h5")
    holder = Output(tmp_path / "link.h5")
    assert holder.claim(may_exist=True)
    write(holder, 1)
    assert (tmp_path / "link.h5").is_symlink() and number_in(tmp_path / "real.h5") == 1
    assert (tmp_path / "real.h5").stat().st_mode & 0o777 == 0o600


def test_a_second_holder_is_turned_away_until_the_first_lets_go(tmp_path):
    first, second = Output(tmp_path / "run.h5"), Output(tmp_path / "." / "run.h5")
    first.claim(may_exist=True)
    with pytest.raises(InputError, match="another job is writing"):
        second.claim(may_exist=True)
    second.release()
    with pytest.raises(InputError, match="another job is writing"):
        second.claim(may_exist=True)
    first.release()
    assert second.claim(may_exist=True) is False


def test_without_locks_each_job_keeps_its_own_file(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    first, second = Output(tmp_path / "run.h5"), Output(tmp_path / "run.h5")
    assert not first.claim(may_exist=False) and not second.claim(may_exist=False)
    for number, holder in enumerate([first, second, first, second]):
        write(holder, number)
    assert (number_in(tmp_path / "run.h5"), number_in(second.path)) == (2, 3)


def test_only_this_files_leftovers_are_removed(tmp_path):
    own, others = tmp_path / ".run[1].h5.0123abcd.partial", tmp_path / ".run1.h5.0123abcd.partial"
    own.touch()
    others.touch()
    Output(tmp_path / "run[1].h5").claim(may_exist=False)
    assert others.exists() and not own.exists()


@pytest.mark.mpi
def test_an_existing_file_is_replaced_only_on_request(solve, common_path, on_root):
    out = common_path / "run.h5"
    on_root(lambda: out.write_text("precious"))
    with pytest.raises(InputError, match=r"exists.*--resume.*--overwrite"):
        solve(out=out)
    assert out.read_text() == "precious"
    solve(out=out, overwrite=True)
    assert load_result(out).rounds == 30
    assert on_root(lambda: os.listdir(common_path)) == ["run.h5"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "cause"), [("missing/run.h5", "No such file"), (".", "not a regular file"), ("x" * 300, "long")]
)
def test_an_unusable_path_is_refused_before_the_first_round(solve, common_path, name, cause):
    with pytest.raises(InputError, match=cause):
        solve(acting("cdpsvrg", 1, pytest.fail), out=common_path / name)


@pytest.mark.mpi
def test_a_full_or_read_only_disk_is_found_before_the_first_round(solve, small_disk, on_root):
    never = acting("cdpsvrg", 1, pytest.fail)
    on_root(lambda: fill(small_disk, but=16384))
    with pytest.raises(InputError, match="MB free, and the result needs"):
        solve(never, out=small_disk / "run.h5")
    on_root(lambda: subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True))
    with pytest.raises(InputError, match=r"cannot write .*Read-only"):
        solve(never, out=small_disk / "run.h5")


@pytest.mark.mpi
@pytest.mark.parametrize("room", [0, 4096, 40960])
def test_a_disk_that_fills_costs_neither_the_checkpoint_nor_the_result(
    solve, comm, small_disk, common_path, monkeypatch, caplog, room
):
    out = small_disk / "run.h5"
    monkeypatch.chdir(common_path)
    filling = acting("cdpsvrg", 15, lambda: comm.rank or fill(small_disk, but=room))
    result = solve(filling, out=out, checkpoint_every=1e-9)

    unbroken = solve()
    assert result.path.parent.samefile(common_path)
    assert_same_run(result, unbroken)
    if comm.rank == 0:
        assert_same_run(load_result(result.path), unbroken)
        assert "No space left on device. The run goes on" in caplog.text
        assert f"The result is in {result.path}" in caplog.text
        assert sorted(os.listdir(small_disk)) == ["ballast", "run.h5"]
        assert 0 < load_result(out).rounds < 15
        (small_disk / "ballast").unlink()
    assert_same_run(solve(out=out, resume=True), unbroken)


@pytest.mark.mpi
def test_a_result_that_fits_nowhere_is_still_returned(solve, comm, small_disk, monkeypatch, caplog):
    with monkeypatch.context() as changed:
        changed.chdir(small_disk)
        changed.setattr(tempfile, "tempdir", str(small_disk))
        result = solve(acting("cdpsvrg", 15, lambda: comm.rank or fill(small_disk)), out="run.h5")
    assert result.path is None and (comm.rank or "not saved" in caplog.text)
    assert_same_run(result, solve())


@pytest.mark.mpi
def test_a_file_that_another_job_put_there_is_kept(solve, comm, common_path, caplog):
    out = common_path / "run.h5"
    intruding = acting("cdpsvrg", 1, lambda: comm.rank or out.write_text("theirs"))
    result = solve(intruding, out=out, checkpoint_every=1e-9)
    assert out.read_text() == "theirs" and load_result(result.path).rounds == 30
    assert comm.rank or f"This run moves to {result.path}" in caplog.text


def truncate(path, share):
    os.truncate(path, int(share * path.stat().st_size))


def write_foreign(path):
    with h5py.File(path, "w") as file:
        file["x"] = np.ones(3)


def raise_version(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1


def remove(path, name):
    with h5py.File(path, "r+") as file:
        del file[name]


def flip_a_bit(path):
    with h5py.File(path, "r+") as file:
        file["state/1/arrays"][100] ^= 1


DAMAGE = {
    "empty": (partial(truncate, share=0), "not an HDF5 file"),
    "stub": (partial(truncate, share=0.002), "truncated or damaged"),
    "half": (partial(truncate, share=0.5), "truncated or damaged"),
    "nearly whole": (partial(truncate, share=0.999), "truncated or damaged"),
    "text": (lambda path: path.write_text("+1 1:0.5\n"), "not an HDF5 file"),
    "foreign": (write_foreign, "not a decsp_mpi result"),
    "newer": (raise_version, f"format version {FORMAT_VERSION + 1}.*Upgrade"),
    "no trace": (partial(remove, name="trace"), "truncated or damaged"),
}
DAMAGE_TO_STATES = {
    "no state": (partial(remove, name="state/1"), "truncated or damaged"),
    "flipped bit": (flip_a_bit, "state/1 fails its checksum"),
}


@pytest.mark.mpi
@pytest.mark.parametrize("kind", DAMAGE | DAMAGE_TO_STATES)
def test_a_bad_file_is_named_and_left_untouched(solve, comm, common_path, on_root, capsys, kind):
    out, (damage, message) = common_path / "run.h5", (DAMAGE | DAMAGE_TO_STATES)[kind]
    solve(out=out, rounds=5)
    on_root(lambda: damage(out))
    before = out.read_bytes()
    with pytest.raises(InputError, match=f"run.h5 .*{message}") as refusal:
        solve(out=out, resume=True)
    if kind in DAMAGE:
        assert main(["show", str(out)]) == 2
        assert comm.rank or capsys.readouterr().err == f"decsp: error: {refusal.value}\n"
    assert out.read_bytes() == before
    assert on_root(lambda: os.listdir(common_path)) == ["run.h5"]

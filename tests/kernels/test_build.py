"""A build that fails in part leaves no kernel, and the package says why."""

import shutil
import sysconfig

import pytest

from tests.commands import ROOT
from tests.scripts import run_python

ASK = "from decsp_mpi import kernels; print(kernels.backend(), *kernels.why_fallback(), sep='\\n')"
# An installed copy would lend its binaries.
ALONE = "import sys, numpy; sys.path[1:] = [p for p in sys.path[1:] if 'site-packages' not in p]; "
NO_HEADERS = "import distutils.sysconfig as s; s.get_python_inc = lambda *_, **__: 'nowhere'; "


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """The real setup.py, with two empty kernels in the place of the real ones, which take minutes."""
    folder = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "decsp_mpi", folder / "decsp_mpi", ignore=shutil.ignore_patterns("*.so", "*.pyx"))
    for name in ("setup.py", "setup.cfg", "README.md"):
        shutil.copy(ROOT / name, folder)
    (folder / "decsp_mpi/kernels/compiled/first.pyx").touch()
    (folder / "decsp_mpi/kernels/compiled/second.pyx").write_text('cdef extern from "absent.h":\n    pass\n')
    return folder


@pytest.fixture
def compiler():
    pytest.importorskip("Cython")
    pytest.importorskip("setuptools")
    return shutil.which(sysconfig.get_config_var("CC").split()[0]) or pytest.skip("there is no C compiler")


def ask(folder):
    done = run_python("-c", ALONE + ASK, cwd=folder, environment={"PYTHONPATH": "", "DECSP_KERNELS": ""})
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize(
    ("prelude", "environment", "cause"),
    [
        ("", {}, "the build failed"),
        ("", {"CC": "absent-cc"}, "no C compiler"),
        (NO_HEADERS, {}, "no Python.h"),
    ],
    ids=["one kernel", "compiler", "headers"],
)
def test_a_failed_build_falls_back_whole(checkout, compiler, prelude, environment, cause):
    script = f"import setuptools; {prelude}exec(open('setup.py').read())"
    done = run_python("-c", script, "build", "--build-lib", "built", cwd=checkout, environment=environment)
    assert done.returncode == 0, done.stderr
    assert not list(checkout.rglob("*.so"))
    backend, reason, remedy = ask(checkout / "built")
    assert backend == "numpy" and cause in reason and "--no-cache-dir" in remedy


def test_a_compiler_that_assumes_fast_math_still_sees_nan(checkout, compiler, tmp_path):
    shutil.copytree(
        checkout, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.pyx", "buil[dt]")
    )
    (tmp_path / "decsp_mpi/kernels/compiled/probe.pyx").write_text(
        "from libc.math cimport isnan\ndef is_nan(double x):\n    return bool(isnan(x))\n"
    )
    # Like Intel's, it starts from fast math. It notes the flag that only Intel's knows.
    icx = tmp_path / "icx"
    icx.write_text(
        "#!/bin/sh\nfor word; do shift\n"
        'case $word in -fp-model=precise) touch precise ;; *) set -- "$@" "$word" ;; esac; done\n'
        f'exec "{compiler}" -ffast-math "$@"\n'
    )
    icx.chmod(0o700)
    done = run_python("setup.py", "build_ext", "--inplace", cwd=tmp_path, environment={"CC": str(icx)})
    assert done.returncode == 0 and (tmp_path / "precise").exists(), done.stderr
    check = "import probe; print(probe.is_nan(float('nan')), float('1e-310') / 2 > 0)"
    assert run_python("-c", check, cwd=tmp_path / "decsp_mpi/kernels/compiled").stdout == "True True\n"


def test_a_binary_that_does_not_load_is_named(checkout, tmp_path):
    shutil.copytree(checkout / "decsp_mpi", tmp_path / "decsp_mpi")
    (tmp_path / "decsp_mpi/kernels/compiled/changes.so").write_text("damaged")
    backend, reason, _ = ask(tmp_path)
    assert backend == "numpy" and "changes.so" in reason

"""A result loads while this process has it open."""

import shutil

import h5py
import pytest
from numpy.testing import assert_array_equal

from decsp_mpi import load_result
from tests.commands import ROOT


@pytest.mark.parametrize(("mode", "locking"), [("r", None), ("r", False), ("r+", None)])
def test_a_result_that_is_open_in_h5py_loads(tmp_path, mode, locking):
    path = shutil.copy(ROOT / "tests/fixtures/format-1/result.h5", tmp_path)
    with h5py.File(path, mode, locking=locking) as file:
        assert_array_equal(load_result(path).x, file["x"])

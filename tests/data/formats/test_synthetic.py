import subprocess
import sys

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from decsp_mpi.errors import InputError
from tests.data.reading import read, read_blocks, write


def test_default_is_learnable_but_not_separable():
    data = read("synthetic")
    assert data.rows.shape == (4000, 100) and np.allclose(data.rows.std(axis=0), 1, atol=0.1)
    assert 0.8 < LogisticRegression().fit(data.rows, data.labels).score(data.rows, data.labels) < 0.9


def test_seed_decides_the_rows():
    first, again, other = (read("synthetic:50x3", seed=seed).rows for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.isin(first, other).any()


def test_sido_shape():
    data = read_blocks("synthetic-sido")
    assert (len(data.labels), data.layout.width) == (2536, 4932)
    assert data.nonzeros / (2536 * 4932) == pytest.approx(0.1, abs=0.002)
    assert sum(block.values.sum() for block in data.blocks) == data.nonzeros


@pytest.mark.parametrize("name", ["synthetic:", "synthetic:10", "synthetic:0x4", "synthetic:9999999x9999999"])
def test_bad_shape(name):
    with pytest.raises(InputError, match="--data"):
        read(name)


def test_common_sources_import_nothing_slow(tmp_path):
    script = """if True:
        import sys
        import decsp_mpi.cli.flags, decsp_mpi.cli.predict
        assert "numpy" not in sys.modules
        import decsp_mpi.data.loading
        from tests.data.reading import read
        read("synthetic:20x2"), read(sys.argv[1])
        assert not {"scipy", "h5py", "urllib.request", "mpi4py.MPI"} & set(sys.modules)"""
    path = write(tmp_path, "1 1:1\n-1 2:1\n", "rows")
    subprocess.run([sys.executable, "-c", script, path], check=True, cwd=__file__.rsplit("tests", 1)[0])

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import StandardScaler

from decsp_mpi.data import block_cache
from decsp_mpi.data.formats.libsvm import LibsvmFile
from decsp_mpi.data.loading import load_data, local_data
from decsp_mpi.data.matrix import Csr, arrays_of, to_dense
from decsp_mpi.errors import InputError

pytestmark = pytest.mark.mpi


def table(density, rows=203):
    """Rows whose first feature counts them, and their labels."""
    generator = np.random.default_rng(0)
    features = generator.integers(1, 9, (rows, 12)) * (generator.random((rows, 12)) < density)
    features[:, 0] = np.arange(1, rows + 1)
    return features.astype(float), generator.choice([-1, 1], rows)


def on_root(comm, action):
    if comm.rank == 0:
        action()
    comm.barrier()


def stacked(comm, shard):
    return np.vstack(comm.allgather(np.column_stack([to_dense(shard.features), shard.labels])))


def in_file_order(rows):
    return rows[np.argsort(rows[:, 0])]


@pytest.mark.parametrize("partition", ["shuffle", "contiguous", "label", "dirichlet:0.1"])
@pytest.mark.parametrize("density", [0.1, 0.9])
def test_every_row_reaches_one_node(comm, common_path, partition, density):
    features, labels = table(density)
    on_root(comm, lambda: dump_svmlight_file(features, labels, str(common_path / "rows"), zero_based=False))
    shard = load_data(common_path / "rows", comm=comm, partition=partition)

    rows = stacked(comm, shard)
    assert_array_equal(in_file_order(rows), np.column_stack([features, labels]))
    assert isinstance(shard.features, Csr) == (density < 0.3)
    assert (shard.nodes, shard.total_rows, shard.total_positives) == (comm.size, 203, (labels > 0).sum())
    assert shard.fewest_rows == min(comm.allgather(shard.labels.size)) > 0
    assert (np.diff(rows[:, 0]) > 0).all() == (partition == "contiguous")
    if partition == "label":
        assert sum(comm.allgather(np.ptp(shard.labels) > 0)) <= 1


@pytest.mark.parametrize("density", [0.1, 0.9])
def test_scaling_uses_all_the_nodes_rows(comm, density):
    features, labels = table(density)
    own = slice(comm.rank, None, comm.size)
    given = sparse.coo_matrix(features[own]) if comm.rank % 2 else features[own]
    shard = local_data(given, labels[own], comm=comm, scale="standard", intercept=True)

    scaled = StandardScaler(with_mean=density > 0.3).fit_transform(features)
    scaled[:, :1] = StandardScaler().fit_transform(features[:, :1])  # It has no zeros to lose.
    assert isinstance(shard.features, Csr) == (density < 0.3)
    assert_allclose(
        in_file_order(stacked(comm, shard)), np.column_stack([scaled, np.ones(203), labels]), atol=1e-12
    )
    assert_array_equal(features, table(density)[0])


@pytest.mark.parametrize("density", [0.1, 0.9])
def test_gaps_get_the_whole_sets_mean(comm, density):
    features, labels = table(density)
    features[3::7, 2] = features[comm.size - 1 :: comm.size, 5] = np.nan
    own = slice(comm.rank, None, comm.size)
    given = (
        sparse.csr_matrix(features[own]) if comm.rank % 2 else pd.DataFrame(features[own]).convert_dtypes()
    )
    imputed = local_data(given, labels[own], comm=comm, missing="impute")
    assert_allclose(in_file_order(stacked(comm, imputed))[:, :-1], SimpleImputer().fit_transform(features))
    with pytest.raises(InputError, match="--missing"):
        local_data(given, labels[own], comm=comm)


def test_data_frames_are_matched_by_name(comm):
    features, labels = table(0.9)
    frame = pd.DataFrame(features).add_prefix("c")
    turned = frame[np.roll(frame.columns, comm.rank)]
    assert_array_equal(local_data(turned, labels, comm=comm, partition="contiguous").features, features)
    with pytest.raises(InputError, match="do not both have the columns 'c3', 'other'"):
        local_data(frame.rename(columns={"c3": "other"} if comm.rank == 1 else {}), labels, comm=comm)


@pytest.mark.parametrize(
    "option", [{"scale": "standard"}, {"intercept": True}, {"positive": 0}, {"row_weights": [1, 2]}], ids=str
)
def test_option_on_one_rank_is_every_ranks_error(comm, option):
    own = option if comm.rank == 1 else {}
    with pytest.raises(InputError, match=f"{next(iter(option))} is .* on rank 1"):
        local_data(np.eye(2), [0, 1], comm=comm, **own)
    with pytest.raises(InputError, match="same data options"):
        load_data("synthetic" if comm.rank else "{rank}.svm", comm=comm)


def test_synthetic_set_does_not_depend_on_the_rank_count(comm):
    spread = load_data("synthetic:6000x100", comm=comm, seed=3)
    alone = comm.Split(comm.rank)
    whole = load_data("synthetic:6000x100", comm=alone, seed=3)
    assert_array_equal(in_file_order(stacked(comm, spread)), in_file_order(stacked(alone, whole)))
    alone.Free()


def test_fingerprint_follows_the_rows_and_labels(comm):
    features, labels = table(0.1)
    cases = [(features, labels), (features, labels), (features, -labels), (2 * features, labels)]
    prints = [local_data(*case, comm=comm).fingerprint() for case in cases]
    assert prints[0] == prints[1] and len(set(prints)) == 3


def load_own(comm, folder, usual, last, suffix="svm", **options):
    (folder / f"{comm.rank}.{suffix}").write_text(last if comm.rank == comm.size - 1 else usual)
    return load_data(folder / f"{{rank}}.{suffix}", comm=comm, **options)


def test_libsvm_shards_agree_on_width_base_and_labels(comm, common_path):
    shard = load_own(comm, common_path, "7 1:5\n", "2 0:1 3:4\n")
    assert stacked(comm, shard).tolist() == [[0, 5, 0, 0, 1]] * (comm.size - 1) + [[1, 0, 0, 4, -1]]
    assert len(set(comm.allgather(shard.notices))) == 1 and "count from 0" in shard.notices[0]


def test_table_shards_agree_on_categories(comm, common_path):
    shard = load_own(comm, common_path, "a,b,y\n1.5,red,no\n", "a;b;y\n2,5;blue;yes\n", "csv")
    assert stacked(comm, shard).tolist() == [[1.5, 0, 1, -1]] * (comm.size - 1) + [[2.5, 1, 0, 1]]


@pytest.mark.parametrize(
    ("usual", "last", "cause"),
    [
        ("1 1:1\n", "0 1:1\n0 1:x\n", "line 2: the value in '1:x'"),
        ("1 1:1\n", "", "has no rows"),
        ("1 1:1\n", "1 2:1\n", "needs two classes"),
        ("1 1:1\n", "a,y\n1,0\n", "different formats"),
        ("a,y\n1,1\n", "b,y\n1,0\n", "differ in their columns"),
        ("a,y\n1,1\n", "a,y\nred,0\n", "holds the text 'red', but also numbers"),
    ],
)
def test_one_bad_shard_is_every_ranks_error(comm, common_path, usual, last, cause):
    with pytest.raises(InputError, match=cause):
        load_own(comm, common_path, usual, last, "txt")


def test_other_refusals_reach_every_rank(comm, common_path):
    on_root(comm, lambda: (common_path / "bare").write_text("1\n0\n" * comm.size))
    with pytest.raises(InputError, match="no features"):
        load_data(common_path / "bare", comm=comm)
    with pytest.raises(InputError, match="does not exist"):
        load_data(common_path / "absent", comm=comm)
    with pytest.raises(InputError, match="would move rows"):
        local_data(np.eye(2), [0, 1], comm=comm, partition="label")
    with pytest.raises(InputError, match="has 2 features but rank 1's data has 3"):
        local_data(np.ones((2, 2 + comm.rank % 2)), [0, 1], comm=comm)


def test_file_that_changes_between_the_passes(comm, common_path, monkeypatch):
    path, read_again = common_path / "rows", LibsvmFile.blocks

    def grow_then_read(self, layout):
        path.write_text(path.read_text() * 2)
        return read_again(self, layout)

    on_root(comm, lambda: path.write_text("1 1:1\n0 2:1\n" * comm.size))
    monkeypatch.setattr(block_cache, "_HELD_BYTES", -1)
    monkeypatch.setattr(LibsvmFile, "blocks", grow_then_read)
    with pytest.raises(InputError, match="changed while it was read"):
        load_data(path, comm=comm)


def test_no_rank_holds_much_more_than_its_shard(comm, common_path, monkeypatch):
    entries = " ".join(f"{7 * index}:0.123456789012" for index in range(1, 21))
    on_root(
        comm, lambda: (common_path / "rows").write_text(f"1 {entries}\n0 {entries}\n" * 15_000 * comm.size)
    )
    monkeypatch.setattr(block_cache, "_HELD_BYTES", 0)
    monkeypatch.setenv("DECSP_KERNELS", "compiled")
    tracemalloc.start()
    shard = load_data(common_path / "rows", comm=comm)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * sum(array.nbytes for array in arrays_of(shard.features))

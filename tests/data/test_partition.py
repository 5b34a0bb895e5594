import numpy as np
import pytest

from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.partition import assign_owners
from decsp_mpi.errors import InputError

POSITIVE = np.random.default_rng(0).random(3001) < 0.3


@pytest.mark.parametrize("partition", ["shuffle", "contiguous", "label", "dirichlet:1e-6", "dirichlet:1"])
@pytest.mark.parametrize(("rows", "nodes"), [(7, 1), (7, 7), (3001, 20), (3001, 256), (3001, 300)])
def test_every_node_gets_rows(partition, rows, nodes):
    sizes = np.bincount(assign_owners(POSITIVE[:rows], nodes, partition, seed=0))
    assert sizes.size == nodes and sizes.sum() == rows and sizes.min() >= 1
    assert partition.startswith("dirichlet") or np.ptp(sizes) <= 1


def test_orders():
    assert (np.diff(assign_owners(POSITIVE, 9, "contiguous", 0).astype(int)) >= 0).all()
    by_label = assign_owners(POSITIVE, 9, "label", 0)[np.argsort(POSITIVE, kind="stable")]
    assert (np.diff(by_label.astype(int)) >= 0).all()
    first, again, other = (assign_owners(POSITIVE, 9, "shuffle", seed) for seed in (1, 1, 2))
    assert (first == again).all() and np.mean(first == other) < 0.2


def test_small_alpha_skews_the_classes():
    def skew(alpha):
        owners = assign_owners(POSITIVE, 10, f"dirichlet:{alpha}", seed=0)
        return np.std(np.bincount(owners, POSITIVE) / np.bincount(owners))

    assert skew(1000) < 0.05 and skew(0.1) > 0.25


def test_fewer_rows_than_nodes():
    with pytest.raises(InputError, match="at most 3 ranks"):
        assign_owners(POSITIVE[:3], 4, "shuffle", 0)


@pytest.mark.parametrize(
    "option",
    [
        {"partition": "random"},
        {"partition": "dirichlet"},
        {"partition": "dirichlet:nan"},
        {"scale": "minmax"},
        {"seed": -1},
        {"encoding": "base64"},
        {"separator": "::"},
    ],
)
def test_bad_option_is_named(option):
    with pytest.raises(InputError, match=f"--{next(iter(option))} is"):
        DataOptions(**option)

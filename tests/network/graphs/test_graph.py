import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import shortest_path

from decsp_mpi import InputError
from decsp_mpi.network.graphs.custom import custom_graphs
from decsp_mpi.network.graphs.named import NAMED_GRAPHS, named_graph

PATH_WEIGHTS = np.array([[2, 1, 0, 0], [1, 1, 1, 0], [0, 1, 1, 1], [0, 0, 1, 2]]) / 3


def matrix(graphs):
    W = np.zeros((len(graphs), len(graphs)))
    for rank, graph in enumerate(graphs):
        assert rank not in graph.peers and len(set(graph.peers)) == len(graph.peers)
        W[rank, list(graph.peers)] = graph.weights
    return W + np.diag(1 - W.sum(axis=1))


def assert_facts_hold(graphs):
    W = matrix(graphs)
    spectrum = np.linalg.eigvalsh(np.eye(len(W)) - W)
    assert_allclose(W, W.T)
    assert W.diagonal().min() > 0
    assert_allclose([graphs[0].l2, graphs[0].lmax], spectrum[[1, -1]], atol=1e-9)
    assert graphs[0].diameter >= shortest_path(W > 0, unweighted=True).max()


@pytest.mark.parametrize("topology", NAMED_GRAPHS)
@pytest.mark.parametrize("nodes", [2, 3, 4, 6, 7, 9, 20, 56])
def test_closed_forms(topology, nodes):
    assert_facts_hold([named_graph(topology, nodes, rank) for rank in range(nodes)])


def test_the_papers_torus():
    graph = named_graph("torus", 20, 7)
    assert sorted(graph.peers) == [2, 6, 8, 12]
    assert graph.weights == (0.2,) * 4
    assert (graph.l2, graph.lmax) == pytest.approx((0.276393, 1.523607), abs=1e-6)


def test_a_huge_torus_costs_nothing():
    assert len(named_graph("torus", 10**12, 5).peers) == 4


@pytest.mark.parametrize(
    "content",
    [
        b"0 1\n1 2\n2 3",
        b"\xef\xbb\xbf# a path\r\n0,1\r\n\r\n2,1\r\n1,2\r\n2,3 # the end\r\n",
        "0\t1\n1\t2\n2\t3\n".encode("utf-16"),
        b"source,target\n0,1\n1,2\n2,3\n",
        b"My network\n\nfrom;to;weight\n0;1;0,333333333\n1;2;0,333333333\n2;3;0,333333333\n",
        b",source,target\n0,0,1\n1,1,2\n2,2,3\n",
        b",0,1\n0,0,1\n1,1,2\n2,2,3\n",
        b'"from" "to"\n"1" 0 1\n"2" 1 2\n"3" 2 3\n',
        b",0,1\n,1,2\n,2,3\n",
        b"\t0 1\n1 2\n2 3\n",
        b"0 1 {}\n1 2 {}\n2 3 {}\n",
        b"0;1;0,333333333333\n1;2;0,333333333333\n2;3;0,333333333333\n",
    ],
)
def test_edge_lists(tmp_path, content):
    (tmp_path / "edges").write_bytes(content)
    graphs = custom_graphs(str(tmp_path / "edges"), None, 4)
    assert_allclose(matrix(graphs), PATH_WEIGHTS)
    assert_facts_hold(graphs)


def test_own_weights(tmp_path):
    np.save(tmp_path / "W.npy", PATH_WEIGHTS)
    np.savetxt(tmp_path / "W.csv", PATH_WEIGHTS, delimiter=",", fmt="%.7f")
    for weights in (PATH_WEIGHTS, tmp_path / "W.npy", str(tmp_path / "W.csv")):
        assert_allclose(matrix(custom_graphs("torus", weights, 4)), PATH_WEIGHTS, atol=1e-6)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("names", [None, list("abcd")])
def test_rounded_weights_are_repaired_with_a_notice(tmp_path, index, names):
    pd.DataFrame(PATH_WEIGHTS.round(3), names, names).to_csv(tmp_path / "W.csv", index=index)
    notices = []
    graphs = custom_graphs("torus", tmp_path / "W.csv", 4, notices.append)
    assert_allclose(matrix(graphs), PATH_WEIGHTS, atol=1e-3)
    assert_facts_hold(graphs)
    custom_graphs("torus", PATH_WEIGHTS, 4, notices.append)
    assert len(notices) == 1 and "rounded" in notices[0]


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("0 1\n2 3", "not connected.*2, 3"),
        ("", "not connected"),
        ("1 2\n2 3\n3 4", "line 3: there is no node 4"),
        ("0 1\nfrom to", "line 2.*not a row of numbers"),
        ("a b\nb c", "not a row of numbers"),
        ("0 x\n1 2", "line 1.*not a row of numbers"),
        ("0 1\n1 1", "line 2: 1 is joined to itself"),
        ("0 1\n1 2 0.5", "line 2: write every edge"),
        ("0 1 0.6\n1 2 0.6\n2 3 0.1", r"W\[1,1\] is -0.2"),
        ("0 1 0.2\n1 0 0.3", "already has the weight"),
    ],
)
def test_bad_edge_lists(tmp_path, content, fault):
    (tmp_path / "edges").write_text(content)
    with pytest.raises(InputError, match=fault):
        custom_graphs(str(tmp_path / "edges"), None, 4)


@pytest.mark.parametrize(
    ("W", "fault"),
    [
        ([[0.5, 0.5], [0.4, 0.6]], "not symmetric"),
        ([[0.5, 0.4], [0.4, 0.6]], "row 0 of W sums to 0.9"),
        ([[0.5, 0.49], [0.49, 0.5]], "row 0 of W sums to 0.99"),
        ([[1.5, -0.5], [-0.5, 1.5]], "negative"),
        ([[0, 1], [1, 0]], "not positive"),
        ([[0.5, np.nan], [0.5, 0.5]], "finite"),
        (np.eye(2), "not connected"),
        (np.eye(3), "shape"),
    ],
)
def test_bad_weights(W, fault):
    with pytest.raises(InputError, match=fault):
        custom_graphs("torus", W, 2)

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.data import Data

import torchpenal as tp
from tests.support import assert_close, directed_ring, metropolis


@given(st.integers(1, 15), st.integers(0, 999))
def test_weights_follow_their_rule_on_any_connected_graph(n, seed):
    graph = nx.compose(nx.gnp_random_graph(n, 0.3, seed), nx.path_graph(n))
    assert_close(tp.Network(graph).matrix(), metropolis(graph))
    largest = max(degree for _, degree in graph.degree)
    expected = np.eye(n) - nx.laplacian_matrix(graph, range(n)).toarray() / (largest + 1)
    assert_close(tp.Network(graph, weights="max_degree").matrix(), expected)


@pytest.mark.parametrize(
    "graph",
    [
        nx.Graph([(2, 1), (3, 2), (1, 0)]),
        nx.DiGraph([(0, 1), (2, 1), (2, 3)]),
        nx.MultiGraph([(0, 1), (0, 1), (1, 1), (1, 2), (2, 3)]),
        torch.tensor([[0, 1, 2, 2, 3], [1, 2, 3, 3, 3]]),
        torch.tensor([[0, 1, 2], [1, 2, 3]], dtype=torch.int32),
        Data(edge_index=torch.tensor([[0, 1, 2], [1, 2, 3]])),
    ],
)
def test_every_form_of_a_graph_gives_the_same_matrix(graph):
    assert_close(tp.Network(graph).matrix(), metropolis(nx.path_graph(4)))


def test_other_labels_keep_the_order_of_the_graph():
    network = tp.Network(nx.Graph([("hub", "b"), ("hub", "a")]))
    assert network.names == ["hub", "b", "a"]
    assert_close(network.matrix(), metropolis(nx.star_graph(2)))


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        sp.csc_array,
        sp.coo_matrix,
        torch.tensor,
        lambda a: torch.tensor(a).float(),
        lambda a: torch.tensor(a).to_sparse(),
        lambda a: torch.tensor(a).to_sparse_csr(),
    ],
)
def test_a_matrix_comes_back_as_given(convert):
    network = tp.Network.from_matrix(convert(directed_ring(5, 0.3)))
    assert not network.symmetric
    assert_close(network.matrix(), directed_ring(5, 0.3), atol=1e-7)


def test_a_matrix_that_is_only_left_stochastic_warns():
    a = np.array([[0.9, 0.5], [0.1, 0.5]])
    with pytest.warns(UserWarning, match="reweighted") as caught:
        network = tp.Network.from_matrix(a)
    assert caught[0].filename == __file__
    assert_close(network(torch.tensor([1.0, 0.0]).double()), [0.9, 0.5])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.5], [0.5, 0.7]], "column 1 sums to 1.2.*Divide"),
        ([[0.9, 0.1], [0.5, 0.5]], "transpose"),
        ([[1.5, -0.5], [-0.5, 1.5]], "holds -0.5"),
        ([[np.nan, 0.5], [0.5, 0.5]], "holds nan"),
        ([[np.inf, 0.5], [0.5, 0.5]], "holds inf"),
        (np.ones((2, 3)), r"\(2, 3\).*square"),
        (np.eye(3), "3 components"),
        ([[1.0, 0.5], [0.0, 0.5]], "2 components"),
        ([[0, 1], [1, 0]], "never agree"),
        (directed_ring(30, own=0), "never agree"),
    ],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        tp.Network.from_matrix(matrix)


def test_agents_need_no_weight_of_their_own_if_they_still_come_to_agree():
    a = (np.ones((3, 3)) - np.eye(3)) / 2
    assert tp.Network.from_matrix(a).spectral_gap() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.Graph([(0, 1), (2, 3), (3, 4)]), "2 components, of sizes 3 and 2"),
        (Data(edge_index=torch.tensor([[0], [1]]), num_nodes=3), "sizes 2 and 1"),
        (nx.Graph(), "no nodes"),
        (torch.eye(3), "from_matrix"),
        (torch.tensor([[0, -1], [1, 0]]), "runs from -1"),
    ],
)
def test_bad_graphs_are_refused(graph, message):
    with pytest.raises(ValueError, match=message):
        tp.Network(graph)


def test_an_unknown_rule_lists_the_known_ones():
    with pytest.raises(ValueError, match="'metropolis', 'max_degree'"):
        tp.Network(nx.path_graph(3), weights="uniform")

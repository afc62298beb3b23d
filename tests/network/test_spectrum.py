import networkx as nx
import numpy as np
import pytest

import torchpenal as tp
from tests.support import directed_ring, ring


@pytest.mark.parametrize("n", [4, 24, 25, 100, 20_000])
def test_gap_of_a_ring(n):
    assert ring(n).spectral_gap() == pytest.approx(4 / 3 * np.sin(np.pi / n) ** 2, rel=1e-5)


@pytest.mark.parametrize("n", [1, 2, 25, 32, 200])
def test_gap_of_a_complete_graph_is_one(n):
    assert tp.Network(tp.topologies.complete(n)).spectral_gap() == pytest.approx(1)


@pytest.mark.parametrize("n", [3, 30, 100, 3000])
def test_gap_of_a_star(n):
    assert tp.Network(tp.topologies.star(n)).spectral_gap() == pytest.approx(1 / n)


def test_gap_of_a_hypercube():
    assert tp.Network(nx.hypercube_graph(9)).spectral_gap() == pytest.approx(2 / 10)


def test_gap_of_a_large_exponential_graph():
    n = 4096
    hops = np.zeros(n)
    hops[[0, *(sign * 2**power for sign in (1, -1) for power in range(12))]] = 1
    second = np.sort(abs(np.fft.fft(hops / hops.sum())))[-2]
    assert tp.Network(tp.topologies.exponential(n)).spectral_gap() == pytest.approx(1 - second)


@pytest.mark.parametrize(
    "graph",
    [
        nx.random_regular_graph(3, 300, seed=0),
        nx.barbell_graph(20, 3),
        nx.complete_bipartite_graph(120, 120),
    ],
    ids=["expander", "barbell", "eigenvalue near -1"],
)
def test_gap_agrees_with_dense_eigenvalues(graph):
    network = tp.Network(graph)
    second = np.sort(abs(np.linalg.eigvalsh(network.matrix().numpy())))[-2]
    assert network.spectral_gap() == pytest.approx(1 - second)


@pytest.mark.parametrize("own", [0.5, 0.05])
@pytest.mark.parametrize("n", [5, 30, 400])
def test_gap_of_a_directed_ring(n, own):
    second = abs(own + (1 - own) * np.exp(2j * np.pi / n))
    assert tp.Network.from_matrix(directed_ring(n, own)).spectral_gap() == pytest.approx(1 - second)


def test_gap_of_a_directed_network_whose_slowest_mode_rotates():
    a = 0.99 * np.kron(directed_ring(3, own=0), np.full((20, 20), 1 / 20)) + 0.01 * np.eye(60)
    second = abs(0.01 + 0.99 * np.exp(2j * np.pi / 3))
    assert tp.Network.from_matrix(a).spectral_gap() == pytest.approx(1 - second)

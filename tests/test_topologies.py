import itertools
import math

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchpenal import topologies
from torchpenal.topologies import erdos_renyi, exponential, geometric, grid

SIZES = [*range(1, 14), 16, 24, 31, 64]


def links(graph):
    return {(a, b) for a, b in graph.edge_index.T.tolist() if a < b}


def undirected(pairs):
    return {(min(a, b), max(a, b)) for a, b in pairs if a != b}


def pairs_within(points, radius):
    pairs = itertools.combinations(range(len(points)), 2)
    return {(a, b) for a, b in pairs if math.dist(points[a], points[b]) <= radius}


@pytest.mark.parametrize("name", sorted(set(topologies.__all__) - {"one_peer_exponential"}))
def test_every_fixed_topology_is_simple_symmetric_and_connected(name):
    for n in SIZES:
        graph = getattr(topologies, name)(n)
        assert graph.num_nodes == n
        assert graph.edge_index.dtype == torch.int64
        assert graph.validate()
        expected = [*links(graph), *((b, a) for a, b in links(graph))]
        assert sorted(map(tuple, graph.edge_index.T.tolist())) == sorted(expected)
        reference = nx.empty_graph(n)
        reference.add_edges_from(expected)
        assert nx.is_connected(reference)


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("ring", nx.cycle_graph),
        ("path", nx.path_graph),
        ("star", lambda n: nx.star_graph(n - 1)),
        ("complete", nx.complete_graph),
        ("exponential", lambda n: nx.circulant_graph(n, [2**k for k in range(7) if 2**k < n])),
    ],
)
def test_links_match_networkx(name, reference):
    for n in SIZES:
        assert links(getattr(topologies, name)(n)) == undirected(reference(n).edges)


@pytest.mark.parametrize(
    ("n", "rows", "columns"), [(3, 1, 3), (7, 2, 4), (8, 2, 4), (9, 3, 3), (13, 3, 5)]
)
def test_grid_fills_a_lattice_row_by_row(n, rows, columns):
    lattice = nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns), ordering="sorted")
    assert links(grid(n)) == undirected(lattice.subgraph(range(n)).edges)


def test_erdos_renyi_with_certain_links_is_complete():
    for n in SIZES:
        assert links(erdos_renyi(n, 1)) == undirected(nx.complete_graph(n).edges)


def test_erdos_renyi_links_pairs_at_the_given_rate():
    assert len(links(erdos_renyi(300, 0.2))) / math.comb(300, 2) == pytest.approx(0.2, abs=0.01)


def test_geometric_links_exactly_the_close_pairs():
    graph = geometric(60, 0.3)
    assert graph.pos.shape == (60, 2)
    assert links(graph) == pairs_within(graph.pos.tolist(), 0.3)


@given(
    st.lists(st.tuples(*[st.integers(-20, 20)] * 3), min_size=1, max_size=12),
    st.sampled_from([1e-12, 0.1, 1, 1e9]),
)
def test_default_radius_just_connects_positions_in_any_unit(points, unit):
    reference = nx.complete_graph(len(points))
    for a, b, link in reference.edges(data=True):
        link["weight"] = math.dist(points[a], points[b])
    tree = nx.minimum_spanning_tree(reference)
    longest = max((weight for *_, weight in tree.edges(data="weight")), default=0)
    graph = geometric(len(points), positions=np.array(points) * unit)
    assert links(graph) == pairs_within(points, longest + 1e-9)


def test_geometric_keeps_a_copy_of_given_positions():
    positions = torch.tensor([[0.0], [0.0], [5.0], [9.0]], dtype=torch.float64)
    graph = geometric(4, 5, positions=positions)
    positions.zero_()
    assert graph.pos.flatten().tolist() == [0, 0, 5, 9]
    assert links(graph) == {(0, 1), (0, 2), (1, 2), (2, 3)}


@pytest.mark.parametrize("build", [erdos_renyi, geometric])
def test_the_seed_alone_decides_a_random_graph(build):
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()
    assert links(build(30, seed=1)) == links(build(30, seed=1)) != links(build(30, seed=2))
    assert torch.equal(torch.get_rng_state(), torch_state)
    np.testing.assert_equal(np.random.get_state(), numpy_state)


@pytest.mark.parametrize("build", [erdos_renyi, exponential, geometric, grid])
def test_large_graphs_stay_sparse(build):
    n = 50_000
    assert n <= build(n).num_edges <= 2.5 * n * math.log2(n)


@pytest.mark.parametrize("name", topologies.__all__)
def test_the_number_of_agents_must_be_a_positive_integer(name):
    with pytest.raises(ValueError, match="num_agents is 0"):
        getattr(topologies, name)(0)
    with pytest.raises(TypeError, match="num_agents is 2.5"):
        getattr(topologies, name)(2.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: erdos_renyi(5, 1.5), "p is 1.5"),
        (lambda: erdos_renyi(50, 0.001), "in pieces.*Raise p"),
        (lambda: geometric(5, math.nan), "radius is nan"),
        (lambda: geometric(50, 0.001), "in pieces.*Raise it"),
        (lambda: geometric(3, 1, positions=[[0], [1], [3]]), "in 2 pieces"),
        (lambda: geometric(3, positions=[[0], [1]]), r"\[2, 1\], but 3 agents"),
        (lambda: geometric(2, positions=[[0], [math.nan]]), r"positions\[1\] is \[nan\]"),
        (lambda: geometric(2, positions=[[0], [1]], seed=3), "seed=3 came with positions"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import networkx as nx
import numpy as np
import pytest

from torchpenal.network.cuts import balanced_parts


def split(graph, count, shuffled=False):
    """The parts' sizes, and the number of links cut."""
    nodes = list(graph)
    if shuffled:
        nodes = [nodes[i] for i in np.random.default_rng(0).permutation(len(nodes))]
    parts = balanced_parts(nx.to_scipy_sparse_array(graph, nodes, dtype=float), count)
    part_of = dict(zip(nodes, parts, strict=True))
    return np.bincount(parts, minlength=count), sum(
        part_of[a] != part_of[b] for a, b in graph.edges
    )


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("size", "count"), [(11, 2), (11, 3), (100, 7), (5, 5), (4000, 4)])
def test_a_ring_is_cut_into_arcs(size, count, shuffled):
    sizes, cut = split(nx.cycle_graph(size), count, shuffled)
    assert np.ptp(sizes) <= 1 and cut == count


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("shape", "count", "straight"), [((8, 20), 2, 8), ((16, 16), 4, 32)])
def test_a_grid_is_cut_nearly_as_well_as_by_straight_lines(shape, count, straight, shuffled):
    sizes, cut = split(nx.grid_2d_graph(*shape), count, shuffled)
    assert np.ptp(sizes) == 0 and cut <= 1.5 * straight


def test_a_large_sparse_graph_is_parted_at_its_bridge():
    halves = [nx.random_labeled_tree(1600, seed=seed) for seed in (0, 1)]
    graph = nx.disjoint_union(*halves)
    graph.add_edge(0, 1600)
    assert split(graph, 2, shuffled=True)[1] <= 3


def test_two_cliques_are_parted_at_their_bridge():
    assert split(nx.barbell_graph(10, 0), 2, shuffled=True)[1] == 1


@pytest.mark.parametrize("count", [1, 2, 5, 12])
def test_parts_that_fall_into_pieces_are_still_balanced(count):
    sizes, _ = split(nx.star_graph(23), count)
    assert len(sizes) == count and np.ptp(sizes) <= 1

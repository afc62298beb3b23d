import networkx as nx
import numpy as np
import pytest
import torch

import torchpenal as tp
from tests.parts.builders import gossip_on
from tests.support import assert_close, ring
from torchpenal.parts.polynomials import HALF, strongest_mixings


def spectrum(mixing, exchange):
    identity = torch.eye(exchange.network.num_agents).double()
    matrix = mixing.strength * mixing.differences(exchange, identity, "w")
    assert_close(matrix, matrix.T)
    return np.linalg.eigvalsh(matrix.numpy())


@pytest.mark.parametrize(
    "graph", [nx.path_graph(2), nx.cycle_graph(20), nx.star_graph(50), nx.barbell_graph(6, 3)]
)
def test_eigenvalues_stay_between_zero_and_one_and_the_gap_widens(graph):
    exchange = gossip_on(tp.Network(graph))
    gap = spectrum(HALF, exchange)[1]
    for mixing in strongest_mixings(exchange):
        values = spectrum(mixing, exchange)
        assert abs(values[0]) < 1e-12 and values[-1] < 1 + 1e-12
        assert values[1] >= mixing.exchanges * gap - 1e-12


def test_lost_links_and_local_steps_get_no_further_exchanges():
    lossy = tp.Network(tp.topologies.ring(20), link_failure=0.1)
    assert strongest_mixings(gossip_on(lossy)) == (HALF, HALF)
    assert strongest_mixings(gossip_on(ring(20), local_steps=2))[1].exchanges == 1


@pytest.mark.parametrize("pooled", [False, True])
def test_a_long_ring_reaches_the_optimum_and_counts_every_exchange(pooled):
    bounds = torch.tensor([0.5] + [3.0] * 9 + [-0.5 if pooled else 3.0] * 10).double()
    cap = tp.Inequality(lambda w, _, bound: w - bound, args=(bounds,), pooled=pooled)
    agents = tp.Agents(torch.zeros(()).double(), 20)
    method = tp.ExactDiffusion(agents, ring(20), tp.Problem(lambda w, _: (w - 2) ** 2, [cap]))
    method.step()
    assert method.bytes_sent == 4 * 40 * 8 * (1 + pooled)
    for _ in range(200):
        method.step()
    assert_close(agents.weight, torch.full((20, 1), bounds.mean() if pooled else 0.5), atol=1e-4)

import copy
import pickle
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.nn import MessagePassing

import torchpenal as tp
from tests.support import assert_close, directed_ring, metropolis, ring


def rows(*shape):
    return torch.tensor(np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize("shape", [(5,), (5, 3), (5, 2, 3), (5, 0)])
def test_each_agent_combines_by_its_column(shape):
    a, x = directed_ring(5, 0.3), rows(*shape)
    network = tp.Network.from_matrix(a)
    assert isinstance(network, MessagePassing)
    assert_close(network(x), np.einsum("lk,l...->k...", a, x.numpy()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_the_result_keeps_the_dtype(dtype):
    x = rows(4, 5).to(dtype).T
    expected = torch.tensor(metropolis(nx.cycle_graph(5))) @ x.double()
    torch.testing.assert_close(ring(5)(x), expected.to(dtype))


def test_out_may_be_the_input_or_hold_nans():
    x = rows(5, 3)
    expected = metropolis(nx.cycle_graph(5)) @ x.numpy()
    assert_close(ring(5)(x, out=torch.full_like(x, torch.nan)), expected)
    ring(5)(x, out=x)
    assert_close(x, expected)


def test_gradients_flow_back_along_the_links():
    a, x = directed_ring(5, 0.3), rows(5, 2).requires_grad_()
    tp.Network.from_matrix(a)(x)[0].sum().backward()
    assert_close(x.grad[:, 0], a[:, 0])


def test_a_used_network_copies_and_pickles():
    network, x = ring(5), rows(5, 2)
    expected = network(x)
    for twin in (copy.deepcopy(network), pickle.loads(pickle.dumps(network))):
        assert torch.equal(twin(x), expected)


@pytest.mark.parametrize("graph", [nx.path_graph(1), nx.star_graph(4), nx.complete_graph(30)])
def test_differences_are_what_combining_takes_away(graph):
    network, x = tp.Network(graph), rows(len(graph), 3)
    assert_close(network.differences(x), x.numpy() - metropolis(graph) @ x.numpy())
    assert not network.differences(torch.full((len(graph), 2), 1234.567)).any()


def test_differences_refuse_a_network_that_is_not_symmetric():
    with pytest.raises(ValueError, match="symmetric"):
        tp.Network.from_matrix(directed_ring(4)).differences(rows(4, 2))


def test_nothing_is_n_by_n():
    n = 200_000  # a dense matrix from torch, which tracemalloc does not see, would take 160 GB
    tracemalloc.start()
    try:
        network = tp.Network(tp.topologies.star(n))
        mixed, differences = network(torch.ones(n).double()), network.differences(torch.ones(n))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1000 * n
    assert_close(mixed, np.ones(n))
    assert not differences.any()


def test_a_tensor_of_the_wrong_size_or_kind_is_refused():
    with pytest.raises(ValueError, match=r"\(3, 2\).*5 agents"):
        ring(5)(torch.ones(3, 2))
    with pytest.raises(TypeError, match="float"):
        ring(5)(torch.arange(5))

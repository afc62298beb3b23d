import networkx as nx
import numpy as np
import pytest
import torch

import torchpenal as tp
from tests.support import assert_close, directed_ring, metropolis
from torchpenal.network.faults import Faults

GRAPH = nx.lollipop_graph(5, 3)
WHOLE = metropolis(GRAPH)
LINKS = tuple(np.array(GRAPH.edges).T)
TARGETS = torch.arange(8, dtype=torch.float64)
BOTH = {"link_failure": 0.3, "agent_dropout": 0.2}


def matrices(rounds, graph=GRAPH, **options):
    network, found = tp.Network(graph, **options), []
    for round in rounds:
        network.begin_round(round)
        found.append(network.matrix().numpy())
    return np.stack(found)


def pulled_apart(method, network, constraints=(), **options):
    """Agent k minimises `(w - k)²`, and starts from 1."""
    problem = tp.Problem(lambda w, target: (w - target) ** 2, constraints)
    return method(tp.Agents(torch.ones((), dtype=torch.float64), 8), network, problem, **options)


def test_a_lost_links_weight_returns_to_both_its_ends():
    for matrix in matrices(range(30), **BOTH):
        assert_close(matrix, matrix.T)
        assert_close(matrix.sum(0), np.ones(8))
        assert matrix.min() >= 0
        links = matrix - np.diag(matrix.diagonal())
        assert_close(links, WHOLE * (links != 0))


@pytest.mark.parametrize("failure, dropout", [(0.3, 0), (0, 0.2), (0.3, 0.2)])
def test_each_link_works_as_often_as_it_should(failure, dropout):
    works = matrices(range(1000), link_failure=failure, agent_dropout=dropout)[:, *LINKS] > 0
    # Four standard errors of a share of 1,000 draws.
    assert_close(works.mean(0), (1 - failure) * (1 - dropout) ** 2, atol=0.064)


def test_links_fail_independently_of_each_other_and_of_the_round_before():
    works = matrices(range(1001), link_failure=0.5)[:, *LINKS] > 0
    correlations = np.corrcoef(np.hstack([works[1:], works[:-1]]).T)
    assert_close(correlations, np.eye(len(correlations)), atol=0.15)


def test_an_agent_that_drops_out_loses_all_its_links():
    for matrix in matrices(range(30), nx.complete_graph(8), agent_dropout=0.3):
        links = (matrix > 0) & ~np.eye(8, dtype=bool)
        present = links.any(0)
        assert (links == np.outer(present, present) & ~np.eye(8, dtype=bool)).all()


def test_faults_depend_only_on_the_seed_and_the_round():
    state = torch.get_rng_state()
    forward = matrices(range(10), **BOTH)
    assert torch.equal(torch.get_rng_state(), state)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(99)
        reordered = nx.Graph(list(GRAPH.edges)[::-1])
        assert_close(matrices([9, 4, 0], reordered, **BOTH), forward[[9, 4, 0]], atol=0)
    assert (matrices(range(10), seed=1, **BOTH) != forward).any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_everything_in_a_round_meets_the_same_faults(dtype):
    network, x = tp.Network(GRAPH, **BOTH), TARGETS.to(dtype)
    for round in range(5):
        network.begin_round(round)
        expected = network.matrix().T @ TARGETS
        assert_close(network(x), expected, atol=1e-5)
        assert_close(x - network.differences(x), expected, atol=1e-5)


@pytest.mark.parametrize("method", [tp.PenalizedDiffusion, tp.ExactDiffusion])
def test_faults_are_drawn_once_a_round(monkeypatch, method):
    rounds, alive = [], Faults.alive

    def counted(self, round, a, b):
        rounds.append(round)
        return alive(self, round, a, b)

    monkeypatch.setattr(Faults, "alive", counted)
    network = tp.Network(GRAPH, **BOTH)
    running = pulled_apart(method, network, lr=0.1)
    for _ in range(4):
        running.step(TARGETS)
        network(TARGETS)
    assert rounds == [0, 1, 2, 3]


@pytest.mark.parametrize("method", [tp.PenalizedDiffusion, tp.ExactDiffusion])
@pytest.mark.parametrize("fault", ["link_failure", "agent_dropout"])
def test_with_every_link_lost_agents_learn_alone_and_do_not_shrink(method, fault):
    running = pulled_apart(method, tp.Network(GRAPH, **{fault: 1.0}), lr=0.1)
    for _ in range(10):
        running.step(TARGETS)
    assert_close(running.agents.weight[:, 0], TARGETS + 0.8**10 * (1 - TARGETS))


@pytest.mark.parametrize("fault", [{"link_failure": 0.5}, {"agent_dropout": 0.3}])
def test_exact_diffusion_reaches_the_optimum_with_half_the_links_lost(fault):
    cap = tp.Inequality(lambda w, _: w - 2, agents=[3], name="cap")
    method = pulled_apart(tp.ExactDiffusion, tp.Network(nx.cycle_graph(8), **fault), [cap])
    for _ in range(600):
        method.step(TARGETS)
    assert_close(method.agents.weight[:, 0], np.full(8, 2.0), atol=1e-6)
    assert_close(method.multipliers["cap"], 2 * (TARGETS - 2).sum(), atol=1e-4)


@pytest.mark.parametrize("fault", ["link_failure", "agent_dropout"])
def test_faults_need_a_chance_and_a_symmetric_matrix(fault):
    with pytest.raises(ValueError, match=f"{fault} is 50.*from 0 to 1"):
        tp.Network(GRAPH, **{fault: 50})
    with pytest.raises(ValueError, match="not symmetric"):
        tp.Network.from_matrix(directed_ring(4), **{fault: 0.1})


@pytest.mark.parametrize("width", [2, 4000])  # one on each side of the choice of a sparse layout
def test_narrow_and_wide_rows_combine_by_the_matrix_of_the_round(width):
    network = tp.Network(tp.topologies.grid(9), link_failure=0.4)
    x = torch.randn(9, width, dtype=torch.float64)
    for round in range(3):
        network.begin_round(round)
        expected = network.matrix().T @ x
        assert_close(network(x), expected)
        assert_close(network(x, out=torch.full_like(x, torch.nan)), expected)
        assert_close(network.differences(x), x - expected)


@pytest.mark.parametrize("width", [2, 4000])
@pytest.mark.parametrize("link_failure", [0.0, 0.4])
def test_hooks_and_gradients_work_after_a_call_in_inference_mode(width, link_failure):
    network = tp.Network(tp.topologies.ring(6), link_failure=link_failure)
    network.begin_round(0)
    totals, x = [], torch.ones(6, width, requires_grad=True)
    network.register_propagate_forward_pre_hook(lambda _, a: totals.append(a[0].values().sum()))
    with torch.inference_mode():
        network(x)
    network(x).sum().backward()
    assert_close(x.grad, torch.ones(6, width), atol=1e-6)
    assert_close(torch.stack(totals), [6, 6], atol=1e-6)

"""Situations that often trip up constrained or decentralised training."""

import gc

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torchpenal as tp
from tests.support import ring

METHODS = {
    "penalized": lambda *parts: tp.PenalizedDiffusion(*parts, lr=0.04, eta=9, split="none"),
    "exact": tp.ExactDiffusion,
}
each_method = pytest.mark.parametrize("method", METHODS)


def distance(w, target):
    return (w - target).square().sum()


def classifier(method, seed=0):
    """Minibatches, dropout, BatchNorm, link faults and a split that leaves agents without rows."""
    torch.manual_seed(seed)
    x, y = torch.linspace(-1, 1, 60).view(30, 2), torch.arange(30) // 15
    rows = tp.partition.dirichlet(y, 6, 0.05, seed=0)
    data = tp.AgentData([(x[own], y[own]) for own in rows], batch_size=4)
    template = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(0.2), nn.Linear(4, 2))
    problem = tp.Problem(
        lambda model, batch: F.cross_entropy(model(batch[0]), batch[1]),
        [tp.constraints.class_loss(0.5)],
    )
    network = tp.Network(tp.topologies.ring(6), link_failure=0.3)
    return METHODS[method](tp.Agents(template, 6), network, problem), data


@pytest.mark.parametrize(("method", "limit"), [("penalized", (2 + 9) / (1 + 9)), ("exact", 1.0)])
def test_one_agent_is_the_plain_penalty_or_multiplier_method(method, limit):
    problem = tp.Problem(distance, [tp.Inequality(lambda w, _: w - 1)])
    method = METHODS[method](tp.Agents(torch.zeros(()), 1), ring(1), problem)
    report = tp.fit(method, torch.tensor([2.0]), steps=150)
    assert float(report.model) == pytest.approx(limit, abs=1e-3)


def test_agents_may_hold_two_constraints_or_one_or_none():
    constraints = [
        tp.Inequality(lambda w, _: w[0] - 1, agents=[0, 1]),
        tp.Equality(lambda w, _: w[1] + 1, agents=[0]),
    ]
    problem = tp.Problem(distance, constraints)
    method = tp.ExactDiffusion(tp.Agents(torch.zeros(3), 3), ring(3), problem)
    report = tp.fit(method, torch.full((3, 3), 2.0), steps=200)
    assert_close(report.model, torch.tensor([1.0, -1.0, 2.0]), atol=1e-3, rtol=0)


@each_method
def test_a_dirichlet_split_with_empty_shards_gives_no_nan_and_counters_stay_integers(method):
    method, data = classifier(method)
    assert (data.sizes == 0).any()
    report = tp.fit(method, data, steps=10)
    assert method.agents.weight.isfinite().all() and 0 < report.cost < float("inf")
    counters = torch.stack([model[1].num_batches_tracked for model in method.agents])
    assert_close(counters, 10 * (data.sizes > 0))
    assert_close(report.model[1].num_batches_tracked, torch.tensor(10))


def test_exact_diffusion_leaves_zero_under_a_norm_constraint():
    problem = tp.Problem(distance, [tp.Inequality(lambda w, _: w.square().sum().sqrt() - 1)])
    method = tp.ExactDiffusion(tp.Agents(torch.zeros(2), 3), ring(3), problem)
    report = tp.fit(method, torch.tensor([[3.0, 4.0]] * 3), steps=200)
    assert_close(report.model, torch.tensor([0.6, 0.8]), atol=1e-3, rtol=0)


@each_method
@pytest.mark.parametrize("fault", ["link_failure", "agent_dropout"])
def test_with_every_link_lost_agents_reach_their_own_optima(method, fault):
    targets, agents = torch.tensor([1.0, 5.0, -3.0, 8.0]), tp.Agents(torch.ones(()), 4)
    network = tp.Network(tp.topologies.ring(4), **{fault: 1.0})
    tp.fit(METHODS[method](agents, network, tp.Problem(distance)), targets, steps=150)
    assert_close(agents.weight[:, 0], targets, atol=1e-3, rtol=0)


@each_method
def test_the_same_seed_gives_the_same_bits(method):
    def weights():
        return tp.fit(*classifier(method), steps=6).model.state_dict()

    assert_close(weights(), weights(), atol=0, rtol=0)


@each_method
def test_the_global_random_state_is_not_reseeded(method):
    def next_draws(seed):
        tp.fit(*classifier(method, seed), steps=3)
        assert torch.initial_seed() == seed
        return torch.rand(4)

    assert not torch.equal(next_draws(1), next_draws(2))


@each_method
def test_memory_stays_flat_over_a_long_run(method):
    held = {}

    def count(round):
        if round in (150, 450):
            gc.collect()
            tensors = [t for t in gc.get_objects() if type(t) is torch.Tensor]
            held[round] = torch.tensor([len(tensors), sum(t.numel() for t in tensors)])

    problem = tp.Problem(distance, [tp.Inequality(lambda w, _: w.sum() - 1)])
    network = tp.Network(tp.topologies.ring(4), link_failure=0.3)
    method = METHODS[method](tp.Agents(torch.zeros(50), 4), network, problem)
    data = tp.AgentData(torch.linspace(0, 1, 1200).view(4, 6, 50), batch_size=1)
    if isinstance(method, tp.PenalizedDiffusion):
        method.lr = 1e-3
    tp.fit(method, data, steps=451, callback=count)
    more_tensors, more_numbers = (held[450] - held[150]).tolist()
    assert more_tensors < 100 and more_numbers < 300 * 50 // 4

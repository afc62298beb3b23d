"""Whole runs on a device with neither float64 nor sparse tensors, such as Apple's MPS."""

from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.limited import DEVICE, Unsupported, is_on_device, limited_device
from tests.support import assert_close, metropolis, read_log, ring
from torchpenal import devices
from torchpenal.network import entries

METHODS = {
    "penalized": partial(tp.PenalizedDiffusion, lr=0.05, eta=3.0),
    "exact": partial(tp.ExactDiffusion, lr=0.05, eta=3.0),
    "automatic": tp.ExactDiffusion,
    "tracked": tp.AdamDiffusion,
}
every_method = pytest.mark.parametrize("build", METHODS.values(), ids=METHODS)


@pytest.fixture
def device():
    with limited_device():
        yield DEVICE


def agents_on(device, size=2):
    agents = tp.Agents(torch.zeros(size, device=device), 4)
    assert is_on_device(agents.weight) == (device == DEVICE)
    return agents


def near_two(w, _):
    return (w - 2).square().sum()


def test_only_mps_is_limited():
    for name, is_full in (("cpu", True), ("cuda:1", True), ("mps", False), ("mps:0", False)):
        assert devices.is_limited(name) != is_full


@pytest.mark.parametrize(
    "use",
    [
        lambda x: (x + 1).double(),
        lambda x: x.sum(dtype=torch.float64),
        lambda x: x.new_zeros(1, dtype=torch.float64),
        lambda x: x.cpu().double().to(x.device),
        lambda x: x.cpu().double().to(x).double(),
        lambda x: torch.zeros(1, dtype=torch.float64, device=x.device),
        lambda x: x.mul_(x.cpu().double()),
        lambda x: torch.vmap(lambda row: row.double())(x),
        lambda x: x.to_sparse(),
        lambda x: torch.eye(2).to_sparse() @ x,
    ],
)
def test_the_simulation_refuses_on_the_device_what_it_allows_on_the_cpu(use, device):
    x = torch.ones(2, 2, device=device)
    use(x.cpu())
    with pytest.raises(Unsupported):
        use(x)


def test_the_simulation_stops_a_network_that_does_not_know_the_limits():
    with limited_device(declared=False), pytest.raises(Unsupported):
        ring(4)(torch.ones(4, device=DEVICE))


@pytest.mark.parametrize("block", [7, 2**24])
def test_mixing_differences_and_gradients_match_the_dense_matrix(block, device, monkeypatch):
    monkeypatch.setattr(entries, "_BLOCK", block)
    graph = nx.gnm_random_graph(30, 300, seed=0)
    network, matrix = tp.Network(graph), metropolis(graph)
    rows = np.random.default_rng(0).normal(size=(30, 3))
    x = torch.tensor(rows, dtype=torch.float32, device=device)
    assert_close(network(x, out=torch.full_like(x, torch.nan)).cpu(), matrix @ rows, atol=1e-5)
    assert_close(network.differences(x).cpu(), rows - matrix @ rows, atol=1e-5)
    assert not network.differences(x[:1].expand(30, -1)).any()
    (gradient,) = torch.autograd.grad(network(x.requires_grad_()), x, x.detach())
    assert_close(gradient.cpu(), matrix.T @ rows, atol=1e-5)


def test_the_same_links_fail_as_on_the_cpu():
    def third_round(device):
        network = tp.Network(tp.topologies.ring(9), link_failure=0.3, agent_dropout=0.1)
        network.begin_round(3)
        identity = torch.eye(9, device=device)
        return torch.stack([network(identity), network.differences(identity)]).cpu()

    expected = third_round("cpu")
    assert (expected[0] > 0).sum() < 27
    with limited_device():
        assert_close(third_round(DEVICE), expected, atol=1e-6)


def test_hooks_on_the_layer_still_act(device):
    network = tp.Network(tp.topologies.path(3))
    network.register_propagate_forward_pre_hook(lambda _, given: (2 * given[0], *given[1:]))
    assert_close(network(torch.tensor([3.0, 0, 0], device=device)).cpu(), [4, 2, 0], atol=1e-6)


def test_automatic_steps_and_extrapolation_reach_the_optimum(device):
    caps = torch.tensor([0.0, 1, 1, 2])
    budget = tp.Inequality(lambda w, _, cap: w.sum() - cap, args=(caps,), pooled=True)
    problem = tp.Problem(near_two, [budget], agent_weights=[1, 2, 3, 4])
    report = tp.fit(tp.ExactDiffusion(agents_on(device), ring(4), problem), steps=300)
    assert report.feasible
    assert_close(report.model.cpu(), [0.5, 0.5], atol=1e-3)
    assert tp.theory.mean_square_deviation(report.model[None], report.model + 1) == pytest.approx(2)


def classify(build, device, **options):
    """Unequal shards, minibatches, faults, a frozen parameter, and each kind of bound."""
    random = torch.Generator().manual_seed(0)
    inputs = [torch.randn(size, 2, generator=random) for size in (12, 12, 9, 12)]
    data = tp.AgentData([(x, (x.sum(1) > 0).float()) for x in inputs], batch_size=8)
    pooling = {} if build is METHODS["penalized"] else {"pooled": True, "data": data}
    model = nn.Linear(2, 1)
    model.weight = nn.Parameter(torch.tensor([[0.5, -0.25]], device=device))
    model.bias = nn.Parameter(torch.zeros(1, device=device), requires_grad=False)
    problem = tp.Problem(
        lambda model, batch: (model(batch[0])[:, 0] - batch[1]).square().mean(),
        [
            tp.constraints.recall(0.8, **pooling),
            tp.constraints.recall(0.6, name="own recall"),
            tp.constraints.box(-1.0, 1.0),
        ],
    )
    network = tp.Network(tp.topologies.ring(4), link_failure=0.2, agent_dropout=0.1)
    method = build(tp.Agents(model, 4), network, problem)
    assert is_on_device(method.agents.weight) == (device == DEVICE)
    report = tp.fit(method, data, **options)
    return report, tp.evaluate(report.model, problem, data)


@every_method
def test_a_logged_and_resumed_run_ends_where_it_does_on_the_cpu(build, tmp_path):
    for steps in (8, 12):
        expected, _ = classify(build, "cpu", steps=steps, log_dir=tmp_path / "cpu", resume=True)
    options = {"log_dir": tmp_path / "device", "log_every": 4, "resume": True}
    with limited_device():
        classify(build, DEVICE, steps=8, **options)
        report, judged = classify(build, DEVICE, steps=12, **options)
        assert is_on_device(report.model.weight)
    assert_close(report.model.weight, expected.model.weight.detach(), atol=1e-3)
    assert judged.cost == pytest.approx(expected.cost, rel=1e-3)
    assert judged.met == expected.met
    assert [event.step for event in read_log(tmp_path / "device").Scalars("cost")] == [0, 4, 8, 12]


def test_a_deep_model_with_buffers_trains_with_automatic_steps(device):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(2, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 64))
        x = torch.randn(4, 8, 2)
    model.load_state_dict({k: v.to(device) for k, v in model.state_dict().items()}, assign=True)
    problem = tp.Problem(
        lambda model, x: (model(x) - 1).square().mean(),
        [tp.Inequality(lambda model, x: model(x).mean() - 0.9)],
    )
    before = tp.evaluate(tp.Agents(model, 4), problem, x).cost
    method = tp.ExactDiffusion(tp.Agents(model, 4), ring(4), problem)
    assert is_on_device(method.agents.weight)
    assert tp.fit(method, x, steps=10).cost < before


@pytest.mark.parametrize("pooled", [False, True])
def test_a_conflict_is_found(pooled, device):
    low = tp.Inequality(lambda w, _: w.sum() - 1, name="low", pooled=pooled)
    high = tp.Inequality(lambda w, _: 3 - w.sum(), name="high", agents=[2])
    method = tp.ExactDiffusion(agents_on(device), ring(4), tp.Problem(near_two, [low, high]))
    report = tp.fit(method, steps=100)
    assert report.status == "infeasible" and "'high' at agent 2" in str(report)


def test_a_divergence_is_explained(device):
    method = tp.PenalizedDiffusion(agents_on(device), ring(4), tp.Problem(near_two), lr=50)
    with pytest.raises(tp.DivergenceError, match="lr"):
        tp.fit(method, steps=50)
    assert method.agents.weight.isfinite().all()


OTHER_METHODS = {
    "barrier": partial(tp.baselines.LogBarrier, t=10),
    "central": partial(tp.baselines.CentralPenalty, eta=3.0),
    "projected": partial(tp.baselines.ProjectedDiffusion, projection=lambda w, *_: w.clamp(max=1)),
    "adam": partial(tp.PenalizedDiffusion, eta=3.0, optimizer=torch.optim.Adam),
}


@pytest.mark.parametrize("build", OTHER_METHODS.values(), ids=OTHER_METHODS)
def test_other_methods_take_the_steps_that_they_take_on_the_cpu(build):
    def weights(device):
        problem = tp.Problem(near_two, [tp.Inequality(lambda w, _: w - 1)])
        method = build(agents_on(device), ring(4), problem, lr=0.1)
        return tp.fit(method, steps=5).model.cpu()

    expected = weights("cpu")
    with limited_device():
        assert_close(weights(DEVICE), expected, atol=1e-6)

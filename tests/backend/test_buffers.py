"""Buffers that a call resizes. The expected values come from a loop over real copies."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.ao import quantization
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchpenal as tp
from torchpenal.backend.compiling import Compiler

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*cannot be vectorised"),
    pytest.mark.filterwarnings("ignore:.*(torch.ao.quantization is deprecated|reduce_range)"),
]
N, LR = 4, 0.05


class Centre(nn.Module):
    """Subtracts a running mean, whose shape it takes from its first input."""

    def __init__(self, in_place=False):
        super().__init__()
        self.in_place = in_place
        self.register_buffer("mean", torch.empty(0))
        self.register_buffer("calls", torch.zeros(1, dtype=torch.long))

    def forward(self, x):
        mean = x.detach().mean(0)
        if not self.mean.numel():
            self.calls = self.calls.new_zeros(len(mean))
            self.mean = self.mean.resize_(mean.shape).copy_(mean) if self.in_place else mean
        elif self.training:
            self.mean = 0.5 * (self.mean + mean)
        self.calls = self.calls + 1
        return x - self.mean


class Keeps(nn.Module):
    def __init__(self, keep):
        super().__init__()
        self.keep = keep
        self.register_buffer("seen", torch.zeros(1))

    def forward(self, x):
        self.seen = self.keep(self.seen, x.detach()[:, 0])
        return x


def around(layer):
    return nn.Sequential(nn.Linear(3, 2), layer, nn.Linear(2, 1))


def for_qat(version):
    model = around(nn.ReLU())
    model.qconfig = quantization.get_default_qat_qconfig("x86", version)
    return quantization.prepare_qat(model)


MODELS = {
    "assigned": lambda: around(Centre()),
    "resize_": lambda: around(Centre(in_place=True)),
    "observer": lambda: around(quantization.MovingAveragePerChannelMinMaxObserver(ch_axis=1)),
    "per tensor": lambda: around(quantization.FakeQuantize()),
    "FakeQuantize": lambda: for_qat(0),
    "fused": lambda: for_qat(1),
}


def cost(model, batch):
    return (model(batch[0]).squeeze(-1) - batch[1]).square().mean()


def build(name, sizes=(6,) * N, network=None, personal=(), bound=None, **options):
    torch.manual_seed(0)
    model = MODELS[name]() if isinstance(name, str) else name
    shards = [(x, x.sum(1)) for x in (torch.randn(size, 3) for size in sizes)]
    network = network or tp.Network(tp.topologies.ring(N))
    problem = tp.Problem(cost, [tp.Inequality(lambda m, b: cost(m, b) - bound)] if bound else [])
    agents = tp.Agents(model, N, personal=personal)
    method = tp.PenalizedDiffusion(agents, network, problem, **{"lr": LR} | options)
    return method, model, shards


def sampled():
    return tp.Network.server(N, participation=0.5, seed=1)


def assert_same_buffers(ours, real):
    torch.testing.assert_close(dict(ours.named_buffers()), dict(real.named_buffers()))


@pytest.mark.parametrize("sizes", [(6,) * N, (0, 6, 5, 5)])
@pytest.mark.parametrize("name", MODELS)
def test_agents_train_as_real_copies(name, sizes):
    method, model, shards = build(name, sizes)
    report = tp.fit(method, tp.AgentData(shards), steps=3)
    copies = [copy.deepcopy(model) for _ in range(N)]
    weights = parameters_to_vector(model.parameters()).detach().repeat(N, 1)
    for _ in range(3):
        for row, own, shard in zip(weights, copies, shards, strict=True):
            if len(shard[0]):
                vector_to_parameters(row.clone(), own.parameters())
                row -= LR * parameters_to_vector(
                    torch.autograd.grad(cost(own, shard), [*own.parameters()])
                )
        weights = (weights + weights.roll(1, 0) + weights.roll(-1, 0)) / 3
    torch.testing.assert_close(method.agents.weight.detach(), weights)
    for ours, real in zip(method.agents, copies, strict=True):
        assert_same_buffers(ours, real)
    used = [own for own, size in zip(copies, sizes, strict=True) if size]
    for key, buffer in report.model.named_buffers():
        if buffer.is_floating_point():
            mean = torch.stack([own.get_buffer(key) for own in used]).mean(0)
            torch.testing.assert_close(buffer, mean)
            torch.testing.assert_close(method.agents.average().get_buffer(key), mean)
    x = torch.randn(N, 5, 3)
    each = [own(rows) for own, rows in zip(method.agents, x, strict=True)]
    torch.testing.assert_close(method.agents(x), torch.stack(each))


@pytest.mark.parametrize("name", ["assigned", "per tensor", "fused"])
def test_an_agent_that_is_drawn_late_starts_from_the_templates_buffers(name):
    network = tp.Network(tp.topologies.complete(N), participation=0.5, seed=1)
    method, model, shards = build(name, network=network, lr=1e-30)
    copies, drawn = [copy.deepcopy(model) for _ in range(N)], set()
    while len(drawn) < N:
        report = tp.fit(method, tp.AgentData(shards), steps=1)
        for agent in method.exchange.cohort.rows.tolist():
            cost(copies[agent], shards[agent])
            drawn.add(agent)
        for ours, real in zip(method.agents, copies, strict=True):
            assert_same_buffers(ours, real)
        for key, buffer in report.model.named_buffers():
            if buffer.is_floating_point():
                mean = torch.stack([copies[k].get_buffer(key) for k in drawn]).mean(0)
                torch.testing.assert_close(buffer, mean)


@pytest.mark.parametrize("stateless", [False, True])
@pytest.mark.parametrize("name", ["assigned", "per tensor", "fused"])
def test_a_server_averages_its_cohorts_buffers_and_hands_them_out(name, stateless):
    _, model, shards = build(name)
    agents = tp.Agents(model, N, stateless=stateless)
    method = tp.baselines.FedAvg(agents, sampled(), tp.Problem(cost), lr=1e-30)
    for _ in range(3):
        report = tp.fit(method, tp.AgentData(shards), steps=1)
        copies = {k: copy.deepcopy(model) for k in method.exchange.cohort.rows.tolist()}
        for agent, own in copies.items():
            cost(own, shards[agent])
        for key, buffer in report.model.named_buffers():
            stack = torch.stack([own.get_buffer(key) for own in copies.values()])
            torch.testing.assert_close(
                buffer, stack.mean(0) if buffer.is_floating_point() else stack.amax(0)
            )
        model = report.model.train()


@pytest.mark.parametrize(("name", "personal"), [("assigned", "2.*"), ("FakeQuantize", ())])
def test_a_resumed_run_ends_on_the_same_bits(name, personal, tmp_path):
    def run(steps, **saving):
        method, _, shards = build(name, network=sampled(), personal=personal, bound=0.1, eta=1)
        report = tp.fit(method, tp.AgentData(shards, batch_size=4), steps=steps, **saving)
        return method.agents.state_dict(), dict(report.models[0].named_buffers())

    run(1, log_dir=tmp_path)
    resumed = run(4, log_dir=tmp_path, resume=True)
    torch.testing.assert_close(resumed, run(4), rtol=0, atol=0, equal_nan=True)


def test_the_round_that_resizes_is_not_compiled(monkeypatch):
    rounds = []
    method, _, shards = build("assigned", compile=True)
    monkeypatch.setattr(
        Compiler, "__call__", lambda _, fn, *rest: (rounds.append(method.round), fn(*rest))[1]
    )
    tp.fit(method, tp.AgentData(shards), steps=4)
    assert 0 not in rounds and 3 in rounds


def test_a_state_dict_loads_into_new_agents():
    method, model, shards = build("assigned", (0, 6, 6, 6))
    tp.fit(method, tp.AgentData(shards), steps=1)
    fresh = pickle.loads(pickle.dumps(tp.Agents(model, N)))
    fresh.load_state_dict(method.agents.state_dict())
    for ours, theirs in zip(fresh, method.agents, strict=True):
        assert_same_buffers(ours, theirs)


def test_a_run_that_diverges_goes_back_to_the_first_shapes():
    method, model, shards = build("assigned", lr=1e30)
    with pytest.raises(tp.DivergenceError, match="weights of round 0"):
        tp.fit(method, tp.AgentData(shards), steps=5)
    assert_same_buffers(method.agents[0], model)


@pytest.mark.parametrize(
    ("keep", "sizes", "shapes"),
    [
        (lambda old, x: x, (6, 6, 5, 5), ["(5,)", "(6,)"]),
        (lambda old, x: x, (6, 6, 1, 1), ["(1,)", "(6,)"]),
        (lambda old, x: torch.cat([old, x]), (6,) * N, ["(7,)", "(13,)"]),
    ],
)
@pytest.mark.parametrize("loaders", [False, True])
def test_shapes_that_differ_or_keep_changing_are_named(keep, sizes, shapes, loaders):
    method, _, shards = build(around(Keeps(keep)), sizes)
    if loaders:
        data = [torch.utils.data.TensorDataset(*shard) for shard in shards]
        shards = [torch.utils.data.DataLoader(samples, 6) for samples in data]
    with pytest.raises(ValueError, match="buffer '1.seen' has the shapes .* fixed shape") as caught:
        tp.fit(method, tp.AgentData(shards), steps=3)
    assert all(shape in str(caught.value) for shape in shapes)

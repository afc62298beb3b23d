"""Every kind of layer gives what a plain loop over real copies gives."""

import copy

import networkx as nx
import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.testing import assert_close

import torchpenal as tp
from tests.support import metropolis
from torchpenal.backend import compat

N, ROWS = 3, 4
GRAPH = nx.path_graph(N)


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.rnn, self.head = kind(3, 4, batch_first=True), nn.Linear(4, 2)

    def forward(self, x):
        return self.head(self.rnn(x)[0][:, -1])


def convolution():
    layers = nn.Conv2d(1, 2, 2), nn.BatchNorm2d(2), nn.Tanh(), nn.Flatten(), nn.Linear(8, 2)
    return nn.Sequential(*layers)


def attention():
    block = nn.TransformerEncoderLayer(4, 2, dim_feedforward=4, dropout=0.0, batch_first=True)
    return nn.Sequential(block, nn.Flatten(), nn.Linear(12, 2))


def padded():
    return nn.Sequential(nn.Embedding(4, 2, padding_idx=0), nn.Flatten(), nn.Linear(6, 2))


def tied_and_frozen():
    model = nn.Sequential(nn.Linear(3, 2), nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 2))
    model[0].requires_grad_(False)
    model[3].weight = model[1].weight
    return model


MODELS = {
    "convolution": (convolution, (1, 3, 3)),
    "lstm": (lambda: Recurrent(nn.LSTM), (2, 3)),
    "gru": (lambda: Recurrent(nn.GRU), (2, 3)),
    "attention": (attention, (3, 4)),
    "padded": (padded, (3,)),
    "tied_and_frozen": (tied_and_frozen, (3,)),
}


def trainable(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def row(model):
    return parameters_to_vector(trainable(model)).detach()


def slope(value, model):
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, trainable(model))])


def cost(model, batch):
    x, y = batch
    return (model(x) - y).square().mean()


def floor(model, batch):
    return 2 - model(batch[0])[:, 0].mean()


PROBLEM = tp.Problem(cost, [tp.Inequality(floor)])


def build(name, dtype=torch.float64):
    """Agents that differ from each other, real copies of them, and a batch."""
    torch.manual_seed(0)
    make, shape = MODELS[name]
    template = make().to(dtype)
    x, y = torch.randn(N, ROWS, *shape, dtype=dtype), torch.randn(N, ROWS, 2, dtype=dtype)
    if name == "padded":
        x = torch.randint(4, x.shape)
    agents, copies = tp.Agents(template, N), [copy.deepcopy(template) for _ in range(N)]
    for own, model in zip(agents.weight.detach(), copies, strict=True):
        own += 0.1 * torch.randn_like(own)
        vector_to_parameters(own.clone(), trainable(model))
    return agents, copies, (x, y)


def plain_round(copies, batch, lr, eta):
    psi = []
    for model, own in zip(copies, zip(*batch, strict=True), strict=True):
        vector_to_parameters(row(model) - lr * slope(cost(model, own), model), trainable(model))
        scratch = copy.deepcopy(model)  # a constraint's forward pass leaves the buffers alone
        psi.append(row(model) - lr * eta * slope(floor(scratch, own).relu() ** 2, scratch))
    psi = torch.stack(psi)
    for model, combined in zip(copies, torch.tensor(metropolis(GRAPH)).to(psi) @ psi, strict=True):
        vector_to_parameters(combined.clone(), trainable(model))


@pytest.mark.parametrize(
    ("dtype", "public"), [(torch.float64, False), (torch.float32, False), (torch.float64, True)]
)
@pytest.mark.parametrize("name", MODELS)
def test_rounds_match_a_loop_over_real_copies(name, dtype, public, monkeypatch):
    if public:
        monkeypatch.setattr(compat, "uses_fast_paths", False)
    agents, copies, batch = build(name, dtype)
    method = tp.PenalizedDiffusion(agents, tp.Network(GRAPH), PROBLEM, lr=0.05, eta=2)
    for _ in range(3):
        method.step(batch)
        plain_round(copies, batch, lr=0.05, eta=2)
    for agent, model in zip(agents, copies, strict=True):
        assert_close(agent.state_dict(), model.state_dict())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", MODELS)
def test_backward_through_the_agents_matches_real_copies(name, dtype):
    agents, copies, (x, y) = build(name, dtype)
    (agents(x) - y).square().mean((1, 2)).sum().backward()
    expected = [slope(cost(model, (x[k], y[k])), model) for k, model in enumerate(copies)]
    assert_close(agents.weight.grad, torch.stack(expected))


@pytest.mark.parametrize("name", MODELS)
def test_untuned_exact_diffusion_makes_progress_and_reports_on_its_model(name):
    agents, copies, batch = build(name, torch.float32)
    report = tp.fit(tp.ExactDiffusion(agents, tp.Network(GRAPH), PROBLEM), batch, steps=15)
    own = list(zip(*batch, strict=True))
    with torch.no_grad():
        before = max(float(floor(model, rows)) for model, rows in zip(copies, own, strict=True))
        costs = sum(float(cost(report.model, rows)) for rows in own)
        violations = torch.stack([floor(report.model, rows).relu() for rows in own])
    assert report.max_violation < 0.8 * before
    assert report.cost == pytest.approx(costs, rel=1e-4)
    assert_close(report.violations["floor"].float(), violations, atol=1e-4, rtol=0)


def test_exact_diffusion_leaves_padding_frozen_weights_and_ties_as_they_were():
    torch.manual_seed(0)
    template = nn.Sequential(padded(), nn.Linear(2, 3), tied_and_frozen())
    method = tp.ExactDiffusion(tp.Agents(template, N), tp.Network(GRAPH), PROBLEM)
    model = tp.fit(method, (torch.randint(4, (N, 8, 3)), torch.randn(N, 8, 2)), steps=5).model
    assert (model[0][0].weight != template[0][0].weight).any(1).tolist() == [0, 1, 1, 1]
    assert torch.equal(model[2][0].weight, template[2][0].weight)
    assert model[2][3].weight is model[2][1].weight

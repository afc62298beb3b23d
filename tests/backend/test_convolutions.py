"""Convolutions with their channels last, against plain autograd on each agent's own module."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchpenal as tp
from tests.support import ring
from torchpenal.backend import compat, convolutions
from torchpenal.backend.compat import switch
from torchpenal.backend.plans import Term

AGENTS = 3
aten = torch.ops.aten
pytestmark = pytest.mark.skipif(
    not (torch.backends.mkldnn.is_available() and compat.beneath_vmap()),
    reason="needs oneDNN and a tested torch release",
)


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(convolutions, "SMALL", 0)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


class Layers(TorchDispatchMode):
    """Notes whether each convolution and pooling, forward or backward, had its channels last."""

    def __init__(self):
        super().__init__()
        self.last = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "convolution" in str(func) or "_pool" in str(func):
            self.last.append(args[0].stride(1) == 1)
        return func(*args, **(kwargs or {}))


def plain(model, x):
    return model(x).sin().mean()


def layouts(model, shape, cost=plain, dtype=torch.float32):
    """The layouts of a second call, once both calls are known to agree with a loop."""
    agents = tp.Agents(model.to(dtype), AGENTS)
    with torch.no_grad():
        agents.weight += 0.1 * torch.randn_like(agents.weight)
    w, x = agents.weight.detach().clone(), torch.randn(AGENTS, *shape, dtype=dtype)
    slopes, costs = [], []
    for agent in range(AGENTS):
        own = copy.deepcopy(agents[agent])
        costs.append(cost(own, x[agent]))
        trainable = [p for p in own.parameters() if p.requires_grad]
        found = torch.autograd.grad(costs[-1], trainable, materialize_grads=True)
        slopes.append(torch.cat([slope.flatten() for slope in found]))
    method = tp.PenalizedDiffusion(agents, ring(AGENTS), tp.Problem(cost), lr=1)
    method.step(x)
    runner = method.oracle.runner
    terms = [Term("a copy of the cost", lambda model, x: 2 * (cost(model, x),))]
    for _ in range(2):
        with Layers() as seen:
            gradient, (values,) = runner.gradient(terms, w, x)
        torch.testing.assert_close(gradient, torch.stack(slopes), atol=1e-5, rtol=1e-4)
        torch.testing.assert_close(values, torch.stack(costs))
    torch.testing.assert_close(runner.values(terms, w, x)[0], torch.stack(costs))
    assert seen.last
    return seen.last


def two_layers(positions=2, pool="AvgPool", **options):
    conv, pool = getattr(nn, f"Conv{positions}d"), getattr(nn, f"{pool}{positions}d")
    return nn.Sequential(conv(2, 4, 3, **options), nn.ReLU(inplace=True), pool(2), conv(4, 3, 1))


@pytest.mark.parametrize("positions", [1, 2, 3])
@pytest.mark.parametrize("pool", ["AvgPool", "MaxPool", "AdaptiveAvgPool"])
def test_convolutions_and_pooling_keep_their_channels_last(positions, pool):
    last = layouts(two_layers(positions, pool), (5, 2, *(8, 7, 6)[:positions]))
    assert all(last) if positions == 2 else last[0]


@pytest.mark.parametrize("positions", [1, 2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"groups": 2, "bias": False, "stride": 2, "padding": 1},
        {"padding": "same", "dilation": 2},
        {"padding": 1, "padding_mode": "reflect"},
        {"padding": 2, "padding_mode": "circular"},
    ],
    ids=str,
)
def test_every_option_of_a_convolution_is_kept(positions, options, monkeypatch):
    monkeypatch.setattr(convolutions, "gains", lambda _: True)
    assert layouts(two_layers(positions, **options), (5, 2, *(8, 7, 6)[:positions]))[0]


@pytest.mark.parametrize(
    "cost",
    [
        lambda model, x: model(x).view(len(x), -1).cumsum(1).sin().mean(),
        lambda model, x: model(x).view(-1)[::3].sum(),
        lambda model, x: model(x).sum() + model(x.flip(0)).square().mean(),
        lambda model, x: model(torch.ones(x.shape)).sum(),
        lambda model, x: F.avg_pool2d(input=model(x), kernel_size=2).square().sum(),
        lambda model, x: F.conv2d(input=model[0](x), weight=model[3].weight).square().mean(),
        lambda model, x: F.max_pool2d(model(x), 2, return_indices=True)[0].sum(),
        lambda model, x: F.batch_norm(model(x), None, None, training=True).sin().mean(),
    ],
)
def test_what_users_do_around_a_convolution_keeps_the_layout(cost):
    assert layouts(two_layers(), (5, 2, 8, 8), cost)[0]


def writes_to_a_view(model, x):
    output = model(x)
    output.view(len(x), -1)[:, :4] = 0
    return output.square().mean()


def writes_beneath_a_view(model, x):
    output = model(x)
    rows = output.flatten(1)
    output.mul_(2)
    return rows.square().mean()


def penalises_its_slope(model, x):
    output = model(x).mean()  # what flows back into the last layer has no history of its own
    (slope,) = torch.autograd.grad(output, model[3].weight, create_graph=True)
    return output + slope.square().sum()


def has_its_own_grad(model, x):
    return torch.func.grad(lambda x: model(x).square().sum())(x).square().sum()


def has_its_own_vmap(model, x):
    return torch.func.vmap(model)(torch.stack([x, -x])).square().mean()


@pytest.mark.parametrize(
    "cost",
    [
        writes_to_a_view,
        writes_beneath_a_view,
        penalises_its_slope,
        has_its_own_grad,
        has_its_own_vmap,
    ],
)
def test_a_cost_that_needs_the_usual_layout_gets_it_without_a_loop(cost):
    assert not any(layouts(two_layers(), (5, 2, 8, 8), cost))  # a loop would warn


def test_the_public_path_is_left_to_vmap(monkeypatch):
    monkeypatch.setattr(switch, "use_private", False)
    assert not any(layouts(two_layers(), (5, 2, 8, 8)))


def test_frozen_layers_and_images_without_rows_are_left_to_vmap():
    model = two_layers()
    assert not any(layouts(model, (2, 8, 8)))
    model[0].requires_grad_(False)
    assert not layouts(model, (5, 2, 8, 8))[0]


def test_small_layers_and_float64_are_left_to_vmap(monkeypatch):
    assert not any(layouts(two_layers(), (5, 2, 8, 8), dtype=torch.float64))
    monkeypatch.setattr(convolutions, "SMALL", AGENTS * 5 * 4 * 8 * 8)
    assert not any(layouts(two_layers(), (5, 2, 8, 8)))


def test_models_that_would_be_slower_are_left_to_vmap():
    for model in (
        two_layers(stride=2),
        two_layers(padding=1, padding_mode="reflect"),
        two_layers().append(nn.GroupNorm(1, 3)),
    ):
        assert not any(layouts(model, (5, 2, 12, 12)))


def test_a_discarded_attempt_draws_no_random_numbers():
    model, x = two_layers().insert(0, nn.Dropout()), torch.randn(AGENTS, 5, 2, 8, 8)
    agents = tp.Agents(model, AGENTS)
    method = tp.PenalizedDiffusion(agents, ring(AGENTS), tp.Problem(writes_to_a_view), lr=0.1)
    runner, w = method.oracle.runner, agents.weight.detach()
    terms, found = [method.oracle.cost_term()], []
    for _ in range(2):
        torch.manual_seed(0)
        found.append(runner.gradient(terms, w, x)[0])
    assert torch.equal(*found)


def test_rounds_agree_with_a_loop():
    model, x = two_layers(pool="MaxPool"), torch.randn(5, 2, 8, 8)
    agents, optimizer = tp.Agents(model, AGENTS), torch.optim.SGD(model.parameters(), lr=0.05)
    method = tp.PenalizedDiffusion(agents, ring(AGENTS), tp.Problem(plain), lr=0.05)
    batch = x.repeat(AGENTS, 1, 1, 1, 1)
    for _ in range(25):
        method.step(batch)
        optimizer.zero_grad()
        plain(model, x).backward()
        optimizer.step()
    torch.testing.assert_close(agents[0].state_dict(), model.state_dict())

"""The cost step with momentum or an optimiser, against one `torch.optim` optimiser an agent."""

import io
from functools import partial

import pytest
import torch
from torch import optim
from torch.testing import assert_close

import torchpenal as tp
from tests.support import ring

TARGETS = 2 + torch.randn(4, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
OPTIMIZERS = {
    "adam": optim.Adam,
    "adamw": partial(optim.AdamW, weight_decay=0.3, amsgrad=True),
    "nadam": optim.NAdam,
    "adagrad": partial(optim.Adagrad, initial_accumulator_value=0.5),
    "rmsprop": partial(optim.RMSprop, momentum=0.5, centered=True),
    "nesterov": partial(optim.SGD, momentum=0.8, nesterov=True),
}
each_kind = pytest.mark.parametrize("kind", ["momentum", *OPTIMIZERS])


def cost(w, target):
    return (w - target).square().sum()


def build(kind=None, **options):
    if kind is not None:
        options = {"momentum": 0.8} if kind == "momentum" else {"optimizer": OPTIMIZERS[kind]}
    problem = tp.Problem(cost, [tp.Inequality(lambda w, _: w.sum() - 0.1)])
    agents = tp.Agents(torch.zeros(3, dtype=torch.float64), 4)
    return tp.PenalizedDiffusion(agents, ring(4), problem, lr=0.05, eta=2, **options)


def run(method, rounds):
    for _ in range(rounds):
        method.step(TARGETS)
    return method.agents.weight.detach().clone()


@each_kind
def test_it_matches_an_optimiser_at_each_agent_while_the_step_changes(kind):
    method = build(kind)
    points = [torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in TARGETS]
    factory = OPTIMIZERS.get(kind, partial(optim.SGD, momentum=0.8))
    optimizers = [factory([point]) for point in points]
    for lr in (0.05, 0.05, 0.02, 0.04, 0.04):
        for point, optimizer, target in zip(points, optimizers, TARGETS, strict=True):
            optimizer.param_groups[0]["lr"] = lr
            optimizer.zero_grad()
            cost(point, target).backward()
            optimizer.step()
        zeta = torch.stack(points).detach()
        psi = zeta - lr * 2 * 2 * (zeta.sum(1, keepdim=True) - 0.1).relu()
        w = (psi.roll(1, 0) + psi + psi.roll(-1, 0)) / 3
        for point, own in zip(points, w, strict=True):
            point.data.copy_(own)
        method.lr = lr
        assert_close(run(method, 1), w, atol=1e-12, rtol=0)


@each_kind
@pytest.mark.parametrize("saved_at", [0, 3])
def test_a_saved_state_goes_on_with_the_same_bits_in_a_new_or_used_method(kind, saved_at):
    method, file = build(kind), io.BytesIO()
    run(method, saved_at)
    torch.save((method.agents.state_dict(), method.state_dict()), file)
    expected = run(method, 3)
    for other in (build(kind), method):
        weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        other.agents.load_state_dict(weights)
        other.load_state_dict(state)
        assert torch.equal(run(other, 3), expected)


class Factored(optim.Adafactor):
    pass


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"optimizer": optim.LBFGS}, ValueError, "LBFGS.*elementwise"),
        ({"optimizer": optim.Adafactor}, ValueError, "Adafactor.*elementwise"),
        ({"optimizer": Factored}, ValueError, "Factored.*elementwise"),
        ({"optimizer": partial(optim.Adam, lr=0.1)}, ValueError, "its own lr"),
        ({"optimizer": optim.Adam([torch.zeros(1)])}, TypeError, "must build one"),
        ({"optimizer": optim.Adam, "momentum": 0.9}, ValueError, "0 if optimizer is given"),
        ({"momentum": 1.0}, ValueError, "below 1"),
    ],
)
def test_a_cost_step_that_agents_cannot_take_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        build(**options)

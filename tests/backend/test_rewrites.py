import shutil

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx

import torchpenal as tp
from tests.support import assert_close, ring

aten = torch.ops.aten


def rewritten(fn, *inputs):
    """The nodes that are left, once the result is known to be the same."""
    from torchpenal.backend.compat.rewrites import Rewrites

    module = make_fx(fn, tracing_mode="fake")(*inputs)
    Rewrites()(module.graph)
    module.graph.lint()
    module.recompile()
    torch.testing.assert_close(module(*inputs), fn(*inputs))
    return list(module.graph.nodes)


def test_two_steps_on_joined_gradients_are_joined_once():
    def steps(w, lr, first, second):
        zeta = w - lr * torch.cat([first, second], 1)
        left, right = zeta.split([3, 2], -1)
        return zeta - lr * torch.cat([left.sin(), right.cos()], 1)

    nodes = rewritten(steps, torch.randn(4, 5), torch.tensor(0.1), *torch.randn(4, 5).split(3, 1))
    assert [node for node in nodes if node.target is aten.cat.default] == [nodes[-2]]


@pytest.mark.parametrize("shape", [(), (1,), (5,), (4, 1), (1, 5), (4, 5), (2, 4, 5)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int64])
def test_operands_broadcast_and_promote_as_before(shape, dtype):
    def step(other, first, second):
        return torch.add(other, other * torch.cat([first, second], 1), alpha=3)

    rewritten(step, (5 * torch.randn(shape)).to(dtype), torch.randn(4, 1), torch.randn(4, 4))


@pytest.mark.parametrize(
    "fn",
    [
        lambda a, b: torch.cat([a, b], 1) * torch.cat([b, a], 1),
        lambda a, b: torch.cat([a, b], 1).split([3, 2], 1),
        lambda a, b: torch.cat([a, b], 1).split([2, 3], 0),
        lambda a, b: 0.1 * torch.cat([a.half(), b], 1),
        lambda a, b: 2 * torch.cat([a.T, b.T]),
        lambda a, b: b * torch.cat([a[:, :1], a[:, :0]], 1),
    ],
)
def test_joins_that_only_look_alike_keep_their_result(fn):
    rewritten(fn, torch.randn(5, 2), torch.randn(5, 3))


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
@pytest.mark.parametrize(
    ("build", "options"), [(tp.PenalizedDiffusion, {"momentum": 0.5}), (tp.ExactDiffusion, {})]
)
def test_generated_code_for_a_perceptron_agrees_with_eager(build, options):
    template = nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 3))
    cap = tp.Inequality(lambda model, _: model[2].weight.square().sum() - 0.1)
    problem = tp.Problem(lambda model, batch: F.cross_entropy(model(batch[0]), batch[1]), [cap])
    batch = torch.randn(4, 16, 5), torch.randint(3, (4, 16))
    weights = []
    for compile in (False, True):
        agents = tp.Agents(template, 4)
        method = build(agents, ring(4), problem, lr=0.1, eta=1, compile=compile, **options)
        for _ in range(5):
            method.step(batch)
        weights.append(agents.weight.detach())
    assert_close(*weights, atol=1e-5)


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_an_out_of_place_write_to_a_piece_of_a_join_leaves_weights_and_batch_alone():
    index = torch.tensor([0])

    def first_replaced(rows):
        a, b = torch.cat([rows[:2], rows[2:].exp()]).split([2, 3])
        return a.index_put((index,), b[:1]).square().sum()

    problem = tp.Problem(lambda w, x: first_replaced(w) + first_replaced(x) * w[4])
    agents, batch = tp.Agents(torch.ones(5), 4), torch.ones(4, 5, 2)
    tp.PenalizedDiffusion(agents, ring(4), problem, lr=0.05, compile=True).step(batch)
    assert_close(agents.weight[:, :2], [[1, 0.9]] * 4, atol=1e-6)
    assert (batch == 1).all()

"""The loop that replaces vmap, bugs in callables, and shards of every form."""

import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import torchpenal as tp
from tests.support import ring

METHODS = {
    "penalized": lambda *parts, **more: tp.PenalizedDiffusion(*parts, lr=0.05, eta=2, **more),
    "exact": tp.ExactDiffusion,
}
each_method = pytest.mark.parametrize("method", METHODS)


def shards(sizes=(5, 0, 3, 5)):
    generator = torch.Generator().manual_seed(0)
    rows = [torch.randn(size, 3, generator=generator, dtype=torch.float64) for size in sizes]
    return [(own[:, :2], own[:, 2]) for own in rows]


def cost(w, batch):
    x, y = batch
    return (x @ w - y).square().mean()


def floor(w, batch):
    return 1 - (batch[0] @ w).mean()


def branching(fn):
    return lambda *arguments: value if (value := fn(*arguments)) < 1e9 else None


def fit(method, cost=cost, floor=floor, **options):
    problem = tp.Problem(cost, [tp.Inequality(floor, name="floor")])
    agents = tp.Agents(torch.zeros(2, dtype=torch.float64), 4)
    method = METHODS[method](agents, ring(4), problem)
    return agents.weight, tp.fit(method, tp.AgentData(shards()), steps=12, **options)


@each_method
@pytest.mark.parametrize("name", ["cost", "floor"])
def test_a_callable_that_branches_warns_once_in_a_fit_and_gives_the_same(method, name, tmp_path):
    looped = {name: branching({"cost": cost, "floor": floor}[name])}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        weight, report = fit(method, **looped, log_dir=tmp_path, log_every=6)
    (message,) = [str(warning.message) for warning in caught]
    assert name in message and "loop" in message and "torch.where" in message
    expected_weight, expected = fit(method)
    assert_close(weight, expected_weight)
    assert_close((report.cost, report.violations), (expected.cost, expected.violations))


@each_method
@pytest.mark.parametrize("name", ["cost", "floor"])
@pytest.mark.parametrize(
    ("bug", "error", "words"),
    [
        (lambda w, batch: w.wieght, AttributeError, "wieght"),
        (lambda w, batch: batch[0] @ w[:1], RuntimeError, "size mismatch"),
    ],
)
def test_a_bug_surfaces_as_itself_without_a_warning(method, name, bug, error, words):
    with pytest.raises(error, match=words) as caught:
        fit(method, **{name: bug})
    assert caught.value.__context__ is None
    assert "<lambda>" in [entry.name for entry in caught.traceback]


@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.filterwarnings("ignore:.*cannot be vectorised")
def test_each_agent_draws_its_own_dropout_in_every_round(looped):
    def total(model, _):
        return model[1](model[0].weight).sum()

    torch.manual_seed(0)
    agents = tp.Agents(nn.Sequential(nn.Linear(4000, 1, bias=False), nn.Dropout()), 3)
    alone = tp.Network(tp.topologies.ring(3), link_failure=1.0)
    problem = tp.Problem(branching(total) if looped else total)
    method, moves = tp.PenalizedDiffusion(agents, alone, problem, lr=1.0), []
    for _ in range(2):
        before = agents.weight.detach().clone()
        method.step()
        moves.append(agents.weight.detach() - before)
    assert_close(torch.cat(moves).corrcoef(), torch.eye(6), atol=0.07, rtol=0)


@pytest.mark.parametrize("chunk_size", [None, 1])
@pytest.mark.parametrize(
    ("wrap", "keys"),
    [(lambda x, y: (x, y), (0, 1)), (lambda x, y: {"x": x, "y": y}, "xy"), (TensorDataset, (0, 1))],
    ids=["tuple", "dict", "dataset"],
)
def test_uneven_and_empty_shards_of_any_form_match_a_loop(wrap, keys, chunk_size):
    def unwrapped(fn):
        return lambda w, batch: fn(w, [batch[key] for key in keys])

    problem = tp.Problem(unwrapped(cost), [tp.Inequality(unwrapped(floor))])
    agents, w = tp.Agents(torch.zeros(2).double(), 4), torch.zeros(4, 2).double()
    method = METHODS["penalized"](agents, ring(4), problem, chunk_size=chunk_size)
    data = tp.AgentData([wrap(*shard) for shard in shards()])
    for _ in range(4):
        method.step(next(data))
        for own, (x, y) in zip(w, shards(), strict=True):
            if len(x):
                own -= 0.05 * 2 * x.T @ (x @ own - y) / len(x)
                own += 0.05 * 2 * 2 * (1 - x.mean(0) @ own).relu() * x.mean(0)
        w = (w.roll(1, 0) + w + w.roll(-1, 0)) / 3
    assert_close(agents.weight, w)


def test_batch_norm_keeps_each_uneven_shards_own_statistics():
    inputs = [x for x, _ in shards()]
    agents = tp.Agents(nn.BatchNorm1d(2, momentum=1.0).double(), 4)
    problem = tp.Problem(lambda model, x: model(x).square().mean())
    tp.PenalizedDiffusion(agents, ring(4), problem, lr=0.1).step(next(tp.AgentData(inputs)))
    for model, x in zip(agents, inputs, strict=True):
        assert_close(model.running_mean, x.mean(0) if len(x) else torch.zeros(2).double())

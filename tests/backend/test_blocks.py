"""Reports go through the agents in blocks, and give what one call on all of them gives."""

import pytest
import torch
from torch import nn

import torchpenal as tp
from torchpenal.backend import blocks, compat, runner
from torchpenal.backend.plans import Term
from torchpenal.backend.template import Template
from torchpenal.data.agent_data import lazy_batch

N = 7
X = torch.arange(N * 6.0).view(N, 2, 3)
SHARDS = [x[: k % 3] for k, x in enumerate(X)]
SUMS = torch.stack([shard.sum(0) for shard in SHARDS])
W = torch.tensor([1.0, -2, 3])
BATCHES = {
    "whole": lambda: tp.AgentData(SHARDS).whole(),
    "of a round": lambda: lazy_batch(tp.AgentData(SHARDS), 0),
    "on demand": lambda: tp.AgentData.lazy(SHARDS.__getitem__, N).whole(),
    "loaders": lambda: tp.AgentData([torch.utils.data.DataLoader(x, 2) for x in SHARDS]).whole(),
}


def in_blocks(size):
    own = runner.Runner(Template(W), torch.arange(N))
    own.block = size
    return own


def scaled(w, x, scale):
    value = scale * (x @ w).sum()
    return value, value


@pytest.mark.parametrize("personal", [False, True])
@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize("batch", BATCHES)
def test_values_and_the_summed_gradient_are_those_by_hand(batch, size, personal):
    holders, scales = torch.tensor([5, 0, 1, 4]), torch.tensor([1.0, 2, 3, 4])
    terms = [Term("all", scaled, (torch.ones(N),)), Term("some", scaled, (scales,), holders)]
    own, w, batch = in_blocks(size), W.repeat(N, 1), BATCHES[batch]()
    if personal:
        w[:, 1] = torch.arange(N)
        own.personal = torch.tensor([1]), w[:, 1:2]
    everyone, some = own.values(terms, W.expand(N, -1), batch)
    assert torch.equal(everyone, (SUMS * w).sum(1))
    assert torch.equal(some, scales * everyone[holders])
    by_agent = SUMS.index_add(0, holders, scales[:, None] * SUMS[holders])
    total, in_columns = own.summed_gradient(terms, W.expand(N, -1), batch)
    assert torch.equal(total, by_agent.sum(0).double())
    assert torch.equal(in_columns, by_agent[:, 1:2]) if personal else in_columns is None


@pytest.mark.parametrize("fast", [False, True])
def test_a_block_shares_one_model_unless_a_function_cannot(fast, monkeypatch):
    monkeypatch.setattr(compat, "uses_fast_paths", fast)
    functions = {
        "branches": lambda w, x: (None, (x @ w).sum() if w.sum() > 0 else x.sum()),
        "in place": lambda w, x: (None, (0 * w.sum()).add_((x @ w).sum())),
    }
    own = in_blocks(4)
    for label, fn in functions.items():
        assert torch.equal(own.values([Term(label, fn)], W.expand(N, -1), X)[0], (X @ W).sum(1))
    assert not own.looped


@pytest.mark.parametrize("personal", [None, ["1.*"]])
def test_a_certified_fit_is_the_same_in_blocks(personal, monkeypatch):
    def run():
        torch.manual_seed(0)
        x = torch.randn(4, 120, 2).double()
        y = (x[..., 0] + torch.randn(4, 120) > 0).long()
        model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2)).double()
        agents = tp.Agents(model, 4, **({"personal": personal} if personal else {}))
        recall = tp.constraints.recall(0.7, agents=[3, 0, 2])
        problem = tp.Problem(lambda m, b: nn.functional.cross_entropy(m(b[0]), b[1]), [recall])
        method = tp.AdamDiffusion(agents, tp.Network.server(4), problem)
        train, held_out = tp.AgentData(list(zip(x, y, strict=True))).split(0.5)
        report = tp.fit(method, train, steps=5, validation_data=held_out)
        return report.costs, report.validation.costs, report.models[2][1].bias, report.certified

    expected = run()
    monkeypatch.setattr(blocks, "_MOST_WEIGHTS", 2 * 12)
    torch.testing.assert_close(run(), expected)


def test_evaluate_runs_few_agents_of_a_large_model_at_once(monkeypatch):
    counts, for_all_agents = [], runner.for_all_agents

    def counting(fn, tensors, *rest):
        counts.append(len(tensors[0]))
        return for_all_agents(fn, tensors, *rest)

    monkeypatch.setattr(runner, "for_all_agents", counting)
    problem = tp.Problem(lambda w, x: w[0] * x.sum())
    report = tp.evaluate(torch.ones(2**22), problem, tp.AgentData(list(X)))
    assert report.costs.tolist() == X.sum((1, 2)).tolist()
    assert counts == [4, 3]

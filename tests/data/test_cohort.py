"""Under sampling, `fit` draws minibatches only for those who take part."""

from functools import partial

import pytest
import torch

import torchpenal as tp
from torchpenal.data.rows import Rows

N = 12
METHODS = [tp.ExactDiffusion, tp.AdamDiffusion, partial(tp.PenalizedDiffusion, lr=0.05, eta=1.0)]


def build(kind, empty):
    torch.manual_seed(0)
    shards = [torch.randn(0 if empty and k % 2 else 5 + k, 3).double() for k in range(N)]
    cap = tp.Inequality(lambda w, x: (x @ w).mean() - 0.1)
    problem = tp.Problem(lambda w, x: (x @ w - 1).square().mean(), [cap])
    network = tp.Network.server(N, participation=0.25)
    agents = tp.Agents(torch.zeros(3).double(), N)
    return kind(agents, network, problem), tp.AgentData(shards, batch_size=4)


@pytest.mark.parametrize("empty", [False, True])
@pytest.mark.parametrize("kind", METHODS)
def test_the_run_is_that_on_everyones_minibatches(kind, empty, monkeypatch):
    by_hand, data = build(kind, empty)
    by_hand.plan_run(40)
    for round in range(40):
        by_hand.step(data.batch(round))
    drawn, gather = [], Rows._gather

    def counted(self, round, tables):
        drawn.append(len(tables[0]))
        return gather(self, round, tables)

    monkeypatch.setattr(Rows, "_gather", counted)
    method, data = build(kind, empty)
    tp.fit(method, data, steps=40)
    assert torch.equal(method.agents.weight, by_hand.agents.weight)
    assert sum(count <= 3 for count in drawn) == 40 + 1  # the functions are tried first
    # Only exact diffusion measures its steps on everyone. Adam finds its multipliers' shapes.
    assert sum(count > 3 for count in drawn) <= (15 if kind is tp.ExactDiffusion else 1)

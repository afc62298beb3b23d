from functools import partial

import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.support import assert_close, regression, ring
from torchpenal.backend import runner

METHODS = {
    "penalized": partial(tp.PenalizedDiffusion, lr=0.02, eta=3.0),
    "exact": partial(tp.ExactDiffusion, lr=0.02, eta=3.0),
    "automatic": tp.ExactDiffusion,
}
CASES = {
    "even": regression(sizes=(6,) * 5),
    "ragged with holders": regression((6, 4, 0, 6, 6), holders=(4, 0, 2), equality_holders=(3, 1)),
}


@pytest.mark.parametrize("chunk_size", [1, 2, 9])
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.parametrize("build", METHODS.values(), ids=METHODS)
def test_chunks_give_the_same_costs_and_weights(build, case, chunk_size):
    problem, batch = case.problem(agent_weights=[1, 2, 3, 4, 5]), case.data().whole()
    whole, chunked = (
        build(case.agents(), ring(5), problem, chunk_size=size) for size in (None, chunk_size)
    )
    for _ in range(5):
        assert_close(chunked.step(batch), whole.step(batch), atol=1e-7)
    assert_close(chunked.agents.weight, whole.agents.weight.detach(), atol=1e-7)


@pytest.mark.parametrize(("chunk_size", "most"), [(None, 5), (2, 2)])
@pytest.mark.parametrize("build", METHODS.values(), ids=METHODS)
def test_no_call_of_a_fit_holds_more_agents_than_a_chunk(build, chunk_size, most, monkeypatch):
    counts, for_all_agents = [], runner.for_all_agents

    def counting(fn, tensors, *rest):
        counts.append(len(tensors[0]))
        return for_all_agents(fn, tensors, *rest)

    monkeypatch.setattr(runner, "for_all_agents", counting)
    case = CASES["even"]
    problem = tp.Problem(case.problem().cost, [tp.Inequality(lambda w, _: w.sum() - 100)])
    method = build(case.agents(), ring(5), problem, chunk_size=chunk_size)
    tp.fit(method, case.data(), steps=3, progress=False)
    assert max(counts) == most


def test_each_chunk_updates_its_own_agents_buffers():
    agents = tp.Agents(nn.BatchNorm1d(2).double(), 5)
    problem = tp.Problem(lambda model, x: model(x).square().mean())
    x = torch.arange(30, dtype=torch.float64).view(5, 3, 2)
    tp.PenalizedDiffusion(agents, ring(5), problem, lr=0.1, chunk_size=2).step(x)
    assert_close(torch.stack([model.running_mean for model in agents]), 0.1 * x.mean(1))


@pytest.mark.parametrize("chunk_size", [0, -1, 1.5])
def test_a_chunk_size_that_is_no_count_is_refused(chunk_size):
    case = CASES["even"]
    with pytest.raises((TypeError, ValueError), match="chunk_size"):
        tp.ExactDiffusion(case.agents(), ring(5), case.problem(), chunk_size=chunk_size)

"""A report on loaders describes all their rows, and reads them in batches."""

import math

import pytest
import torch

import torchpenal as tp
from tests.data.feeding import classify, linear, loaders, shards

SIZES = (41, 0, 30, 3)


def both(constraints):
    """Reports on loaders and on the same rows in memory."""
    datas = tp.AgentData(loaders(SIZES, 8)), tp.AgentData(shards(SIZES))
    return [tp.evaluate(linear(), tp.Problem(classify, constraints(data)), data) for data in datas]


@pytest.mark.parametrize("pooled", [False, True])
def test_a_rate_is_that_of_all_rows(pooled):
    found, _ = both(
        lambda data: [tp.constraints.recall(0.99, pooled=pooled, data=data if pooled else None)]
    )
    hits = [linear()(x).argmax(1)[y == 1].float() for x, y in shards(SIZES) if y.any()]
    recall = torch.cat(hits).mean() if pooled else min(own.mean() for own in hits)
    assert found.max_violation == pytest.approx(0.99 - recall.item())
    assert found.cost == pytest.approx(
        sum(classify(linear(), s).item() for s in shards(SIZES) if len(s[0]))
    )


def test_the_model_never_sees_more_than_a_batch():
    model, rows = linear(), set()
    model.register_forward_pre_hook(lambda _, inputs: rows.add(len(inputs[0])))
    problem = tp.Problem(classify, [tp.constraints.recall(0.5), tp.Inequality(classify)])
    tp.evaluate(model, problem, tp.AgentData(loaders(SIZES, 8)))
    assert max(rows) == 8


@pytest.mark.parametrize("kind", [tp.Inequality, tp.Equality])
@pytest.mark.parametrize(
    "fn", [lambda m, b: classify(m, b) - 0.1, lambda m, _: m.weight.square().sum(1)]
)
def test_an_own_average_is_exact(kind, fn):
    found, exact = both(lambda _: [kind(fn)])
    assert found.max_violation == pytest.approx(exact.max_violation, rel=1e-5)
    assert found.notes == exact.notes


@pytest.mark.parametrize("fn", [lambda m, b: m(b[0]).max() - 1, lambda m, b: m(b[0])[:, 0] - 0.1])
def test_an_own_maximum_is_that_of_the_worst_batch(fn):
    found, exact = both(lambda _: [tp.Inequality(fn)])
    assert found.max_violation == pytest.approx(exact.max_violation) and not exact.feasible
    assert "worst batch" in found.notes[0]


def test_an_own_sum_is_not_called_met_because_each_batch_meets_it():
    found, exact = both(lambda _: [tp.Inequality(lambda m, b: m(b[0]).softmax(1).sum() - 20)])
    assert not exact.feasible and not found.feasible and math.isnan(found.max_violation)
    assert "unknown" in found.notes[0]


def test_a_step_on_a_whole_pass_is_a_step_on_all_rows():
    weights = []
    for given in (loaders(SIZES, 8), shards(SIZES)):
        agents, network = tp.Agents(linear(), 4), tp.Network(tp.topologies.ring(4))
        tp.PenalizedDiffusion(agents, network, tp.Problem(classify), lr=0.1).step(
            tp.AgentData(given).whole()
        )
        weights.append(agents.weight)
    torch.testing.assert_close(*weights)


@pytest.mark.parametrize("kind", [tp.ExactDiffusion, tp.AdamDiffusion])
def test_methods_treat_unequal_loaders_as_they_do_shards(kind):
    sizes, weights = (90, 70, 50), []
    for given in (loaders(sizes, 90), shards(sizes)):
        data = tp.AgentData(given)
        problem = tp.Problem(classify, [tp.constraints.recall(0.9, pooled=True, data=data)])
        agents, network = tp.Agents(linear(), 3), tp.Network(tp.topologies.path(3))
        tp.fit(kind(agents, network, problem), data, steps=20)
        weights.append(agents.weight)
    torch.testing.assert_close(*weights, rtol=1e-3, atol=1e-3)


def test_nor_is_a_sum_called_met_when_batches_of_one_sample_hide_its_kind():
    total = tp.Inequality(lambda model, batch: model(batch[0]).softmax(1)[:, 0].sum() - 2)
    problem = tp.Problem(classify, [total])
    assert not tp.evaluate(linear(), problem, tp.AgentData(shards(SIZES))).feasible
    assert not tp.evaluate(linear(), problem, tp.AgentData(loaders(SIZES, 1))).feasible

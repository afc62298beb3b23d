"""A report on loaders describes all their samples, at once if they fit and else in batches."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader as GraphLoader
from torch_geometric.loader import RandomNodeLoader

import torchpenal as tp
from tests.data.feeding import classify, linear, loaders, shards
from torchpenal.training.reports import batchwise

SIZES = (41, 0, 30, 3)


@pytest.fixture
def no_room(monkeypatch):
    """Nothing fits but a batch or two."""
    monkeypatch.setattr(batchwise, "MEMORY", 0)


@pytest.fixture(params=["joined", "in batches"])
def either_way(request):
    if request.param == "in batches":
        request.getfixturevalue("no_room")


def both(constraints):
    """Reports on loaders and on the same rows in memory."""
    datas = tp.AgentData(loaders(SIZES, 8)), tp.AgentData(shards(SIZES))
    return [tp.evaluate(linear(), tp.Problem(classify, constraints(data)), data) for data in datas]


@pytest.mark.parametrize("pooled", [False, True])
def test_a_rate_is_that_of_all_rows(pooled, either_way):
    found, _ = both(
        lambda data: [tp.constraints.recall(0.99, pooled=pooled, data=data if pooled else None)]
    )
    hits = [linear()(x).argmax(1)[y == 1].float() for x, y in shards(SIZES) if y.any()]
    recall = torch.cat(hits).mean() if pooled else min(own.mean() for own in hits)
    assert found.max_violation == pytest.approx(0.99 - recall.item())
    assert found.cost == pytest.approx(
        sum(classify(linear(), s).item() for s in shards(SIZES) if len(s[0]))
    )


def test_a_call_stays_within_the_memory_limit(monkeypatch):
    monkeypatch.setattr(batchwise, "MEMORY", 2**20)
    model, rows = nn.Sequential(nn.Linear(4, 1024), nn.Linear(1024, 2)), set()
    model.register_forward_pre_hook(lambda _, inputs: rows.add(len(inputs[0])))
    data = tp.AgentData(loaders((2000,), 8))
    report = tp.evaluate(model, tp.Problem(classify), data)
    assert rows == {8}
    tp.evaluate(model, tp.Problem(classify, [tp.Inequality(classify)]), data)
    assert 8 < max(rows) <= 2**20 / (4 * 1024)
    assert report.cost == pytest.approx(classify(model, shards((2000,))[0]).item(), rel=1e-5)


def masked_mean(model, batch):
    return (model(batch[0])[:, 0].exp() * batch[1]).sum() / batch[1].sum().clamp(min=1) - 0.1


OWN = {
    "mean": lambda m, b: classify(m, b) - 0.1,
    "masked mean": masked_mean,
    "sum": lambda m, b: m(b[0]).softmax(1).sum() - 20,
    "rare count": lambda m, b: (b[0][:, 0] > 1).sum() + 0 * m.bias[0] - 2,
    "maximum": lambda m, b: m(b[0]).max() - 1,
    "each sample": lambda m, b: m(b[0])[:, 0] - 0.1,
    "spread": lambda m, b: m(b[0]).std() - 0.1,
}


@pytest.mark.parametrize("kind", [tp.Inequality, tp.Equality])
@pytest.mark.parametrize("name", OWN)
@pytest.mark.parametrize("feed", ["batches", "a list of batches"])
def test_an_own_constraint_has_its_value_on_all_the_samples(kind, name, feed):
    given = loaders(SIZES, 8)
    if feed == "a list of batches":
        given = [DataLoader(list(loader), batch_size=None) for loader in given]
    bound = kind(OWN[name], name="own")
    report = tp.evaluate(linear(), tp.Problem(classify, [bound]), tp.AgentData(given))
    expected = [
        bound.violation(OWN[name](linear(), shard)).max().item() if len(shard[0]) else 0
        for shard in shards(SIZES)
    ]
    assert max(expected) > 0
    assert report.violations["own"].tolist() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", OWN)
def test_in_batches_it_is_not_called_met_on_a_guess(name, no_room):
    found, exact = both(lambda _: [tp.Inequality(lambda m, b: OWN[name](m, b) - 100)])
    assert exact.feasible and not found.feasible and math.isnan(found.max_violation)
    assert "over_batches" in found.message


@pytest.mark.parametrize("kind", [tp.Inequality, tp.Equality])
@pytest.mark.parametrize(
    ("name", "rule"),
    [("mean", "mean"), ("masked mean", lambda b: b[1].sum()), ("each sample", "max")],
)
def test_it_adds_up_over_batches_as_declared(kind, name, rule):
    def violations(data):
        problem = tp.Problem(classify, [kind(OWN[name], over_batches=rule, agents=[2, 0, 1])])
        return tp.evaluate(linear(), problem, tp.AgentData(data)).violations

    torch.testing.assert_close(
        violations(loaders(SIZES, 3)), violations(shards(SIZES)), rtol=1e-5, atol=0
    )


def test_a_sum_cannot_be_declared_since_each_batch_would_subtract_the_bound():
    with pytest.raises(ValueError, match="Write a sum as a mean"):
        tp.Inequality(OWN["sum"], over_batches="sum")


def test_a_constraint_that_reads_no_data_needs_no_declaration(no_room):
    found, _ = both(lambda _: [tp.Inequality(lambda m, _: m.weight.square().sum(1))])
    assert found.max_violation == pytest.approx(linear().weight.square().sum(1).max().item())


def test_only_the_holders_samples_need_fit(no_room):
    found, _ = both(lambda _: [tp.Inequality(OWN["spread"], agents=[3])])
    assert found.max_violation == pytest.approx(OWN["spread"](linear(), shards(SIZES)[3]).item())


@pytest.mark.parametrize(
    "per_sample", [lambda m, x: m(x[0]).square().sum(), lambda m, x: m(x.mean(0)).square().sum()]
)
def test_code_for_batches_of_one_sample_is_judged_on_each(per_sample):
    def size(model, batch):
        return per_sample(model, batch[0])

    data, ((x, _),) = tp.AgentData(loaders((9,), 1)), shards((9,))
    problem = tp.Problem(classify, [tp.Inequality(size)])
    report = tp.evaluate(linear(), problem, data, metrics={"size": size})
    mean = linear()(x).square().sum(1).mean().item()
    assert report.metrics["size"].item() == pytest.approx(mean)
    assert "'size', so its figure is a mean over batches" in report.notes[0]
    assert report.max_violation == pytest.approx(max(mean, per_sample(linear(), x).item()))


def test_a_sum_on_batches_of_one_sample_is_that_of_all():
    problem = tp.Problem(classify, [tp.Inequality(OWN["sum"])])
    report = tp.evaluate(linear(), problem, tp.AgentData(loaders(SIZES, 1)))
    assert report.max_violation == pytest.approx(41 - 20)


@pytest.mark.parametrize("pooling", ["sum", "mean"])
def test_padding_that_only_joining_adds_cannot_meet_a_bound(pooling):
    def pad(samples):
        inputs, labels = zip(*samples, strict=True)
        return nn.utils.rnn.pad_sequence(inputs, batch_first=True), torch.tensor(labels)

    def loss(model, batch):
        return classify(model, (getattr(batch[0], pooling)(1), batch[1]))

    samples = [(x, k % 2) for k, (x, _) in enumerate(shards((2, 2, 9, 9)))]
    data = tp.AgentData([DataLoader(samples, 2, collate_fn=pad)])
    bounds = [tp.Inequality(loss, name="cap"), tp.Inequality(lambda m, b: 9 - loss(m, b))]
    report = tp.evaluate(linear(), tp.Problem(loss, bounds), data)
    true = sum(loss(linear(), pad([sample])).item() for sample in samples) / 4
    joined = loss(linear(), pad(samples)).item()
    assert report.cost == pytest.approx(true)
    assert report.violations["cap"].item() == pytest.approx(max(true, joined))
    assert report.max_violation == pytest.approx(9 - min(true, joined))


EDGES = torch.tensor([[0, 1], [1, 2]])


@pytest.mark.parametrize(
    "batch", [(torch.ones(7, 3, 4), torch.ones(7, 3)), (torch.ones(3, 4), torch.ones(3), EDGES)]
)
def test_batches_with_time_first_or_with_edges_are_not_concatenated(batch):
    def mean(model, batch):
        return model(batch[0]).mean() - 100

    data = tp.AgentData([DataLoader([batch] * 3, batch_size=None)])
    assert not tp.evaluate(linear(), tp.Problem(mean, [tp.Inequality(mean)]), data).feasible


def test_sequences_without_a_batch_axis_are_not_joined_end_to_end():
    def cost(model, batch):
        return model(batch[0].cumsum(0)).square().mean()

    given = shards((5, 5, 5))
    data = tp.AgentData([DataLoader(given, batch_size=None)])
    expected = sum(cost(linear(), sequence).item() for sequence in given) / 3
    assert tp.evaluate(linear(), tp.Problem(cost), data).cost == pytest.approx(expected)


def test_a_model_of_one_batch_size_still_trains_but_meets_nothing_unseen():
    def cost(model, batch):
        return classify(model, (batch[0].view(4, 4), batch[1]))

    own = tp.Inequality(lambda m, b: cost(m, b) - 100, over_batches="mean", name="own")
    bounds = [tp.constraints.recall(0.0), tp.constraints.norm_ball(100), own]
    agents, network = tp.Agents(linear(), 2), tp.Network(tp.topologies.path(2))
    method = tp.AdamDiffusion(agents, network, tp.Problem(cost, bounds))
    report = tp.fit(method, tp.AgentData(loaders((10, 13), drop_last=True)), steps=3)
    assert report.met == {"recall": True, "norm_ball": True, "own": False}
    assert "drop_last" in report.message and math.isfinite(report.cost)


def test_a_fault_in_a_function_surfaces_as_itself():
    with pytest.raises(ZeroDivisionError):
        tp.evaluate(linear(), tp.Problem(lambda m, b: 1 / 0), tp.AgentData(loaders()))


def node_accuracy(model, graph):
    return (model(graph.x).argmax(1) == graph.y).float().mean()


def test_a_mean_over_nodes_is_weighted_by_nodes(either_way):
    model, inputs = linear(), [x for x, _ in shards((2, 98, 2, 98))]
    wrong = [len(x) == 2 for x in inputs]
    graphs = [Data(x, y=model(x).argmax(1) ^ w) for x, w in zip(inputs, wrong, strict=True)]
    floor = tp.Inequality(lambda m, g: 0.99 - node_accuracy(m, g), over_batches="mean")
    data = tp.AgentData([GraphLoader(graphs, 1)])
    report = tp.evaluate(
        model, tp.Problem(node_accuracy, [floor]), data, metrics={"accuracy": node_accuracy}
    )
    assert [report.cost, report.metrics["accuracy"].item()] == pytest.approx([0.98] * 2)
    assert report.max_violation == pytest.approx(0.01, abs=1e-6)


def test_a_graph_that_is_trained_on_in_parts_is_judged_whole():
    def loss(model, graph):
        sources, targets = graph.edge_index
        logits = model(graph.x.index_add(0, targets, graph.x[sources]))
        return F.cross_entropy(logits[graph.mask], graph.y[graph.mask])

    ((x, y),) = shards((40,))
    graph = Data(x, torch.randint(40, (2, 90)), y=y, mask=torch.arange(40) < 7)
    data = tp.AgentData([RandomNodeLoader(graph, 4, shuffle=True)])
    report = tp.evaluate(linear(), tp.Problem(loss, [tp.Inequality(loss)]), data)
    assert [report.cost, report.max_violation] == pytest.approx([loss(linear(), graph).item()] * 2)


def test_a_conflict_is_found_on_loaders():
    def mean_output(model, batch):
        return model(batch[0])[:, 0].mean()

    bounds = [tp.Inequality(mean_output), tp.Inequality(lambda m, b: 1 - mean_output(m, b))]
    agents, network = tp.Agents(linear(), 2), tp.Network(tp.topologies.path(2))
    method = tp.ExactDiffusion(agents, network, tp.Problem(classify, bounds))
    assert tp.fit(method, tp.AgentData(loaders((10, 13))), steps=5).status == "infeasible"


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

"""What user code does to its inputs or to the model's mode lasts for that call."""

import random

import numpy as np
import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.data.feeding import classify, linear, shards
from tests.support import ring
from torchpenal.backend import writes

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be vectorised")


def halve_in_numpy(x):
    x.numpy()[:] /= 2
    return x


HALVINGS = {"in place": lambda x: x.div_(2), "through NumPy": halve_in_numpy}
FEEDS = {
    "one batch": lambda given: tuple(map(torch.stack, zip(*given, strict=True))),
    "shards": tp.AgentData,
    "minibatches": lambda given: tp.AgentData(given, batch_size=5),
    "stored batches": lambda given: tp.AgentData(
        [torch.utils.data.DataLoader([shard], None) for shard in given]
    ),
}


def fitted(halve, data, **options):
    model = linear()
    model.register_forward_pre_hook(lambda _, inputs: halve(inputs[0]))
    own = tp.Inequality(
        lambda m, b: m(b[0]).mean() + 1, strict=lambda m, b: m(b[0]).mean().round() + 1
    )
    problem = tp.Problem(classify, [tp.constraints.recall(0.9), own])
    method = tp.AdamDiffusion(tp.Agents(model, 3), ring(3), problem, **options)
    report = tp.fit(method, data, steps=4, metrics={"loss": classify})
    return method.agents.weight, report.costs, report.violations, report.metrics


@pytest.mark.parametrize("small", [0, 2**20])
@pytest.mark.parametrize("feed", FEEDS)
@pytest.mark.parametrize("way", HALVINGS)
def test_a_forward_that_scales_its_input_in_place_acts_as_one_that_copies(
    way, feed, small, monkeypatch
):
    monkeypatch.setattr(writes, "_SMALL", small)
    found = fitted(HALVINGS[way], FEEDS[feed](shards((9, 9, 9))))
    torch.testing.assert_close(found, fitted(lambda x: x / 2, FEEDS[feed](shards((9, 9, 9)))))


def following(cost, *constraints):
    problem = tp.Problem(cost, constraints)
    return tp.ExactDiffusion(tp.Agents(torch.tensor(0.0), 3), ring(3), problem, lr=0.2, eta=1)


def test_a_write_that_begins_late_changes_neither_the_data_nor_the_next_term():
    scales = [False]
    cap = tp.Inequality(lambda w, x, bound: w - x - bound.sub_(1), args=(torch.ones(3),))
    method = following(lambda w, x: (w - (x.mul_(3) if scales[0] else x)) ** 2, cap)
    x = torch.ones(3)
    for round in range(100):
        scales[0] = round >= 5
        method.step(x)
    assert x.tolist() == cap.args[0].tolist() == [1, 1, 1]
    assert method.agents.average().item() == pytest.approx(1, abs=1e-4)


def test_a_late_write_into_a_large_batch_is_named_and_happens_once(monkeypatch):
    monkeypatch.setattr(writes, "_SMALL", 0)
    scales, x = [False], torch.ones(3)
    method = following(lambda w, x: (w - (x.mul_(3) if scales[0] else x)) ** 2)
    method.step(x)
    scales[0] = True
    with pytest.warns(UserWarning, match="has begun to write into its inputs"):
        method.step(x)
    method.step(x)
    assert x.tolist() == [3, 3, 3]


@pytest.mark.filterwarnings("ignore:.*changes the model's parameters in place")
@pytest.mark.parametrize("count", [1, 3])
def test_a_write_into_the_parameters_reaches_neither_the_agents_nor_the_report(count):
    def cost(model, batch):
        with torch.no_grad():
            model.weight.zero_()
        return 0 * model.bias.sum()

    size = tp.Inequality(lambda model, _: model.weight.abs().sum())
    problem = tp.Problem(cost, [size])
    network = tp.Network(tp.topologies.path(count))
    method = tp.PenalizedDiffusion(tp.Agents(linear(), count), network, problem, lr=0.1, eta=0)
    report = tp.fit(method, steps=2)
    torch.testing.assert_close(report.model.weight, linear().weight)
    assert report.max_violation == pytest.approx(linear().weight.abs().sum().item())


def normalised():
    return nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.5), linear())


@pytest.mark.parametrize(
    "switch", [lambda m: m.train(), lambda m: m[0].train(), lambda m: m.eval()]
)
def test_a_report_judges_evaluation_mode_whatever_the_functions_set(switch):
    def loss(model, batch):
        switch(model)
        return classify(model, batch)

    given, problem = shards((9, 9, 9)), tp.Problem(loss, [tp.Inequality(loss, name="loss")])
    report = tp.evaluate(normalised(), problem, tp.AgentData(given), metrics={"loss": loss})
    expected = [classify(normalised().eval(), shard).item() for shard in given]
    for found in (report.costs, report.violations["loss"], report.metrics["loss"]):
        assert found.tolist() == pytest.approx(expected)


def test_functions_that_set_a_mode_or_draw_random_numbers_do_not_change_the_run(tmp_path):
    def cost(model, batch):
        return classify(model, batch) * (random.random() + np.random.rand())

    def weights(switch, **options):
        for seed in (random.seed, np.random.seed):
            seed(0)
        slack = tp.Inequality(lambda model, batch: classify(switch(model), batch) - 100)
        agents = tp.Agents(nn.Sequential(nn.BatchNorm1d(4), linear()), 3)
        method = tp.PenalizedDiffusion(agents, ring(3), tp.Problem(cost, [slack]), lr=0.1, eta=1)
        tp.fit(method, tp.AgentData(shards((9, 9, 9))), steps=6, **options)
        return agents.state_dict()

    logged = weights(lambda m: m.eval(), log_dir=tmp_path, log_every=1, metrics={"loss": cost})
    torch.testing.assert_close(logged, weights(lambda m: m), rtol=0, atol=0)


@pytest.mark.parametrize("place", ["weights", "samples"])
def test_a_count_of_ones_own_is_not_met_by_outputs_that_are_nan(place):
    model, ((x, y),) = linear(), shards((9,))
    (model.weight.data if place == "weights" else x).fill_(torch.nan)

    def flagged(model, batch):
        return (model(batch[0]) > 0).float().mean() - 0.1

    def flagged_softly(model, batch):
        return model(batch[0]).sigmoid().mean() - 0.1

    bounds = [tp.Inequality(flagged_softly, strict=flagged)]
    bounds += [tp.Inequality(flagged)] * (place == "weights")
    report = tp.evaluate(model, tp.Problem(classify, bounds), tp.AgentData([(x, y)]))
    assert not any(report.met.values()) and "NaN" in report.message


@pytest.mark.parametrize("feed", ["one batch", "stored batches"])
def test_labels_that_are_recoded_in_place_stay_as_they_are_stored(feed):
    given = FEEDS[feed]([(x, y + 1) for x, y in shards((9, 9, 9))])
    recall = tp.constraints.recall(1.0, labels=lambda batch: batch[1].sub_(1))
    problem = tp.Problem(lambda model, batch: model(batch[0]).mean(), [recall])
    missed = [1 - linear()(x).argmax(1)[y == 1].float().mean() for x, y in shards((9, 9, 9))]
    for _ in range(2):
        report = tp.evaluate(linear(), problem, given, network=ring(3))
        assert report.violations["recall"].tolist() == pytest.approx(list(map(float, missed)))


def test_an_array_in_a_batch_is_copied_too():
    x = np.full((5, 4), 8, np.float32)
    loader = torch.utils.data.DataLoader([(x, torch.ones(5))], None, collate_fn=lambda b: b)
    problem = tp.Problem(lambda model, batch: model(torch.as_tensor(batch[0]).div_(2)).mean())
    tp.evaluate(linear(), problem, tp.AgentData([loader]))
    assert (x == 8).all()


def test_a_write_into_a_frozen_parameter_is_named():
    model = nn.Sequential(nn.Linear(4, 4).requires_grad_(False), linear())
    problem = tp.Problem(lambda m, b: m[0].bias.mul_(0.5).sum() + classify(m, b))
    with pytest.warns(UserWarning, match="A frozen one stays changed"):
        tp.evaluate(model, problem, tp.AgentData(shards((9,))))

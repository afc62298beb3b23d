"""Metrics and test data, against direct counts on the report's model."""

import math
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp
from tests.support import read_log
from tests.training import runs

BOUNDS = torch.tensor([0.5, -0.4])


def samples(count, seed):
    x = torch.randn(count, 3, generator=torch.Generator().manual_seed(seed))
    return x, (x[:, 0] > 0).long()


SHARDS = [samples(count, seed) for seed, count in enumerate((20, 0, 20, 13))]
TEST = samples(31, 9)


def loss(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1])


def accuracy(model, batch):
    return (model(batch[0]).argmax(1) == batch[1]).float().mean()


def mean_logit(model, batch, bound):
    return model(batch[0])[:, 0].mean() - bound


def run(*constraints, data=SHARDS, steps=8, **options):
    torch.manual_seed(0)
    agents, network = tp.Agents(nn.Linear(3, 2), 4), tp.Network(tp.topologies.ring(4))
    method = tp.ExactDiffusion(agents, network, tp.Problem(loss, constraints))
    options = {"metrics": {"accuracy": accuracy}} | options
    return tp.fit(method, tp.AgentData(data), steps=steps, **options)


@torch.no_grad()
def direct(fn, model, shards):
    return pytest.approx(
        [float(fn(model, s)) if len(s[0]) else math.nan for s in shards], nan_ok=True, abs=1e-6
    )


def test_costs_and_metrics_describe_the_model_at_each_agent(tmp_path):
    tests = [samples(count, 10 + count) for count in (5, 7, 0, 7)]
    report = run(test_data=tp.AgentData(tests), log_dir=tmp_path)
    log = read_log(tmp_path)
    for found, shards, prefix in ((report, SHARDS, "train"), (report.test, tests, "test")):
        assert found.costs.tolist() == direct(loss, report.model, shards)
        assert found.metrics["accuracy"].tolist() == direct(accuracy, report.model, shards)
        mean = np.mean([accuracy(report.model, s) for s in shards if len(s[0])])
        assert log.Scalars(f"{prefix}/accuracy")[-1].value == pytest.approx(mean)
    again = tp.evaluate(
        report.model, tp.Problem(loss), tp.AgentData(tests), metrics={"a": accuracy}
    )
    assert again.metrics["a"].tolist() == direct(accuracy, report.model, tests)


def branching(model, batch, bound):
    return mean_logit(model, batch, float(bound))


@pytest.mark.filterwarnings("ignore:.*loop")
@pytest.mark.parametrize("fn", [mean_logit, branching])
@pytest.mark.parametrize("pooled", [False, True])
def test_one_set_is_judged_against_every_holders_present_bound(fn, pooled):
    cap = tp.Inequality(fn, args=(BOUNDS,), agents=[3, 2], pooled=pooled, name="cap")

    def tighten(round):
        cap.args = (BOUNDS - 1,)

    report = run(cap, test_data=TEST, callback=tighten, steps=2)
    test, excess = report.test, mean_logit(report.model, TEST, BOUNDS - 1).detach()
    expected = float(excess.mean() if pooled else excess.max())
    assert expected > 0.1 and test.violations["cap"].shape == ()
    assert float(test.violations["cap"]) == pytest.approx(expected, abs=1e-6)
    assert [test.cost, float(test.costs)] == direct(loss, report.model, [TEST] * 2)
    assert [float(test.metrics["accuracy"])] == direct(accuracy, report.model, [TEST])
    assert not test.feasible and "agent" not in test.message


@pytest.mark.parametrize("pooled", [False, True])
def test_a_rate_that_holds_in_training_can_fail_on_the_test_data(pooled):
    options = {"pooled": True, "data": tp.AgentData(SHARDS)} if pooled else {"agents": [2, 3]}
    recall = tp.constraints.recall(0.6, output="logits", **options)
    x, y = TEST
    report = run(recall, test_data=(x, 1 - y), steps=60)
    found = (report.model(x[y == 0]).argmax(1) == 1).double().mean()
    assert report.feasible and not report.test.feasible
    assert float(report.test.violations["recall"]) == pytest.approx(0.6 - float(found))
    assert "On the test data: The model violates 'recall'" in str(report)


def test_test_data_and_metrics_change_nothing_in_a_noisy_run(tmp_path):
    def noisy(model, batch):
        return torch.rand(()) + model(batch[0]).mean()

    def outcome(**options):
        method, arguments = runs.build("minibatches", "dropout", "batchnorm", "strict")
        state = random.getstate()
        report = tp.fit(method, steps=60, **arguments, **options)
        return runs.bits(method, report), torch.rand(()), random.getstate() == state

    test = (TEST[0], 100 * TEST[0].sum(1))
    assert outcome(test_data=test, metrics={"noisy": noisy}, log_dir=tmp_path) == outcome()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"metrics": [accuracy]}, "dict of functions"),
        ({"metrics": {"cost": accuracy}}, "Rename"),
        ({"metrics": {"a": 3}}, "must be a function"),
        ({"metrics": {"a": lambda model, batch: model(batch[0])}}, "one number"),
        ({"validation_data": tp.AgentData([TEST])}, "1 shards, but there are 4"),
        ({"test_data": tp.AgentData([TEST], agents=[2])}, "1 shards, but there are 4"),
        ({"test_data": (TEST[0], TEST[1][:3])}, "same first dimension"),
    ],
)
def test_a_slip_is_refused_before_the_first_round(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(callback=lambda round: pytest.fail("a round began"), **options)


def test_a_frame_has_a_row_per_agent_and_names_stay_text():
    name = "<b>$a|b$</b>"
    cap = tp.Inequality(mean_logit, args=(BOUNDS - 1,), agents=[3, 0], name=name)
    report = run(cap, metrics={"=1+1": accuracy}, test_data=tp.AgentData([TEST] * 4), steps=2)
    frame, columns = report.to_frame(), ["cost", "=1+1", f"violation/{name}"]
    assert list(frame) == columns + [f"test/{column}" for column in columns]
    assert frame["=1+1"].tolist() == direct(accuracy, report.model, SHARDS)
    with torch.no_grad():
        first, last = (
            mean_logit(report.model, SHARDS[0], -1.4),
            mean_logit(report.model, SHARDS[3], -0.5),
        )
    expected = [float(first), math.nan, math.nan, float(last)]
    assert frame[columns[2]].tolist() == pytest.approx(expected, nan_ok=True)
    page = report._repr_html_()
    assert "<td>&lt;b&gt;$a|b$&lt;/b&gt;</td>" in page and "<b>" not in page
    assert len(run(cap, test_data=TEST, steps=1).test.to_frame()) == 1


def test_a_test_loader_is_read_whole_and_its_shuffling_leaves_the_run_alone():
    loader = DataLoader(TensorDataset(*TEST), batch_size=7, shuffle=True)
    cap = tp.Inequality(mean_logit, args=(BOUNDS,), agents=[3, 2], name="cap")
    found, after = run(cap, test_data=loader).test, torch.rand(())
    expected = run(cap, test_data=TEST).test
    assert torch.rand(()) == after
    assert found.to_frame().to_numpy() == pytest.approx(expected.to_frame().to_numpy(), abs=1e-6)

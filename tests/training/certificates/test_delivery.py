"""The model that `fit` hands over, against populations whose true rates are known."""

import pytest
import torch
import torch.nn.functional as F
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp
from tests.limited import DEVICE, limited_device
from tests.training.certificates.populations import (
    deliver,
    draw,
    linear,
    logistic,
    method_for,
    mlp,
    same_weights,
    shards,
    true_gap,
    true_rate,
)
from torchpenal import constraints
from torchpenal.training.certificates import delivery, margins
from torchpenal.training.certificates.line import Corner

RECALL = constraints.recall(0.85)
OPPOSED = [constraints.recall(0.8), constraints.false_positive_rate(0.4)]


@pytest.mark.parametrize(
    ("bounds", "count", "is_true"),
    [
        ([RECALL], 900, lambda model: true_rate(model, 1) >= 0.85),
        ([constraints.demographic_parity(0.1)], 1500, lambda model: abs(true_gap(model)) <= 0.1),
        (OPPOSED, 600, lambda m: true_rate(m, 1) >= 0.8 and true_rate(m, 0) <= 0.4),
    ],
    ids=["recall", "gap", "opposed"],
)
def test_wrong_certificates_are_no_more_common_than_the_confidence_allows(
    bounds, count, is_true, monkeypatch
):
    """One holder is the hardest case, and a low confidence shows a fault in fewer draws."""
    assert not is_true(linear())
    train, draws, lines, lay_out = shards(2000, 1), 60, [], delivery.Delivery._corners

    def once(*given):  # it depends on the training samples alone, as another test shows
        lines[:] = lines or lay_out(*given)
        return lines

    def last(self, passed, trained):  # as if the training samples flattered every model
        return self._on_training(passed[-1]())

    monkeypatch.setattr(delivery.Delivery, "_corners", once)
    monkeypatch.setattr(delivery.Delivery, "_cheapest_feasible", last)
    reports = [
        deliver(linear(), bounds, train, shards(count, 1), confidence=0.7) for _ in range(draws)
    ]
    wrong = sum(report.certified and not is_true(report.model) for report in reports)
    assert sum(report.certified for report in reports) >= 0.95 * draws
    assert 5 <= wrong <= stats.binom.ppf(0.99, draws, 0.3)  # few would mean a needless price


def test_nothing_but_the_choice_along_the_line_depends_on_the_validation_samples(monkeypatch):
    lines, test = [], delivery.Delivery._test_in_order
    monkeypatch.setattr(
        delivery.Delivery,
        "_test_in_order",
        lambda self, line: lines.append(line) or test(self, line),
    )
    model, train, bounds = (
        mlp(20),
        shards(150, features=20),
        [RECALL, constraints.demographic_parity(0.2)],
    )
    for _ in range(2):
        deliver(model, bounds, train, shards(300, features=20), steps=30)
    first, second = (torch.stack([corner.point.row for corner in line]) for line in lines)
    assert len(first) > 1 and torch.equal(first, second)


def test_a_recall_costs_about_what_the_best_threshold_does():
    """The umbrella rule of Tong, Feng and Li takes an order statistic of the positives' scores."""
    x, y, _ = held_out = draw(1000)
    report = deliver(linear(), [RECALL], shards(2000, 1), tp.AgentData([held_out]))
    scores = linear()(x)[y == 1, 0].detach().sort().values
    misses = int((stats.binom.cdf(range(len(scores)), len(scores), 0.15) <= 0.1).sum()) - 1
    best = linear(bias=linear().bias.item() - scores[misses].item())
    assert report.certified and type(report.model) is nn.Linear
    assert 0 <= true_rate(report.model, 0) - true_rate(best, 0) < 0.02


def test_a_model_that_passes_as_it_is_stays_as_it_is():
    report = deliver(linear(), [constraints.recall(0.5)], shards(500), shards(500))
    assert report.certified and same_weights(report.model, linear()) and not report.notes


def test_a_holder_with_too_few_samples_does_not_spoil_the_others():
    held_out = tp.AgentData([draw(900), draw(15)])
    report = deliver(linear(), [RECALL], shards(900), held_out)
    assert [v.outcome for v in report.verdicts] == ["holds", "undecided"] and not report.certified
    assert 0.85 < true_rate(report.model, 1) and true_rate(report.model, 0) < 0.6


def test_a_gap_that_cannot_be_shown_everywhere_does_not_cost_the_model_its_use():
    x, y, group = draw(400)
    held_out = tp.AgentData([draw(150), (x, y, 0 * group)])
    report = deliver(linear(), [constraints.demographic_parity(0.1)], shards(2000), held_out)
    assert report.feasible and not report.certified
    assert true_rate(report.model, 1) - true_rate(report.model, 0) > 0.5


def test_bounds_that_no_model_meets_leave_a_balanced_model():
    bounds = [constraints.recall(0.95), constraints.false_positive_rate(0.05)]
    report = deliver(linear(), bounds, shards(900), shards(900))
    assert not report.certified and "is shown to fail" in report.message
    assert report.notes[0].startswith("On the training samples: The model violates")
    assert true_rate(report.model, 1) > 0.7 and true_rate(report.model, 0) < 0.3


def test_a_later_model_cannot_pass_a_bound_that_the_first_did_not(monkeypatch):
    def from_unsafe_to_safe(self, start):
        return [Corner(start._replace(row=start.row + torch.tensor([0, 0, 3.0]))), Corner(start)]

    monkeypatch.setattr(delivery.Delivery, "_corners", from_unsafe_to_safe)
    report = deliver(linear(), [RECALL], shards(500), shards(500))
    assert all(v.low > 0.85 for v in report.verdicts) and report.certified is False


def ball(model, batch):
    centre = torch.tensor([2.7, 0.4, -3.1])
    return (nn.utils.parameters_to_vector(model.parameters()) - centre).square().sum() - 0.5


@pytest.mark.parametrize(
    "other",
    [
        tp.Inequality(ball),
        tp.Equality(lambda model, _: model.bias - model.weight[0, 0] + 5.1, agents=[1]),
        tp.Inequality(
            lambda m, _, cap: m.bias - cap, args=(torch.tensor([-4.0, -2.2]),), pooled=True
        ),
    ],
    ids=["curved", "equality", "pooled"],
)
def test_other_constraints_still_hold_after_the_move(other):
    train, held_out = shards(2000), shards(4000)
    alone = deliver(linear(), [RECALL], train, held_out).model
    problem = tp.Problem(logistic, [other])
    assert tp.evaluate(linear(), problem, train).feasible
    assert not tp.evaluate(alone, problem, train).feasible
    report = deliver(linear(), [RECALL, other], train, held_out)
    assert report.certified and tp.evaluate(report.model, problem, train).feasible
    assert true_rate(report.model, 1) > 0.85


def test_no_constraint_is_broken_for_a_certificate_that_cannot_be_had():
    train, model = shards(900), linear(bias=-2.3)
    top = model(train.whole()[0]).max().item() + 0.01
    cap = tp.Inequality(lambda model, batch: model(batch[0]).max() - top, name="top")
    with pytest.warns(UserWarning, match="'top' cannot be certified"):
        report = deliver(model, [constraints.recall(0.8), cap], train, shards(150))
    assert report.feasible and report.certified is False and same_weights(report.model, model)


def classes(count):
    y = torch.randint(4, (count,))
    return 2.0 * F.one_hot(y, 4) + torch.randn(count, 4), y


def labels(count):
    y = (torch.rand(count, 4) < 0.3).float()
    return 2 * y + torch.randn(count, 4), y


def cross_entropy(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1])


def from_probabilities(model, batch):
    return F.binary_cross_entropy(model(batch[0])[:, 0], batch[1])


def missed(model, batch):
    return (model(batch[0])[:, 0].neg().sigmoid() * batch[1]).sum() / batch[1].sum() - 0.2


def fainter_in_one_group(count):
    x, y, group = draw(count)
    x[:, 0] -= 0.5 * y * (1 - group)
    return x, y, group


def pooled_odds(data):
    return constraints.equalized_odds(0.1, pooled=True, data=data)


def frozen_head():
    model = mlp()
    model[2].requires_grad_(False).weight.mul_(4)
    return model


CASES = {
    "no bias": (lambda: mlp(bias=False), logistic, draw, RECALL),
    "frozen head": (frozen_head, logistic, draw, RECALL),
    "probabilities": (lambda: nn.Sequential(mlp(), nn.Sigmoid()), from_probabilities, draw, RECALL),
    "batch norm": (lambda: nn.Sequential(nn.BatchNorm1d(2), mlp()), logistic, draw, RECALL),
    "precision": (mlp, logistic, draw, constraints.precision(0.86)),
    "odds": (mlp, logistic, fainter_in_one_group, pooled_odds),
    "classes": (
        lambda: mlp(4, 4),
        cross_entropy,
        classes,
        constraints.recall(0.85, classes=[0, 2]),
    ),
    "labels": (lambda: mlp(4, 4), logistic, labels, constraints.recall(0.85, classes=[1, 3])),
    "loss cap": (mlp, logistic, draw, constraints.class_loss(0.35, classes=1)),
    "own": (mlp, logistic, draw, tp.Inequality(missed, over_batches=lambda batch: batch[1].sum())),
}


@pytest.mark.parametrize("name", CASES)
def test_a_model_that_breaks_its_bound_is_moved_until_it_holds_on_new_samples(name):
    build, cost, sample, bound = CASES[name]
    train, held_out, new = (tp.AgentData([sample(n), sample(n)]) for n in (2000, 3000, 20_000))
    bound = bound(train) if callable(bound) else bound
    free = tp.fit(method_for(build(), [], cost=cost), train, steps=60).model.train()
    report = deliver(free, [bound], train, held_out, cost=cost, confidence=0.95)
    before, after = (tp.evaluate(m, tp.Problem(cost, [bound]), new) for m in (free, report.model))
    assert report.certified and report.feasible and after.feasible and not before.feasible
    assert after.cost < 2 * before.cost


def test_personal_layers_get_thresholds_of_their_own():
    def hospitals(count):  # the second one's instruments read low
        x, y, _ = draw(count)
        return tp.AgentData([draw(count)[:2], (x - torch.tensor([1.5, 0]), y)])

    method = method_for(linear(), [RECALL], personal=["bias"])
    report = tp.fit(method, hospitals(2000), steps=0, validation_data=hospitals(2000))
    first, second = report.models
    second.bias.data -= 1.5 * second.weight[0, 0]
    assert report.certified
    assert [true_rate(first, 1), true_rate(second, 1)] == pytest.approx([0.89, 0.89], abs=0.04)


def test_personal_models_cannot_pool_one_set_of_samples():
    train = shards(300)
    method = method_for(
        linear(), [constraints.recall(0.5, pooled=True, data=train)], personal=["bias"]
    )
    report = tp.fit(method, train, steps=0, validation_data=draw(300))
    assert "Give each agent its own" in report.uncertifiable["recall"]


def test_one_set_stands_for_all_agents_and_the_report_says_so():
    report = deliver(linear(), [RECALL], shards(900), draw(900))
    assert report.certified and [v.holder for v in report.verdicts] == [None]
    assert "One set stands for all agents" in str(report)


def test_loaders_give_the_model_of_the_same_samples_in_memory(monkeypatch):
    def loaders(parts):
        return tp.AgentData([DataLoader(TensorDataset(*part), 200, shuffle=True) for part in parts])

    train, held_out = [draw(900), draw(700)], [draw(500), draw(800)]
    expected = deliver(linear(), [RECALL], tp.AgentData(train), tp.AgentData(held_out))
    found = deliver(linear(), [RECALL], loaders(train), loaders(held_out))
    assert found.certified and found.verdicts == expected.verdicts
    monkeypatch.setattr(margins, "_MOST_BYTES", 20_000)
    monkeypatch.setattr(margins, "_MOST_OUTPUTS", 500)
    thinned = deliver(linear(), [RECALL], loaders(train), loaders(held_out))
    assert thinned.certified
    assert true_rate(thinned.model, 1) == pytest.approx(true_rate(expected.model, 1), abs=0.02)


def test_a_server_that_samples_delivers_too():
    server = tp.Network.server(4, participation=0.5)
    train = tp.AgentData([draw(600) for _ in range(4)], batch_size=64)
    report = tp.fit(
        method_for(linear(), [RECALL], 4, network=server),
        train,
        steps=20,
        validation_data=shards(600, 4),
    )
    assert report.certified and true_rate(report.model, 1) > 0.85
    assert "validation/violation/recall" in report.to_frame()


def test_a_stream_with_eval_data_delivers_too():
    stream = (shards(64).whole() for _ in range(5))
    report = tp.fit(
        method_for(linear(), [RECALL]),
        stream,
        steps=5,
        eval_data=shards(900),
        validation_data=shards(900),
    )
    assert report.certified and true_rate(report.model, 1) > 0.85


def test_a_device_without_float64_delivers_the_same_verdicts():
    def run(device):
        torch.manual_seed(0)
        bounds = [RECALL, constraints.demographic_parity(0.15), constraints.norm_ball(9.0)]
        return deliver(linear().to(device), bounds, shards(900), shards(900))

    expected = run("cpu")
    with limited_device():
        assert run(DEVICE).verdicts == expected.verdicts and expected.certified


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_delivers():
    report = deliver(
        mlp().cuda(), [RECALL, constraints.demographic_parity(0.15)], shards(900), shards(900), 50
    )
    assert report.certified and next(report.model.parameters()).is_cuda

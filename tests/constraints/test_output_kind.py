"""Probabilities that the operations do not reveal are never counted as logits that meet a bound."""

import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.constraints.test_rates import RATES, build, evaluate, excess, joined, shards
from tests.constraints.test_reading import Model, method_for, pair, stacked


def mixture(z):
    return torch.cat([z.sigmoid(), z.sigmoid()], -1) @ z.new_tensor([0.25, 0.75])


def scatter_mean(z):
    places = torch.arange(len(z))[:, None]
    return torch.zeros_like(z).scatter_reduce(0, places, z.sigmoid(), "mean", include_self=False)


HIDDEN = {
    "mixture": mixture,
    "scatter mean": scatter_mean,
    "epsilon tensor": lambda z: z.sigmoid() + z.new_tensor(1e-12),
}


@pytest.mark.parametrize("head", HIDDEN)
@pytest.mark.parametrize("pooled", [False, True])
def test_hidden_probabilities_do_not_meet_a_recall_that_they_miss(head, pooled):
    parts = shards([150, 120])
    options = {"pooled": True, "data": tp.AgentData(parts)} if pooled else {}
    report = evaluate(build("recall", **options), parts, Model(HIDDEN[head]))
    expected = max(excess("recall", part) for part in ([joined(parts)] if pooled else parts))
    assert expected > 0
    assert not report.feasible
    assert report.max_violation == pytest.approx(expected)
    assert "output=" in report.message
    assert any('output="logits"' in note for note in report.notes)


def test_hidden_log_probabilities_do_not_meet_a_false_positive_rate_that_they_miss():
    [(x, y, _)], model = shards([90]), Model(lambda z: mixture(z).log().flatten())
    flagged = float((model(x)[y == 0].exp() > 0.5).double().mean())
    report = evaluate(tp.constraints.false_positive_rate(0), [(x, y)], model)
    assert report.max_violation == pytest.approx(flagged)
    assert flagged > 0


@pytest.mark.parametrize("head", [mixture, lambda z: pair(z).softmax(-1) @ torch.eye(2).to(z)])
def test_hidden_probabilities_do_not_meet_a_class_loss_that_they_miss(head):
    [(x, y, _)] = shards([90])
    loss = -Model(lambda z: (z - 5).sigmoid())(x)[y == 1].log().mean().item()
    constraint = tp.constraints.class_loss(1.5, classes=1)  # as logits, it cannot exceed 1.32
    report = evaluate(constraint, [(x, y)], Model(lambda z: head(z - 5)))
    assert report.max_violation == pytest.approx(loss - 1.5)


def test_fit_does_not_call_hidden_probabilities_met():
    method = method_for(Model(mixture), tp.constraints.recall(1))
    report = tp.fit(method, stacked(shards([40] * 3)), steps=3)
    assert not report.feasible
    assert "output=" in report.message


@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize(
    ("output", "head"),
    [
        ("logits", lambda z: z),
        ("probabilities", mixture),
        ("log_probabilities", lambda z: mixture(z).log()),
    ],
)
def test_a_stated_kind_of_output_gives_the_reference_count(name, output, head):
    [part] = shards([150])
    report = evaluate(build(name, output=output), [part], Model(head))
    assert report.max_violation == pytest.approx(max(excess(name, part), 0))
    assert "output=" not in report.message


def test_small_logits_are_met_once_they_are_stated():
    parts, model = shards([90]), Model(lambda z: mixture(z) / 10)
    assert not evaluate(tp.constraints.recall(0.9), parts, model).feasible
    assert evaluate(tp.constraints.recall(0.9, output="logits"), parts, model).feasible


class Affine(nn.Module):
    def __init__(self, body=lambda x: x):
        super().__init__()
        self.body, self.w = body, nn.Parameter(torch.full((2,), 0.5))

    def forward(self, x):
        return self.body(x) @ self.w + 1e-3


def positive(model):
    for parameter in model.parameters():
        nn.init.constant_(parameter, 0.1)
    return model


@pytest.mark.parametrize(
    ("model", "is_logit"),
    [
        (positive(nn.Linear(2, 1)), True),
        (positive(nn.Linear(2, 1, bias=False)), True),
        (positive(nn.Sequential(nn.Linear(2, 3), nn.ReLU(), nn.Linear(3, 1), nn.Flatten(0))), True),
        (positive(nn.Sequential(nn.Sigmoid(), nn.Linear(2, 3), nn.ReLU(), nn.Linear(3, 1))), True),
        (positive(nn.Sequential(nn.Unflatten(1, (1, 2)), nn.Conv1d(1, 1, 2))), True),
        (Affine(), True),
        (torch.tensor([0.1, 0.1]), True),
        (positive(nn.Sequential(nn.Softmax(-1), nn.Linear(2, 1, bias=False))), False),
        (Affine(lambda x: scatter_mean(x - 5)), False),
        (Affine(lambda x: x / (3 + x.sum(-1, keepdim=True))), False),
    ],
)
def test_an_affine_layer_gives_logits_unless_it_may_mix_probabilities(model, is_logit):
    x, y = torch.linspace(0.1, 0.4, 16).view(8, 2), torch.arange(8.0) % 2
    output = model(x) if callable(model) else x @ model
    assert ((output > 0) & (output < 0.5)).all()  # a recall of 1 as logits, and 0 as probabilities
    assert evaluate(tp.constraints.recall(0.9), [(x, y)], model).feasible == is_logit


def test_one_output_outside_the_unit_interval_at_any_holder_shows_logits():
    (x, y, _), other = shards([90, 90])
    parts = [(x, y), (100 * other[0], other[1])]
    model = Model(lambda z: z.abs() / 100 + 0.01)
    assert evaluate(tp.constraints.recall(1), parts, model).feasible
    assert not evaluate(tp.constraints.recall(1), parts[:1], model).feasible


def test_a_model_of_zeros_is_read_as_logits():
    assert evaluate(tp.constraints.class_loss(0.7), shards([90]), Model(lambda z: 0 * z)).feasible


@pytest.mark.parametrize("output", ["probabilities", "log_probabilities"])
def test_a_stated_kind_that_the_values_contradict_is_refused(output):
    with pytest.raises(ValueError, match=f"output='{output}', but the model gave"):
        evaluate(build("recall", output=output), shards([90]), Model(lambda z: z))


def test_an_unknown_kind_of_output_is_refused():
    with pytest.raises(ValueError, match="output is 'probs'"):
        tp.constraints.recall(0.9, output="probs")

"""Every form of labels and outputs gives the count of scikit-learn or fairlearn."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchpenal as tp
from tests.constraints.test_rates import RATES, W, build, evaluate, excess, joined, no_cost, shards
from tests.support import assert_close, ring


def pair(z):
    return torch.cat([-z / 2, z / 2], -1)


def written_out_softmax(z):
    odds = pair(z).exp()
    return odds / odds.sum(-1, keepdim=True)


# Each maps a logit, `[..., 1]`, to an output that means the same.
HEADS = {
    "logit": lambda z: z,
    "flat logit": lambda z: z.flatten(),
    "two logits": pair,
    "logit of a sigmoid": lambda z: (z.sigmoid() / (1 - z.sigmoid())).log(),
    "sigmoid layer": nn.Sigmoid(),
    "sigmoid, squeezed": lambda z: torch.sigmoid(z).squeeze(-1),
    "sigmoid, clamped": lambda z: z.sigmoid().clamp(1e-12, 1 - 1e-12).view(-1),
    "sigmoid, written out": lambda z: 1 / (1 + torch.exp(-z)),
    "sigmoid, from tanh": lambda z: 0.5 * ((z / 2).tanh() + 1),
    "mean of sigmoids": lambda z: sum([z.sigmoid(), torch.special.expit(z)]) / 2,
    "sigmoid, added to zeros": lambda z: z.new_zeros(z.shape) + z.sigmoid(),
    "softmax, by normalize": lambda z: F.normalize(pair(z).exp(), p=1, dim=-1)[..., 1],
    "hardtanh": lambda z: F.hardtanh(z.sigmoid() @ z.new_ones(1, 1), 0.0, 1.0),
    "relu6": lambda z: F.relu6(6 * z.sigmoid() @ z.new_ones(1, 1)) / 6,
    "relu6 layer": lambda z: nn.ReLU6()(6 * z.sigmoid() @ z.new_ones(1, 1)) / 6,
    "both chances": lambda z: torch.cat([1 - z.sigmoid(), z.sigmoid()], -1),
    "softmax": lambda z: F.softmax(pair(z), dim=-1),
    "softmax, one column": lambda z: pair(z).softmax(-1)[..., 1],
    "softmax, written out": written_out_softmax,
    "log softmax": lambda z: F.log_softmax(pair(z), -1),
    "log softmax, one column": lambda z: pair(z).log_softmax(-1)[..., 1:],
    "exp of log softmax": lambda z: pair(z).log_softmax(-1).exp(),
    "log sigmoid": nn.LogSigmoid(),
    "log of a sigmoid": lambda z: z.sigmoid().log(),
    "log sigmoid, from softplus": lambda z: -F.softplus(-z),
}
LABELS = {
    "float": lambda y: y,
    "bool": lambda y: y.bool(),
    "byte": lambda y: y.byte(),
    "column": lambda y: y.long()[..., None],
    "signs": lambda y: 2 * y.long() - 1,
    "one-hot": lambda y: F.one_hot(y.long(), 2),
    "one-hot bool": lambda y: F.one_hot(y.long(), 2).bool(),
}
GROUPS = [lambda g: g, lambda g: g.float()[:, None], lambda g: F.one_hot(g, 3)]


class Model(nn.Module):
    def __init__(self, head, w=W):
        super().__init__()
        self.w, self.head = nn.Parameter(w[:, None].clone()), head

    def forward(self, x):
        return self.head(x @ self.w)


def method_for(model, constraint, **options):
    problem = tp.Problem(no_cost, [constraint])
    return tp.ExactDiffusion(tp.Agents(model, 3), ring(3), problem, lr=0.1, eta=1.0, **options)


def stacked(parts):
    return tuple(map(torch.stack, zip(*parts, strict=True)))


@pytest.mark.parametrize("head", HEADS)
@settings(max_examples=5)
@given(data=st.data())
def test_the_verdict_is_the_reference_count_in_any_form(head, data):
    name, form = data.draw(st.sampled_from(list(RATES))), data.draw(st.sampled_from(list(LABELS)))
    recode, pooled = data.draw(st.sampled_from(GROUPS)), data.draw(st.booleans())
    parts = shards([150, 120], data.draw(st.integers(0, 5)))
    coded = [(x, LABELS[form](y), recode(group)) for x, y, group in parts]
    options = {"pooled": True, "data": tp.AgentData(coded)} if pooled else {}
    model = Model(HEADS[head]).requires_grad_(data.draw(st.booleans()))
    report = evaluate(build(name, **options), coded, model)
    expected = max(excess(name, part) for part in ([joined(parts)] if pooled else parts))
    assert report.max_violation == pytest.approx(max(expected, 0))
    assert report.feasible == (expected <= 0)


@pytest.mark.parametrize(
    "head",
    [
        torch.zeros_like,
        lambda z: 0 * z,
        lambda z: F.relu(z / 100),
        lambda z: F.relu6(z / 100),
        lambda z: F.hardtanh(z / 100),
        lambda z: (z / 100).clamp(min=0),
        lambda z: F.softplus(z) / 100,
        lambda z: z.tanh(),
        lambda z: z * z.sigmoid() / 100,
        lambda z: z.sigmoid() - 0.5,
        lambda z: z.sigmoid().clone().sub_(0.5),
        lambda z: z.sigmoid() @ z.new_full((1, 1), 0.1),
    ],
)
def test_small_logits_are_not_taken_for_probabilities(head):
    [(x, y, _)], model = shards([90]), Model(head)
    flagged = (model(x)[y == 0] > 0).double().mean()
    report = evaluate(tp.constraints.false_positive_rate(0), [(x, y)], model)
    assert report.max_violation == pytest.approx(float(flagged))


@pytest.mark.parametrize("compile", [False, True])
def test_one_constraint_trains_any_form_along_the_same_path(compile, monkeypatch):
    real = torch.compile
    monkeypatch.setattr(torch, "compile", lambda fn, **_: real(fn, backend="eager", fullgraph=True))
    (x, y, _), constraint, ends = stacked(shards([40] * 3)), build("recall"), []
    for head, form in [("logit", "float"), ("sigmoid layer", "one-hot"), ("softmax", "signs")]:
        method = method_for(Model(HEADS[head]), constraint, compile=compile and head != "logit")
        for _ in range(3):
            method.step((x, LABELS[form](y)))
        ends.append(method.agents.weight.detach())
    assert not torch.allclose(ends[0], W)
    assert_close(ends[1], ends[0])
    assert_close(ends[2], ends[0])


def test_a_model_that_gives_probabilities_only_in_evaluation_is_read_in_both_modes():
    class Switching(Model):
        def forward(self, x):
            return x @ self.w if self.training else (x @ self.w).sigmoid()

    parts = shards([40] * 3)
    method = method_for(Switching(None), build("recall"))
    method.step(stacked(parts))
    for training in (True, False):
        method.agents.train(training)
        values = method.constraint_values(W.expand(3, 2), stacked(parts))["recall"]
        assert_close(values.flatten(), [excess("recall", part) for part in parts])


def test_a_rate_called_directly_reads_the_same_forms():
    [(x, y, group)] = shards([90])
    value = build("recall").strict(Model(nn.Sigmoid()), (x, LABELS["one-hot"](y)))
    assert_close(value, [excess("recall", (x, y, group))])


@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize("steps", [2, 5])
@pytest.mark.parametrize("classes_first", [False, True])
def test_padded_sequences_count_each_step(name, steps, classes_first):
    [(x, y, group)] = shards([40 * steps])
    group, kept = group[::steps], torch.arange(40 * steps) % 7 > 0
    expected = excess(name, (x[kept], y[kept], group.repeat_interleave(steps)[kept]))
    batch = (x.view(40, steps, 2), y.where(kept, -100).view(40, steps), group)

    def head(z):
        chances = pair(z).softmax(-1)
        return chances.transpose(1, 2) if classes_first else chances

    constraint = build(name, pooled=True, data=tp.AgentData([batch]))
    assert evaluate(constraint, [batch], Model(head)).max_violation == pytest.approx(expected)
    share = (constraint.strict or constraint.fn)(Model(head), batch, constraint.args[0][0])
    assert_close(share.max().detach(), expected)


@pytest.mark.parametrize(
    ("head", "message"),
    [
        (lambda z: 100 * z.sigmoid(), "no probability"),
        (lambda z: (z, z), "returned a tuple"),
        (lambda z: z[1:], "gave shape"),
        (lambda z: z.squeeze(-1).T, "gave shape"),
        (lambda z: z.expand(-1, -1, 2), "Several axes"),
    ],
)
def test_an_output_whose_meaning_is_not_plain_is_refused(head, message):
    [(x, y, _)] = shards([30])
    with pytest.raises((ValueError, TypeError), match=message):
        evaluate(build("recall"), [(x.view(15, 2, 2), y.view(15, 2))], Model(head))


@pytest.mark.parametrize("head", ["sigmoid layer", "log sigmoid", "softmax"])
def test_only_a_constant_classifier_is_called_constant(head):
    [(x, y, _)] = shards([30])
    batch, constraint = (x, LABELS["one-hot"](y)), tp.constraints.recall(0)
    assert "constant" not in evaluate(constraint, [batch], Model(HEADS[head])).message
    never = Model(lambda z: HEADS[head](z - 20))
    assert "predicts 0 for" in evaluate(constraint, [batch], never).message


@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize("pooled", [False, True])
def test_sequences_with_one_event_each_count_each_step(name, pooled):
    [(x, _, group)] = shards([200])
    y, group = F.one_hot(torch.arange(40) % 5), group[::5]
    expected = excess(name, (x, y.flatten(), group.repeat_interleave(5)))
    parts = [(x.view(40, 5, 2), y, group)]
    constraint = build(name, **({"pooled": True, "data": tp.AgentData(parts)} if pooled else {}))
    for head in (lambda z: z.squeeze(-1), HEADS["logit"], pair):
        assert evaluate(constraint, parts, Model(head)).max_violation == pytest.approx(expected)
    value = constraint.strict or constraint.fn
    share = value(Model(pair), parts[0], *(arg[0] for arg in constraint.args))
    assert_close(share.max().detach(), expected)

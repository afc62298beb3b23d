"""Several labels for each sample, labels to ignore, and outputs that are NaN."""

import math
import pickle
from contextlib import nullcontext

import pytest
import torch
import torch.nn.functional as F
from sklearn import metrics
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp
from tests.constraints.test_classes import RATES, evaluate, no_cost, split, violation
from tests.support import ring

EVERY = [*RATES, "class_loss", "group_loss"]
BOUNDS = dict.fromkeys(EVERY, 0.01) | {"recall": 0.99, "precision": 0.99}


def build(name, shards=None, **options):
    """The constraint, pooled over `shards` if they are given."""
    options |= {} if shards is None else {"pooled": True, "data": tp.AgentData(shards)}
    return getattr(tp.constraints, name)(BOUNDS[name], **options)


def recount(name, z, y, group, ignored=-100):
    """The violation of one binary problem, from its flat logits."""
    z, y, group = (column[y != ignored].detach() for column in (z, y.long(), group))
    if name in RATES:
        return violation(name, BOUNDS[name], [1], y.numpy(), (z > 0).long().numpy(), group.numpy())
    cells = [(y if name == "class_loss" else group) == k for k in (0, 1)]
    losses = [metrics.log_loss(y[c], z[c].sigmoid(), labels=[0, 1]) for c in cells if c.any()]
    return max(losses) - BOUNDS[name]


def loaders(shards, size=16):
    return [DataLoader(TensorDataset(*shard), size) for shard in shards]


def tagged(*steps, rows=120):
    """Logits for three labels on the last axis, the labels, and each sample's group."""
    torch.manual_seed(0)
    z = torch.randn(rows, *steps, 3).double()
    return z, (z + torch.randn_like(z) > torch.tensor([-0.5, 0, 1])).long(), torch.arange(rows) % 2


def identity(layer):
    layer.weight.data = torch.eye(3).double().view_as(layer.weight)
    return layer


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("form", ["tags", "steps", "image"])
def test_each_label_is_bounded_without_its_ignored_entries(name, pooled, form):
    z, y, group = tagged(*{"tags": (), "steps": (3,), "image": (2, 3)}[form])
    y = y.where(torch.rand(y.shape) > 0.2, 255).byte()
    model, columns = torch.eye(3).double(), (z, y, group)
    if form == "image":
        model = identity(nn.Conv2d(3, 3, 1, bias=False))
        columns = (z.movedim(-1, 1), y.movedim(-1, 1), group)
    shards = loaders(split(columns, 2)) if form == "steps" else split(columns, 2)
    each = group.view(-1, *[1] * (y.ndim - 1)).expand_as(y)
    for labels in [[0, 1, 2], [2]][: 1 + (name != "group_loss")]:
        picks = name != "group_loss" and (labels == [2] or name == "class_loss")
        options = {"classes": labels} if picks else {}
        constraint = build(name, shards if pooled else None, ignore_index=255, **options)
        expected = max(
            recount(name, *(column[..., k].flatten() for column in part), 255)
            for part in split((z, y, each), 1 if pooled else 2)
            for k in labels
        )
        found = evaluate(model, pickle.loads(pickle.dumps(constraint)), shards).max_violation
        assert found == pytest.approx(expected)


def binary_entropy(model, batch):
    return F.binary_cross_entropy_with_logits(model(batch[0]), batch[1].double())


def train(constraints, data, steps=400, compile=False, **options):
    torch.manual_seed(0)
    agents, problem = (
        tp.Agents(nn.Linear(3, 3).double(), 3),
        tp.Problem(binary_entropy, constraints),
    )
    method = tp.AdamDiffusion(agents, ring(3), problem, compile=compile)
    return tp.fit(method, data, steps=steps, **options)


def lowest_recall(model, x, y):
    return metrics.recall_score(y, model(x) > 0, average=None).min()


@pytest.mark.parametrize("pooled", [False, True])
def test_training_lifts_the_weakest_label(pooled):
    x, y, _ = tagged(rows=300)
    data = tp.AgentData(split((x, y)))
    assert lowest_recall(train([], data, 200).model, x, y) < 0.6
    report = train([tp.constraints.recall(0.8, pooled=pooled, data=data if pooled else None)], data)
    assert report.feasible
    assert all(lowest_recall(report.model, *part) >= 0.8 for part in split((x, y), 3 - 2 * pooled))


def test_a_first_batch_or_a_test_set_that_looks_one_hot_is_still_multi_hot():
    x, y, _ = tagged()
    y.view(3, 40, 3)[:, :8] = F.one_hot(torch.arange(8) % 3)
    found, stated = (
        train(
            [tp.constraints.recall(0.99, multilabel=multilabel)],
            tp.AgentData(loaders(split((x, y)), 8)),
            steps=8,
            test_data=(x[:8], y[:8]),
        )
        for multilabel in (None, True)
    )
    assert torch.equal(found.model.weight, stated.model.weight)
    expected = 0.99 - lowest_recall(found.model, x[:8], y[:8])
    assert found.test.max_violation == pytest.approx(expected)


def test_compiled_rounds_read_the_same(monkeypatch):
    real = torch.compile
    monkeypatch.setattr(torch, "compile", lambda fn, **_: real(fn, backend="eager", fullgraph=True))
    x, y, group = tagged()
    data = tp.AgentData(split((x, y, y.where(torch.rand(y.shape) > 0.2, -1), group)))
    options = {"labels": lambda b: b[2], "forward": lambda m, b: m(b[0]), "ignore_index": -1}
    bounds = [
        tp.constraints.precision(0.9, classes=[0, 2], pooled=True, data=data, **options),
        tp.constraints.equalized_odds(0.01, groups=lambda b: b[3], **options),
    ]
    eager, compiled = (train(bounds, data, 4, compile).model.weight for compile in (False, True))
    torch.testing.assert_close(eager, compiled)


@pytest.mark.parametrize("pooled", [False, True])
def test_one_hot_labels_of_a_layers_units_are_classes(pooled):
    z, _, _ = tagged()
    y = (z + torch.randn_like(z)).argmax(1)
    shards = [(z, F.one_hot(y))]
    report = evaluate(torch.eye(3).double(), build("recall", shards if pooled else None), shards)
    lowest = metrics.recall_score(y, z.argmax(1), average=None).min()
    assert report.max_violation == pytest.approx(0.99 - lowest)


@pytest.mark.parametrize("pooled", [False, True])
def test_steps_of_any_number_count_together(pooled):
    z, y, _ = tagged(rows=20)
    batches = [(z[:, :n, None], y[:, :n]) for n in (3, 1, 2)]
    shards = [DataLoader(batches, batch_size=None)] * 2
    z, y = (torch.cat([batch[i].flatten() for batch in batches]) for i in (0, 1))
    report = evaluate(torch.ones(1).double(), build("recall", shards if pooled else None), shards)
    assert report.max_violation == pytest.approx(recount("recall", z, y, y))


class Opaque(nn.Module):
    """Gives its input, by operations that do not show which axis holds what."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()).double())

    def forward(self, x):
        return self.scale * x


def test_in_doubt_a_bound_must_hold_for_steps_and_for_labels():
    z, y, _ = tagged()
    z[:, 2] -= 1
    together = metrics.recall_score(y.flatten(), z.flatten() > 0)
    lowest = metrics.recall_score(y, z > 0, average=None).min()
    assert 0.1 < lowest < 0.5 < together

    def judged(minimum, **options):
        shards = loaders([(z, y)])
        with nullcontext() if options else pytest.warns(UserWarning, match="multilabel="):
            return evaluate(Opaque(), tp.constraints.recall(minimum, **options), shards)

    report = judged(0.5)
    assert not report.feasible and "multilabel=" in report.message
    assert judged(0.1).feasible and judged(0.5, multilabel=False).feasible
    for options in ({"multilabel": True}, {"multilabel": -1}, {"classes": 2}):
        assert judged(0.5, **options).max_violation == pytest.approx(0.5 - lowest)


def test_in_doubt_a_weak_label_shows_among_steps_that_vary_in_number():
    z = torch.tensor([1.0, 1, -1]).double()
    batches = [(z.expand(4, steps, 3), torch.ones(4, steps, 3)) for steps in (2, 5, 1)]
    with pytest.warns(UserWarning, match="multilabel="):
        report = evaluate(Opaque(), tp.constraints.recall(0.6), [DataLoader(batches, None)])
    assert report.max_violation == pytest.approx(0.6)  # 2/3 are found, but none of label 2


def test_sigmoids_put_labels_that_look_one_hot_in_doubt():
    y = F.one_hot(torch.arange(6) % 3)
    model = nn.Sequential(identity(nn.Linear(3, 3, bias=False)), nn.Sigmoid())
    shards = [(y.double() - 2, y)]  # the right label is the likeliest, but below a half
    with pytest.warns(UserWarning, match="multilabel="):
        assert not evaluate(model, build("recall"), shards).feasible
    assert evaluate(model, build("recall", multilabel=False), shards).feasible


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize(
    ("ignored", "dtype"), [(255, torch.uint8), (-1, torch.long), (-100, float)]
)
def test_an_ignored_samples_output_does_not_matter(name, ignored, dtype):
    z, y, group = tagged()
    z, y, left_out = z[:, :1], y[:, 0].to(dtype), torch.arange(120) % 5 == 0
    z[left_out], y[left_out] = math.nan, ignored
    constraint, w = build(name, ignore_index=ignored), torch.ones(1).double()
    expected = recount(name, z[:, 0], y, group, ignored)
    assert evaluate(w, constraint, [(z, y, group)]).max_violation == pytest.approx(expected)
    assert constraint.fn(w, (z, y, group)).isfinite().all()


def test_an_ignored_minus_one_is_no_negative():
    x, y = torch.ones(4, 1), torch.tensor([1, 1, -1, -1])
    assert not evaluate(torch.ones(1), build("precision"), [(x, y)]).feasible
    assert evaluate(torch.ones(1), build("precision", ignore_index=-1), [(x, y)]).feasible


@pytest.mark.parametrize("name", ["recall", "precision", "false_positive_rate"])
@pytest.mark.parametrize("recode", [lambda y: y, F.one_hot])
@pytest.mark.parametrize("pooled", [False, True])
def test_an_ignored_class_is_neither_counted_nor_bounded(name, recode, pooled):
    z, _, _ = tagged()
    y = (z + torch.randn_like(z)).argmax(1)
    shards = [(z, recode(y))]
    constraint = build(name, shards if pooled else None, ignore_index=0)
    kept = [column[y > 0].numpy() for column in (y, z.argmax(1), y)]
    report = evaluate(torch.eye(3).double(), constraint, shards)
    assert report.max_violation == pytest.approx(violation(name, BOUNDS[name], [1, 2], *kept))
    assert not report.notes


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize(
    "faulty", [[math.nan], [0, math.nan], [math.inf] * 2, [0, math.inf, math.inf], [-math.inf] * 3]
)
def test_one_undefined_output_fails_its_holder(name, faulty):
    z, y, group = tagged()
    z, y = z[:, : len(faulty)], y[:, 0]
    z[70], y[70] = torch.tensor(faulty), 0
    report = evaluate(Opaque(), build(name), loaders(split((z, y, group))))
    assert report.violations[name].isnan().tolist() == [False, True, False]
    assert not report.feasible and "model's outputs are NaN" in report.message


def test_nan_outputs_are_no_constant_classifier():
    own = tp.Inequality(no_cost, strict=lambda model, batch: (model(batch[0]) > 0).sum() - 1.0)
    y = torch.arange(4) % 2
    assert "constant" in evaluate(Opaque(), own, [(-torch.ones(4), y)]).message
    assert "constant" not in evaluate(Opaque(), own, [(torch.full((4,), math.nan), y)]).message


@pytest.mark.parametrize(
    ("options", "column", "message"),
    [
        ({"classes": 3}, ..., "lists 3 in classes=, but a sample has the labels 0 to 2"),
        ({"ignore_index": 0}, ..., "must be 0 or 1, but there is also ignore_index=0"),
        ({"multilabel": 2}, ..., "names no single axis"),
        ({"multilabel": 0}, ..., "axis 0 holds the samples"),
        ({"multilabel": True}, 0, "names no single axis"),
        ({"ignore_index": 1, "classes": 1}, 0, "both in classes= and as ignore_index="),
    ],
)
def test_options_that_do_not_fit_the_labels_are_refused(options, column, message):
    z, y, _ = tagged()
    with pytest.raises(ValueError, match=message):
        evaluate(torch.eye(3).double(), build("recall", **options), [(z, y[:, column])])

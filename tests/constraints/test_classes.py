"""Rates of several classes, precision, and caps on each group's loss."""

import pickle

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from torch import nn

import torchpenal as tp
from tests.support import ring

PARITY = {
    "demographic_parity": ["share"],
    "equal_opportunity": ["recall"],
    "equalized_odds": ["recall", "false_positive_rate"],
}
RATES = ["recall", "precision", "false_positive_rate", *PARITY]


def counted(y, chosen, label):
    """scikit-learn's rates of one class. One with nothing to count is left out."""
    if not len(y):
        return {}
    (tn, fp), (fn, tp_) = metrics.multilabel_confusion_matrix(y, chosen, labels=[label])[0]
    ratios = {"recall": (tp_, tp_ + fn), "false_positive_rate": (fp, fp + tn)}
    ratios |= {"share": (tp_ + fp, len(y)), "precision": (tp_, tp_ + fp or fn)}
    return {name: top / bottom for name, (top, bottom) in ratios.items() if bottom}


def violation(name, bound, classes, y, chosen, group):
    found = [0.0]
    for label in classes:
        if name in PARITY:
            a, b = (counted(y[group == g], chosen[group == g], label) for g in (0, 1))
            found += [abs(a[k] - b[k]) - bound for k in PARITY[name] if k in a and k in b]
        elif (rate := counted(y, chosen, label).get(name)) is not None:
            found.append(rate - bound if name == "false_positive_rate" else bound - rate)
    return max(found)


def no_cost(model, batch):
    return 0 * batch[0].sum()


def cross_entropy(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1])


def squared_errors(model, batch):
    return (model(batch[0]).squeeze(-1) - batch[1]) ** 2


def shifted_errors(model, batch):
    return squared_errors(model, batch) - 10


def evaluate(model, constraint, shards):
    return tp.evaluate(model, tp.Problem(no_cost, [constraint]), tp.AgentData(shards))


def split(columns, count=3):
    return list(zip(*(column.chunk(count) for column in columns), strict=True))


@pytest.mark.parametrize("name", RATES)
@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.integers(2, 4), st.booleans(), st.sampled_from([0.1, 0.5, 1.0]), st.data())
def test_verdicts_agree_with_scikit_learn(name, count, pooled, bound, drawn):
    label = st.integers(0, count - 1)
    rows = drawn.draw(st.lists(st.tuples(label, label, st.integers(0, 1)), min_size=6, max_size=20))
    classes = drawn.draw(st.none() | st.lists(label, min_size=1, unique=True))
    chosen, y, group = torch.tensor([*rows, (0, count - 1, 0)]).T
    shards = split((3 * F.one_hot(chosen, count).double() - 1, y, group), 2)
    options = {"pooled": True, "data": tp.AgentData(shards)} if pooled else {}
    options |= {"group_index": 2} if name in PARITY else {}
    constraint = getattr(tp.constraints, name)(bound, classes=classes, **options)
    constraint = pickle.loads(pickle.dumps(constraint))
    report = evaluate(torch.eye(count).double(), constraint, shards)
    labels = classes or ([1] if count == 2 else range(count))
    parts = split((y, chosen, group), 1 if pooled else 2)
    expected = max(violation(name, bound, labels, *(c.numpy() for c in part)) for part in parts)
    assert report.max_violation == pytest.approx(expected, abs=1e-12)
    assert report.feasible == (expected < 1e-12)


def blobs(rows=600):
    torch.manual_seed(0)
    y, group = torch.arange(rows) % 3, torch.randint(2, (rows,))
    x = torch.randn(rows, 2) + 1.3 * torch.tensor([[0.0, 0], [1, 0], [0, 1]])[y]
    x[:, 0] += 1.0 * group
    return torch.cat([x, group[:, None]], 1) - 0.5, y, group


@pytest.mark.parametrize(
    ("name", "bound", "pooled"),
    [
        ("recall", 0.85, False),
        ("false_positive_rate", 0.05, True),
        ("precision", 0.75, False),
        ("precision", 0.75, True),
        ("demographic_parity", 0.02, True),
        ("equal_opportunity", 0.02, True),
        ("equalized_odds", 0.03, True),
    ],
)
def test_a_bound_on_one_of_three_classes_binds_and_is_met(name, bound, pooled):
    x, y, group = blobs()
    if name in PARITY:  # the groups' labels differ, so that the best classifier treats them apart
        y = torch.where((group == 1) & (torch.rand(len(y)) < 0.3), 1, y)
    data = tp.AgentData(split((x, y, group)))
    options = {"pooled": True, "data": data} if pooled else {}
    constraint = getattr(tp.constraints, name)(bound, classes=1, **options)

    def worst(chosen):
        parts = split((y, chosen, group), 1 if pooled else 3)
        return max(violation(name, bound, [1], *(c.numpy() for c in part)) for part in parts)

    assert worst(torch.tensor(LogisticRegression().fit(x, y).predict(x))) > 0.03
    problem = tp.Problem(cross_entropy, [constraint])
    method = tp.ExactDiffusion(tp.Agents(nn.Linear(3, 3), 3), ring(3), problem)
    report = tp.fit(method, data, steps=400)
    chosen = report.model(x).argmax(1)
    assert report.feasible and worst(chosen) == 0
    assert (chosen == y).float().mean() > 0.5


def test_flagging_nothing_fails_a_precision_unless_there_is_nothing_to_flag():
    x, y, w = -torch.ones(4, 1), torch.tensor([0, 0, 0, 1]), torch.ones(1)
    constraint = tp.constraints.precision(0.7)
    report = evaluate(w, constraint, [(x, y)])
    assert not report.feasible and report.max_violation == pytest.approx(0.7)
    assert constraint.strict(w, (x, y)) > 0
    assert evaluate(w, constraint, [(x, 0 * y), (-x, 0 * y + 1)]).feasible


@pytest.mark.parametrize("name", [*RATES, "class_loss", "group_loss"])
def test_a_list_is_read_as_a_tuple_and_sure_logits_have_a_gradient(name):
    batch, constraint = blobs(30), getattr(tp.constraints, name)(0.5)
    w = (100 * torch.eye(3)).requires_grad_()
    value = constraint.fn(w, list(batch))
    assert torch.equal(value, constraint.fn(w, batch))
    assert torch.autograd.grad(value.sum(), w)[0].isfinite().all()
    stacked = constraint.adapted_to([column[None] for column in batch])
    assert torch.equal(stacked.fn(w, list(batch)), value)


def test_listed_classes_make_wide_labels_one_hot():
    x, y, _ = blobs(30)
    constraint = tp.constraints.recall(1.0, classes=[0, 1, 2])
    report = evaluate(torch.eye(3), constraint, [(x, F.one_hot(y))])
    lowest = metrics.recall_score(y, x.argmax(1), average=None).min()
    assert report.max_violation == pytest.approx(1 - lowest)


def two_lines(rows=900):
    """A regression in which one row in thirty follows another line."""
    torch.manual_seed(0)
    group = (torch.arange(rows) % 30 == 0).long()
    x = torch.randn(rows, 1)
    return x, x[:, 0] + 2 * group + 0.1 * torch.randn(rows), group


@pytest.mark.parametrize("pooled", [False, True])
def test_group_losses_agree_with_scikit_learn(pooled):
    def found(model, columns, maximum, **options):
        shards = split(columns)
        options |= {"pooled": True, "data": tp.AgentData(shards)} if pooled else {}
        constraint = pickle.loads(pickle.dumps(tp.constraints.group_loss(maximum, **options)))
        return evaluate(model, constraint, shards).max_violation

    def worst(metric, *columns):
        parts = split(columns, 1 if pooled else 3)
        return max(metric(y[g == k], z[g == k]) for y, z, g in parts for k in (0, 1))

    x, y, group = blobs()
    expected = worst(metrics.log_loss, y, x.double().softmax(1), group)
    assert found(torch.eye(3), (x, y, group), 0.1) == pytest.approx(expected - 0.1, abs=1e-5)
    (x, y, group), model = two_lines(), nn.Linear(1, 1).requires_grad_(True)
    expected = worst(metrics.mean_squared_error, y, model(x).detach()[:, 0], group)
    negative = found(model, (x, y, group), -10.0, loss=shifted_errors)
    assert negative == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", ["ExactDiffusion", "AdamDiffusion"])
@pytest.mark.parametrize("pooled", [False, True])
def test_a_group_that_most_minibatches_lack_ends_at_its_cap(kind, pooled):
    x, y, group = two_lines()  # least squares leaves the rare group a loss near 3.7
    data = tp.AgentData(split((x, y, group)), batch_size=8)
    options = {"pooled": True, "data": data} if pooled else {}
    cap = tp.constraints.group_loss(2.0, loss=squared_errors, **options)
    problem = tp.Problem(lambda model, batch: squared_errors(model, batch).mean(), [cap])
    # ExactDiffusion's automatic step limits each move, which cuts short a rare group's pull.
    step = {"lr": 0.02} if kind == "ExactDiffusion" else {}
    method = getattr(tp, kind)(tp.Agents(nn.Linear(1, 1), 3), ring(3), problem, **step)
    report = tp.fit(method, data, steps=1500)
    parts = split((squared_errors(report.model, (x, y)).detach(), group), 1 if pooled else 3)
    worst = max(losses[g == 1].mean() for losses, g in parts)
    assert 1.6 < worst <= 2.02


def test_slips_are_refused():
    shards, model = split(two_lines()), nn.Linear(1, 1)
    mean = tp.constraints.group_loss(1.0, loss=lambda m, b: squared_errors(m, b).mean())
    with pytest.raises(ValueError, match="one number for each of the 300 rows"):
        evaluate(model, mean, shards)
    with pytest.raises(TypeError, match=r"loss\(model, batch\)"):
        tp.constraints.group_loss(1.0, loss=nn.MSELoss(reduction="none"))
    with pytest.raises(ValueError, match="both loss= and output="):
        tp.constraints.group_loss(1.0, loss=squared_errors, output="logits")
    shards = split(blobs(30))
    with pytest.raises(ValueError, match="class 3, but the model predicts classes 0 to 2"):
        evaluate(torch.eye(3), tp.constraints.precision(0.5, classes=3), shards)
    pooled = tp.constraints.recall(0.5, pooled=True, data=tp.AgentData(shards))
    with pytest.raises(ValueError, match="have 3 classes, but the model predicts 4"):
        evaluate(torch.eye(3, 4), pooled, shards)

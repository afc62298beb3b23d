import copy
import pickle

import numpy as np
import pytest
import torch
from fairlearn import metrics as fair
from sklearn import metrics

import torchpenal as tp
from tests.support import assert_close, ring

W = torch.tensor([1.0, -0.5], dtype=torch.float64)


def gap(metric):
    return lambda y, logits, group: metric(y, logits > 0, sensitive_features=group)


def class_loss(y, logits, _):
    chance = 1 / (1 + np.exp(-logits))
    return max(metrics.log_loss(y[y == c], chance[y == c], labels=[0, 1]) for c in (0, 1))


# The bound, further options, and the figure that the bound applies to.
RATES = {
    "recall": (0.95, {}, lambda y, logits, _: metrics.recall_score(y, logits > 0)),
    "false_positive_rate": (0.05, {}, lambda y, z, _: fair.false_positive_rate(y, z > 0)),
    "class_loss": (0.1, {"classes": [0, 1]}, class_loss),
    "demographic_parity": (0.01, {"num_groups": 3}, gap(fair.demographic_parity_difference)),
    "equal_opportunity": (0.01, {"num_groups": 3}, gap(fair.equal_opportunity_difference)),
    "equalized_odds": (0.01, {"num_groups": 3}, gap(fair.equalized_odds_difference)),
}
EVERY_RATE = pytest.mark.parametrize("name", RATES)


def shards(sizes, seed=0):
    rng, result = np.random.default_rng(seed), []
    for size in sizes:
        group = rng.choice(3, size, p=rng.dirichlet([9, 9, 9]))
        x = rng.normal(size=(size, 2)) + 0.4 * (group[:, None] - 1)
        y = (x[:, 0] + 2 * rng.normal(size=size) > rng.normal(0, 0.5)).astype(float)
        result.append(tuple(map(torch.tensor, (x, y, group))))
    return result


def joined(parts):
    return tuple(torch.cat(column) for column in zip(*parts, strict=True))


def build(name, **options):
    bound, more, _ = RATES[name]
    return getattr(tp.constraints, name)(bound, **(more | options))


def excess(name, shard, w=W):
    bound, _, figure = RATES[name]
    x, y, group = shard
    found = figure(y.long().numpy(), (x @ w).numpy(), group.numpy())
    return bound - found if name == "recall" else found - bound


def no_cost(model, batch):
    return 0 * batch[0].sum()


def evaluate(constraint, parts, model=W):
    return tp.evaluate(model, tp.Problem(no_cost, [constraint]), tp.AgentData(parts))


@EVERY_RATE
def test_each_agents_rate_is_the_reference_librarys(name):
    parts = shards([90, 60, 90])
    expected = [excess(name, part) for part in parts]
    assert min(expected) > 0
    assert_close(evaluate(build(name), parts).violations[name], expected)


@EVERY_RATE
@pytest.mark.parametrize("holders", [None, [3, 1, 0]])
def test_a_pooled_rate_is_that_of_all_the_holders_rows_in_any_data(name, holders):
    training, other = shards([120, 0, 3, 40]), shards([5, 70, 30, 0], seed=1)
    constraint = build(name, pooled=True, data=tp.AgentData(training), agents=holders)
    for parts in (training, other):
        expected = excess(name, joined([parts[k] for k in holders or range(4)]))
        assert expected > 0
        assert_close(evaluate(constraint, parts).violations[name], expected)


@EVERY_RATE
@pytest.mark.parametrize("holders", [None, [3, 1, 0]])
def test_the_shares_that_a_method_sees_average_to_the_pooled_rate(name, holders):
    parts = shards([120, 0, 3, 40])
    constraint = build(name, pooled=True, data=tp.AgentData(parts), agents=holders)
    held = [parts[k] for k in holders or range(4)]
    value = constraint.strict or constraint.fn
    rows = zip(held, constraint.args[0], strict=True)
    shares = [value(W, part, weights) for part, weights in rows if len(part[1])]
    assert_close(torch.stack(shares).mean(0).max(), excess(name, joined(held)))


def test_training_meets_a_pooled_rate_over_uneven_and_empty_shards():
    name, parts = "demographic_parity", shards([300, 0, 20, 80])
    parts = [(torch.cat([x, x[:, :1] ** 0], 1), y, group % 2) for x, y, group in parts]
    data = tp.AgentData(parts)

    def cost(w, batch):
        return torch.nn.functional.binary_cross_entropy_with_logits(batch[0] @ w, batch[1])

    problem = tp.Problem(cost, [build(name, pooled=True, data=data, num_groups=2)])
    agents = tp.Agents(torch.zeros(3, dtype=torch.float64), 4)
    report = tp.fit(tp.ExactDiffusion(agents, ring(4), problem), data, steps=400)
    assert report.feasible
    assert "constant" not in report.message
    assert -0.04 < excess(name, joined(parts), report.model) <= 0


@pytest.mark.parametrize("name", ["demographic_parity", "equal_opportunity", "equalized_odds"])
@pytest.mark.parametrize("pooled", [False, True])
def test_groups_may_be_anywhere_in_the_batch_and_rows_may_have_none(name, pooled):
    [(x, y, group)] = shards([200])
    known = torch.arange(200) % 4 > 0
    parts = [(x, y, torch.zeros(200), group.where(known, -100))]
    options = {"pooled": True, "data": tp.AgentData(parts)} if pooled else {}
    report = evaluate(build(name, group_index=3, **options), parts)
    assert report.max_violation == pytest.approx(excess(name, (x[known], y[known], group[known])))


def test_groups_that_are_present_are_still_compared_when_one_is_missing():
    parts = shards([80, 80])
    parts[1] = tuple(column[parts[1][2] != 1] for column in parts[1])
    report = evaluate(build("demographic_parity"), parts)
    expected = [excess("demographic_parity", part) for part in parts]
    assert_close(report.violations["demographic_parity"], expected)
    assert "skipped at agent 1," in report.notes[0]


@pytest.mark.parametrize(
    ("name", "label"), [("recall", 0), ("equal_opportunity", 0), ("false_positive_rate", 1)]
)
def test_a_rate_is_skipped_where_its_class_is_missing(name, label):
    parts = shards([80, 80])
    parts[0][1].fill_(label)
    report = evaluate(build(name), parts)
    assert_close(report.violations[name], [0, excess(name, parts[1])])
    assert "skipped at agent 0," in report.notes[0]


@EVERY_RATE
def test_two_logits_and_other_dtypes_give_the_same_rate(name):
    ((x, y, group),) = shards([90])
    model = torch.nn.Linear(2, 2, bias=False, dtype=torch.float64)
    model.load_state_dict({"weight": torch.stack([1 - W / 2, 1 + W / 2])})
    report = evaluate(build(name), [(x, y.bool()[:, None], group.float())], model)
    assert_close(report.violations[name], [excess(name, (x, y, group))])


@pytest.mark.parametrize("classes", [None, 0, [1, 2]])
def test_class_loss_caps_each_of_many_classes(classes):
    ((x, _, y),) = shards([90])
    w = torch.tensor([[1.0, 0.0, -1.0], [0.5, 2.0, 0.0]], dtype=torch.float64)
    chances = (x @ w).softmax(1)
    losses = [
        metrics.log_loss(y[y == c], chances[y == c], labels=[0, 1, 2])
        for c in np.atleast_1d([0, 1, 2] if classes is None else classes)
    ]
    report = evaluate(tp.constraints.class_loss(0.1, classes=classes), [(x, y)], w)
    assert report.max_violation == pytest.approx(max(losses) - 0.1)


@pytest.mark.parametrize("bound", [0.7, 0.9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_rate_exactly_on_its_bound_is_met(bound, dtype):
    x = torch.where(torch.arange(10) < round(10 * bound), 1.0, -1.0).to(dtype)[:, None]
    constraint = tp.constraints.recall(bound)
    assert evaluate(constraint, [(x, torch.ones(10))], x.new_ones(1)).feasible


@pytest.mark.parametrize("hits", [(4, 3), (8, 7), (2, 1)])
def test_a_gap_exactly_on_its_bound_is_met(hits):
    x = torch.cat([torch.where(torch.arange(10) < count, 1.0, -1.0) for count in hits])[:, None]
    part = (x, torch.ones(20), torch.arange(20) // 10)
    assert evaluate(tp.constraints.demographic_parity(0.1), [part], torch.ones(1)).feasible
    assert not evaluate(tp.constraints.demographic_parity(0.0999), [part], torch.ones(1)).feasible


@pytest.mark.parametrize(
    ("name", "options", "change", "message"),
    [
        ("recall", {}, lambda x, y, g: (x, g - 1), "a label is -1"),
        ("equalized_odds", {}, lambda x, y, g: (x, y), r"\(x, y, group\)"),
        ("equalized_odds", {"num_groups": 2}, None, "a group is 2.*raise num_groups"),
        ("equalized_odds", {"num_groups": 1}, None, "num_groups"),
        ("recall", {"pooled": True}, None, "pooled=True and data= go together"),
        ("class_loss", {"classes": [2]}, None, "caps class 2"),
        ("class_loss", {"classes": []}, None, "no classes"),
        ("class_loss", {}, lambda x, y, g: (x, y - 1), "a label is -1"),
        ("class_loss", {}, lambda x, y, g: (x, g), "labels are from 0 to 2"),
        ("recall", {}, lambda x, y, g: (x, torch.eye(3)[g]), "one-hot over 3 classes"),
        ("recall", {}, lambda x, y, g: (x, 0.1 + 0.8 * torch.eye(2)[y.long()]), "Soft labels"),
        ("equalized_odds", {}, lambda x, y, g: (x, y, x[:, 0].abs()), "If these are weights"),
        ("equalized_odds", {}, lambda x, y, g: (x, y, g >= 0), "is a mask or a weight"),
        ("equalized_odds", {}, lambda x, y, g: (x, y, torch.stack([g, g], 1)), "group column"),
        ("equalized_odds", {}, lambda x, y, g: (x, y, torch.stack([g, 9 + g], 1)), "group column"),
        ("class_loss", {}, lambda x, y, g: (x, 0.9 * y), "a label is 0.9"),
    ],
)
def test_rows_and_options_that_a_rate_cannot_use_are_refused(name, options, change, message):
    (part,) = shards([30])
    with pytest.raises(ValueError, match=message):
        evaluate(build(name, **options), [change(*part) if change else part])


def test_a_second_column_that_could_be_the_groups_is_pointed_out():
    [(x, y, group)] = shards([60])
    with pytest.warns(UserWarning, match=r"batch\[3\] could be them"):
        evaluate(build("demographic_parity"), [(x, y, x[:, 0] > 0, group)])
    evaluate(build("demographic_parity", group_index=2), [(x, y, x[:, 0] > 0, group)])


@EVERY_RATE
@pytest.mark.parametrize("pooled", [False, True])
def test_a_pickled_or_copied_rate_counts_the_same(name, pooled):
    parts = shards([90])
    constraint = build(name, **({"pooled": True, "data": tp.AgentData(parts)} if pooled else {}))
    for twin in (pickle.loads(pickle.dumps(constraint)), copy.deepcopy(constraint)):
        assert twin.fn.__self__ is twin
        assert_close(evaluate(twin, parts).violations[name], [excess(name, parts[0])])


def test_a_percentage_is_refused():
    with pytest.raises(ValueError, match="minimum"):
        tp.constraints.recall(90)

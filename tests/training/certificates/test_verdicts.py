"""What `evaluate` and `test_data` say of each bound, against counts that are made by hand."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric.data import Data

import torchpenal as tp
from tests.training.certificates.populations import draw, linear, logistic, method_for, same_weights
from torchpenal import constraints
from torchpenal.training.certificates import outputs

IDENTITY = linear([1.0], 0.0)


def nothing(model, batch):
    return 0 * sum(parameter.sum() for parameter in model.parameters())


def judge(model, bounds, shards, confidence=0.9):
    data = shards if isinstance(shards, tp.AgentData) else tp.AgentData(shards)
    return tp.evaluate(model, tp.Problem(nothing, bounds), data, confidence=confidence)


def positives(count, misses):
    return torch.where(torch.arange(count) < misses, -2.0, 2.0)[:, None], torch.ones(count)


def exact(hits, trials):
    return stats.binomtest(int(hits), int(trials)).proportion_ci(0.8, "exact")


@pytest.mark.parametrize(
    ("count", "misses", "outcome"),
    [(22, 0, "holds"), (21, 0, "undecided"), (100, 14, "undecided"), (100, 15, "fails")],
)
def test_a_recall_gets_the_verdict_of_the_binomial_test(count, misses, outcome):
    tests = {"holds": "greater", "fails": "less"}
    rejected = [
        o
        for o, side in tests.items()
        if stats.binomtest(count - misses, count, 0.9, side).pvalue <= 0.1
    ]
    assert (rejected or ["undecided"]) == [outcome]
    report = judge(IDENTITY, [constraints.recall(0.9)], [positives(count, misses)])
    assert [v.outcome for v in report.verdicts] == [outcome]
    assert report.certified is (outcome == "holds") and report.confidence == 0.9


@pytest.mark.parametrize(("count", "misses"), [(10, 0), (50, 3), (40, 6)])
def test_the_samples_that_it_asks_for_would_decide(count, misses):
    (verdict,) = judge(IDENTITY, [constraints.recall(0.9)], [positives(count, misses)]).verdicts

    def is_decided(total):
        hits = total * (1 - misses / count)
        low = stats.beta.ppf(0.1, hits, total - hits + 1)
        return low >= 0.9 or (misses and stats.beta.ppf(0.9, hits + 1, total - hits) < 0.9)

    assert is_decided(count + verdict.more_samples)
    assert not is_decided(count + verdict.more_samples - 2)


def test_the_message_names_each_cause_and_its_agents():
    shards = [positives(100, 0), positives(10, 0), positives(100, 30), positives(0, 0)]
    report = judge(IDENTITY, [constraints.recall(0.9)], shards)
    assert "'recall' at agent 2 is shown to fail" in report.message
    assert "'recall' at agents 1 and 3 is undecided" in report.message
    assert "it takes 22" in report.message and "NOT certified" in str(report)
    assert "UNDECIDED, needs 12 more" in report._repr_html_()
    assert pd.DataFrame(report.verdicts).samples.tolist() == [100, 10, 100, 0]


def test_a_perfect_rate_cannot_be_shown():
    report = judge(IDENTITY, [constraints.recall(1.0)], [positives(5000, 0)])
    assert report.feasible and not report.certified and "loosen the bound" in report.message


@given(
    seed=st.integers(0, 1000),
    name=st.sampled_from(["recall", "precision", "false_positive_rate"]),
    pooled=st.booleans(),
    loaders=st.booleans(),
)
def test_each_class_and_holder_has_the_interval_of_its_own_counts(seed, name, pooled, loaders):
    generator = torch.Generator().manual_seed(seed)
    labels = [torch.randint(3, (count,), generator=generator) for count in (70, 45, 70)]
    shards = [(F.one_hot(y, 3) + torch.randn(len(y), 3, generator=generator), y) for y in labels]
    data = tp.AgentData([DataLoader(TensorDataset(*s), 32) for s in shards] if loaders else shards)
    options = {"pooled": True, "data": data} if pooled else {}
    bound = getattr(constraints, name)(
        0.5, classes=[2, 0], agents=[2, 1], output="logits", **options
    )
    found = judge(_Same(), [bound], data)
    expected = []
    for holders in [[1, 2]] if pooled else [[1], [2]]:
        x, y = (torch.cat(column) for column in zip(*(shards[k] for k in holders), strict=True))
        for c in (2, 0):
            own, said = y == c, x.argmax(1) == c
            among = {"recall": own, "precision": said, "false_positive_rate": ~own}[name]
            hits = (among & (own if name == "precision" else said)).sum()
            expected.append((None if pooled else holders[0], f"class {c}", hits, among.sum()))
    for verdict, (holder, part, hits, trials) in zip(found.verdicts, expected, strict=True):
        assert (verdict.holder, verdict.part, verdict.samples) == (holder, part, trials)
        assert (verdict.low, verdict.high) == pytest.approx(exact(hits, trials))
        assert not verdict.approximate


class _Same(nn.Module):
    def __init__(self):
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(3))

    def forward(self, x):
        return x + self.bias


def test_equalized_odds_has_a_verdict_for_each_rate_and_pair_of_groups():
    x, y, _ = draw(900)
    group = torch.arange(900) % 3
    report = judge(linear(), [constraints.equalized_odds(0.2, num_groups=3)], [(x, y, group)])
    said, expected = (linear()(x)[:, 0] > 0).double(), {}
    for label, name in [(1, "recall"), (0, "false positives")]:
        for a, b in itertools.combinations(range(3), 2):
            first, second = (said[(y == label) & (group == g)].mean().item() for g in (a, b))
            expected[f"{name}, group {a} - {b}"] = first - second
    assert {v.part: v.estimate for v in report.verdicts} == pytest.approx(expected)
    assert all(v.low < v.estimate < v.high and v.lowest == -0.2 for v in report.verdicts)


def test_each_of_several_labels_is_exact_on_its_own():
    y = (torch.rand(200, 3) < 0.4).float()
    x = 3 * y - 1.5 + torch.randn(200, 3)
    bound = constraints.recall(0.8, classes=[2, 0], multilabel=True, output="logits")
    found = {v.part: v for v in judge(_Same(), [bound], [(x, y)]).verdicts}
    assert found.keys() == {"label 0", "label 2"}
    for label in (0, 2):
        verdict, among = found[f"label {label}"], y[:, label] == 1
        assert (verdict.low, verdict.high) == pytest.approx(
            exact((x[among, label] > 0).sum(), among.sum())
        )


def test_repeating_each_sample_along_a_sequence_adds_no_evidence():
    x, y = positives(40, 4)
    bound = constraints.recall(0.8)
    (once,) = judge(IDENTITY, [bound], [(x, y)]).verdicts
    (often,) = judge(
        IDENTITY, [bound], [(x[:, None].repeat(1, 50, 1), y[:, None].repeat(1, 50))]
    ).verdicts
    assert (often.low, often.high, often.samples) == pytest.approx((once.low, once.high, 40))
    assert often.approximate and not once.approximate


def test_tokens_that_are_flattened_into_samples_get_no_verdict():
    bound = constraints.recall(0.8, labels=lambda batch: batch[1].flatten())
    report = judge(IDENTITY, [bound], [(torch.ones(4, 50, 1), torch.ones(4, 50))])
    assert (
        report.feasible and not report.certified and "first axis" in report.uncertifiable["recall"]
    )


def test_a_graphs_nodes_give_an_approximate_interval():
    x, y = positives(100, 0)
    bound = constraints.recall(0.8, forward=lambda model, g: model(g.x), labels=lambda g: g.y)
    report = judge(IDENTITY, [bound], [Data(x=x, y=y)])
    assert report.verdicts[0].approximate and "nodes as independent" in report.notes[0]


def test_a_loss_cap_has_an_interval_around_its_mean():
    x, y, _ = draw(4000)
    report = judge(linear(), [constraints.class_loss(0.7, classes=1)], [(x, y)])
    losses = F.softplus(-linear()(x)[y == 1, 0]).detach().double().numpy()
    expected = stats.t.interval(0.8, len(losses) - 1, losses.mean(), stats.sem(losses))
    (verdict,) = report.verdicts
    assert (verdict.low, verdict.high) == pytest.approx(expected, abs=0.1 * stats.sem(losses))
    assert report.certified and verdict.approximate and "approximate" in report.message


def mean_output(model, batch):
    return model(batch[0]).mean()


def mean_on_positives(model, batch):
    return (model(batch[0])[:, 0] * batch[1]).sum() / batch[1].sum()


@pytest.mark.parametrize(
    ("fn", "rule", "pooled", "truth"),
    [
        (mean_output, "mean", False, 0.5),
        (mean_output, "mean", True, 0.5),
        (mean_on_positives, lambda batch: batch[1].sum(), False, 1.0),
    ],
)
def test_an_own_average_covers_its_true_value(fn, rule, pooled, truth):
    def verdicts(agents):
        y = (torch.rand(agents, 120) < 0.5).float().sort().values  # sorted data must do no harm
        data = tp.AgentData(zip((y + torch.randn_like(y))[..., None], y, strict=True))
        return judge(IDENTITY, [tp.Inequality(fn, over_batches=rule, pooled=pooled)], data).verdicts

    found = [v for _ in range(100) for v in verdicts(2)] if pooled else verdicts(1000)
    misses = np.mean([(v.high < truth, v.low > truth) for v in found], 0)
    assert misses == pytest.approx([0.1, 0.1], abs=0.07 if pooled else 0.04)
    assert all(v.approximate for v in found)


@pytest.mark.parametrize(("count", "is_certified"), [(20, False), (30, True)])
def test_an_own_count_without_a_miss_needs_as_many_samples_as_an_exact_one(count, is_certified):
    def misses(model, batch):
        return (model(batch[0]) < 0).float().mean() - 0.1

    bound = tp.Inequality(mean_output, strict=misses, over_batches="mean")
    assert judge(IDENTITY, [bound], [positives(count, 0)]).certified is is_certified


def needs_many(model, batch):
    return model(batch[0])[:50].view(50).mean() - 9


@pytest.mark.parametrize(
    ("bound", "cause"),
    [
        (tp.Inequality(lambda m, b: m(b[0]).max() - 9), "over_batches='mean'"),
        (tp.Inequality(lambda m, b: m(b[0]).max() - 9, over_batches="max"), "maximum"),
        (tp.Inequality(lambda m, b: m(b[0]) - 9, over_batches="mean"), "number of elements"),
        (tp.Inequality(lambda m, b: m(b[0]).sum() - 999, over_batches="mean"), "not the mean"),
        (tp.Inequality(lambda m, _: m(torch.rand(9, 1)).mean() - 9), "not known to be a mean"),
        (tp.Inequality(needs_many, over_batches="mean"), "few samples at a time"),
        (tp.Equality(lambda m, b: m(b[0]).mean() - 2, over_batches="mean"), "equality"),
    ],
)
@pytest.mark.parametrize("count", [100, 110])
def test_what_cannot_be_certified_is_named(bound, cause, count):
    report = judge(IDENTITY, [constraints.recall(0.8), bound], [positives(count, 0)])
    assert report.feasible and report.certified is False
    assert cause in report.uncertifiable[bound.name] and repr(bound.name) in report.message
    assert [v.outcome for v in report.verdicts] == ["holds"]


def test_a_nan_output_is_never_certified():
    x, y = positives(100, 0)
    x[0] = torch.nan
    assert "NaN" in judge(IDENTITY, [constraints.recall(0.5)], [(x, y)]).uncertifiable["recall"]


def test_an_output_that_could_be_a_probability_is_not_guessed():
    shard = (torch.rand(100, 3)[:, :1], torch.ones(100))
    bound = constraints.recall(0.1, forward=lambda model, batch: batch[0] * model.weight)
    assert "output=" in judge(IDENTITY, [bound], [shard]).uncertifiable["recall"]


@pytest.mark.parametrize(("radius", "outcome"), [(2.0, "holds"), (0.5, "fails")])
def test_a_constraint_that_reads_no_data_needs_no_samples(radius, outcome):
    report = judge(IDENTITY, [constraints.norm_ball(radius)], [positives(1, 0)])
    assert [v.outcome for v in report.verdicts] == [outcome]
    assert report.certified is (outcome == "holds")


@pytest.mark.parametrize("confidence", [90, 1, 0.5, 0.1, float("nan"), "0.9", True])
def test_a_confidence_must_be_a_probability_above_a_half(confidence):
    with pytest.raises((ValueError, TypeError), match="confidence is"):
        judge(IDENTITY, [], [positives(1, 0)], confidence)


def fit(bounds, **options):
    torch.manual_seed(1)
    return tp.fit(
        method_for(linear(), bounds), tp.AgentData([draw(99), draw(99)]), steps=3, **options
    )


def test_test_data_judges_and_changes_nothing():
    bounds, test = [constraints.recall(0.6)], tp.AgentData([draw(900), draw(900)])
    plain, tested, asked = (
        fit(bounds),
        fit(bounds, test_data=test),
        fit(bounds, test_data=test, confidence=0.9),
    )
    assert same_weights(plain.model, tested.model) and same_weights(plain.model, asked.model)
    assert (plain.certified, tested.certified, asked.certified) == (None, None, True)
    assert tested.test.certified is None and "certified" not in str(tested.test)
    direct = tp.evaluate(plain.model, tp.Problem(logistic, bounds), test, confidence=0.9)
    assert tested.test.verdicts == asked.verdicts == direct.verdicts


def test_a_report_says_which_samples_it_rests_on():
    assert "training samples only" in fit([constraints.recall(0.5)]).notes[-1]
    assert "validation_data=" in fit([constraints.recall(0.5)]).notes[-1]
    assert not fit([constraints.norm_ball(9.0)]).notes
    assert (
        "confidence="
        in judge(IDENTITY, [constraints.recall(0.5)], [positives(9, 0)], None).notes[0]
    )


def test_a_confidence_needs_held_out_data():
    with pytest.raises(ValueError, match="validation_data=held_out"):
        fit([], confidence=0.9)


def test_summing_a_few_samples_at_a_time_changes_no_verdict(monkeypatch):
    shards = [(torch.randn(n, 7, 1), (torch.rand(n, 7) < 0.5).float()) for n in (30, 45)]
    expected = judge(IDENTITY, [constraints.recall(0.4)], shards).verdicts
    monkeypatch.setattr(outputs, "_CHUNK", 30)
    assert judge(IDENTITY, [constraints.recall(0.4)], shards).verdicts == expected

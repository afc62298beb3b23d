"""Whatever the loaders, samplers, labels and modes, a verdict is that of a plain recount."""

import warnings
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp
from torchpenal.training.reports import batchwise

SIZES, IGNORED, BOUND = (23, 9, 14), 255, 0.5


class Stream(data.IterableDataset):
    def __init__(self, samples):
        self.samples, self.at = samples, 0

    def __iter__(self):
        while self.at < len(self.samples):
            self.at += 1
            yield self.samples[self.at - 1]
        self.at = 0


def own(common, rows):
    return TensorDataset(*common[rows])


def balanced(common, rows, **options):
    weights = 1 + 20 * (common[rows][0][:, 0] > 0.5)
    sampler = data.WeightedRandomSampler(weights, len(rows))
    return DataLoader(own(common, rows), sampler=sampler, **options)


# Each gives an agent these rows of a common data set.
FEEDS = {
    "shard": lambda common, rows, **_: common[rows],
    "shuffled": lambda common, rows, **o: DataLoader(own(common, rows), shuffle=True, **o),
    "balanced": balanced,
    "subset": lambda common, rows, **o: DataLoader(
        common, sampler=data.SubsetRandomSampler(rows), **o
    ),
    "stream": lambda common, rows, **o: DataLoader(Stream(own(common, rows)), **o),
}


def with_ignored(y):
    return y.masked_fill(torch.rand(y.shape) < 0.2, IGNORED)


# The model's width, the labels from three classes, and whether each output is a label of its own.
FORMS = {
    "one output": (1, lambda c: (c > 0).float(), True),
    "signs": (1, lambda c: 2 * (c > 0).long() - 1, True),
    "classes": (3, lambda c: c, False),
    "one-hot": (3, lambda c: F.one_hot(c, 3).float(), False),
    "ignored classes": (3, with_ignored, False),
    "several labels": (3, lambda c: (torch.rand(len(c), 3) < 0.5).float(), True),
    "ignored labels": (3, lambda c: with_ignored((torch.rand(len(c), 3) < 0.5).long()), True),
}


def recount(rate, form, model, shards):
    """The worst shortfall of any class or label, on these samples together."""
    x, y = map(torch.cat, zip(*shards, strict=True))
    output, has_labels = model(x.clone()), FORMS[form][2]
    if has_labels:
        y = y.view(output.shape)
        flagged, positive, counts = output > 0, y == 1, y != IGNORED
    else:
        y = y.argmax(1) if form == "one-hot" else y
        flagged, positive = F.one_hot(output.argmax(1), 3) > 0, y[:, None] == torch.arange(3)
        counts = (y != IGNORED)[:, None].expand(-1, 3)
    shortfalls = [0.0]
    for guess, truth, counted in zip(flagged.T, positive.T, counts.T, strict=True):
        guess, truth = guess[counted].double(), truth[counted]
        if rate == "recall" and truth.any():
            shortfalls.append(BOUND - guess[truth].mean().item())
        elif rate == "false_positive_rate" and not truth.all():
            shortfalls.append(guess[~truth].mean().item() - BOUND)
        elif rate == "precision" and (truth.any() or guess.any()):
            shortfalls.append(BOUND - (guess[truth].sum() / guess.sum().clamp(min=1)).item())
    return max(shortfalls)


def masked_mean(model, batch):
    mask = batch[0][:, 1] > 0
    return (model(batch[0])[:, 0] * mask).sum() / mask.sum().clamp(min=1)


HABITS = {
    "none": lambda model: model,
    "calls train": lambda model: model.train(),
    "calls eval": lambda model: model.eval(),
}


@settings(max_examples=80)
@given(
    feeds=st.lists(st.sampled_from(list(FEEDS)), min_size=3, max_size=3),
    form=st.sampled_from(list(FORMS)),
    rate=st.sampled_from(["recall", "precision", "false_positive_rate"]),
    habit=st.sampled_from(list(HABITS)),
    batch_size=st.sampled_from([2, 5, 12]),
    flags=st.lists(st.booleans(), min_size=5, max_size=5),
    seed=st.integers(0, 99),
)
def test_each_verdict_is_that_of_a_recount_on_the_reported_model(
    feeds, form, rate, habit, batch_size, flags, seed
):
    drop_last, pooled, fits, trains, scales_in_place = flags
    torch.manual_seed(seed)
    width, labels, _ = FORMS[form]
    common = TensorDataset(torch.randn(sum(SIZES), 2), labels(torch.randint(3, (sum(SIZES),))))
    rows = torch.randperm(sum(SIZES)).split(SIZES)
    shards = [common[own] for own in rows]
    options = {"batch_size": batch_size, "drop_last": drop_last}
    fed = tp.AgentData(FEEDS[f](common, own, **options) for f, own in zip(feeds, rows, strict=True))

    model = nn.Sequential(nn.Linear(2, 5), nn.Dropout(0.5), nn.Linear(5, width)).train(trains)
    if scales_in_place:
        model.register_forward_pre_hook(lambda _, inputs: inputs[0].mul_(3))
    pool = {"pooled": True, "data": fed} if pooled else {}
    bounds = [
        getattr(tp.constraints, rate)(BOUND, ignore_index=IGNORED, name="rate", **pool),
        tp.Inequality(lambda m, b: masked_mean(HABITS[habit](m), b), name="own"),
    ]
    problem = tp.Problem(lambda m, b: HABITS[habit](m)(b[0]).square().mean(), bounds)
    method = tp.AdamDiffusion(tp.Agents(model, 3), tp.Network(tp.topologies.path(3)), problem)
    with warnings.catch_warnings(), mock.patch.object(batchwise, "MEMORY", 2**30 * fits):
        warnings.filterwarnings("ignore", ".*(drop_last|has no gradient)")  # on a few samples
        report = tp.fit(method, fed, steps=3)

    expected = [recount(rate, form, report.model, shards if pooled else [s]) for s in shards]
    assert report.violations["rate"].tolist() == pytest.approx(expected, abs=1e-9)
    assert report.met["rate"] == (max(expected) < 1e-12)
    if report.violations["own"].isnan().any():
        assert not fits and not report.met["own"]
    else:
        expected = [masked_mean(report.model, shard).relu().item() for shard in shards]
        assert report.violations["own"].tolist() == pytest.approx(expected, abs=1e-5)

"""A sampler decides what is trained on. A report is about each of the agent's samples, once."""

import os
from itertools import cycle, islice
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils import data
from torch.utils.data import DataLoader, IterableDataset, TensorDataset
from torchdata.stateful_dataloader import StatefulDataLoader
from torchdata.stateful_dataloader.sampler import StatefulDistributedSampler

import torchpenal as tp
from tests.data.feeding import classify, diffusion, loaders, shards
from tests.distributed.launching import on_linux

pytestmark = pytest.mark.filterwarnings("ignore:'set_vital' is deprecated")
NUMBERS = TensorDataset(torch.arange(30.0)[:, None])
ALL, SOME = list(range(30)), [3, 4, 9, 17, 20, 21, 29]


class Draws(data.Sampler):
    """Draws a few of its keys in each epoch, the first far more often than the others."""

    def __init__(self, keys):
        self.keys = torch.tensor(keys + keys[:1] * 10)

    def __iter__(self):
        return iter(self.keys[torch.randint(len(self.keys), (6,))])


class Endless(data.Sampler):
    def __iter__(self):
        return cycle(SOME)


class Pairs:
    """A batch sampler of one's own."""

    drop_last = True

    def __iter__(self):
        return (SOME[i : i + 2] for i in range(0, len(SOME) - self.drop_last, 2))


class OnDevice:
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        return ([x.to("cpu"), x[:, 0]] for (x,) in self.loader)

    def __getattr__(self, name):
        return getattr(self.loader, name)


class Stream(IterableDataset):
    """It goes on where it stopped."""

    def __init__(self, cursor=None):
        self.cursor = cursor or SimpleNamespace(at=0)

    def __iter__(self):
        while self.cursor.at < 30:
            self.cursor.at += 1
            yield NUMBERS[self.cursor.at - 1]
        self.cursor.at = 0


def sampled(sampler, **options):
    return DataLoader(NUMBERS, 4, sampler=sampler, **options)


def weighted(keys):
    weights = torch.zeros(30).index_put((torch.tensor(keys),), torch.logspace(-9, 0, len(keys)))
    return sampled(data.WeightedRandomSampler(weights, 12))


def in_lists():
    sampler = data.BatchSampler(data.RandomSampler(NUMBERS), 4, drop_last=True)
    return DataLoader(NUMBERS, None, sampler=sampler)


FEEDS = {
    "drop_last": (lambda: DataLoader(NUMBERS, 4, shuffle=True, drop_last=True), ALL),
    "with replacement": (lambda: sampled(data.RandomSampler(NUMBERS, True, 8)), ALL),
    "weighted": (lambda: weighted(ALL), ALL),
    "weights of zero": (lambda: weighted(SOME), SOME),
    "subset": (lambda: sampled(data.SubsetRandomSampler(torch.tensor(SOME))), SOME),
    "a list with repeats": (lambda: sampled(SOME + SOME[:2], drop_last=True), SOME),
    "a fixed share": (lambda: sampled(data.DistributedSampler(NUMBERS, 3, 1, False)), ALL[1::3]),
    "a new share in each epoch": (lambda: sampled(data.DistributedSampler(NUMBERS, 3, 1)), ALL),
    "torchdata's": (lambda: sampled(StatefulDistributedSampler(NUMBERS, 3, 1)), ALL),
    "own": (lambda: sampled(Draws(ALL)), ALL),
    "own, of a subset": (lambda: sampled(Draws(SOME)), SOME),
    "endless": (lambda: sampled(Endless()), SOME),
    "own batches": (lambda: DataLoader(NUMBERS, batch_sampler=Pairs()), SOME),
    "indexed by lists": (in_lists, ALL),
    "wrapped": (lambda: OnDevice(weighted(SOME)), SOME),
    "stream": (lambda: DataLoader(Stream(), 4, drop_last=True), ALL),
}


def times_seen(model, batch):
    return (batch[0] == torch.arange(30)).sum(0) + 0 * model.bias


def mean(model, batch):
    return batch[0].mean() + 0 * model.bias.sum()


def train(loader, steps, cost=mean, **options):
    method = diffusion(cost, nn.Linear(1, 1), count=1)
    return tp.fit(method, tp.AgentData([loader]), steps=steps, **options)


@pytest.mark.parametrize("name", FEEDS)
def test_a_report_counts_each_sample_once(name):
    build, samples = FEEDS[name]
    loader, once = build(), torch.zeros(30).index_fill(0, torch.tensor(samples), 1)
    assert train(loader, 3).cost == pytest.approx(sum(samples) / len(samples))
    problem = tp.Problem(mean, [tp.Equality(lambda m, b: times_seen(m, b) - once)])
    assert tp.evaluate(nn.Linear(1, 1), problem, tp.AgentData([loader])).max_violation == 0


def recording(seen):
    def cost(model, batch):
        if model.training:
            seen.append(batch[0].flatten().tolist())
        return mean(model, batch)

    return cost


def batches_trained_on(loader, steps, **options):
    seen, batches = [], []

    def note(_):
        batches.extend(seen[-1:])

    train(loader, steps, recording(seen), callback=note, **options)
    return batches + seen[-1:]


def by_hand(loader, steps):
    batches = []
    for epoch in range(steps):
        getattr(loader.sampler, "set_epoch", int)(epoch)
        for x, *_ in loader:
            batches.append(x.flatten().tolist())
            if len(batches) == steps:
                return batches


@pytest.mark.parametrize("name", FEEDS)
def test_training_gets_what_a_loop_over_the_epochs_gets_however_often_it_logs(name, tmp_path):
    build, _ = FEEDS[name]
    torch.manual_seed(0)
    found = batches_trained_on(build(), 12, log_dir=tmp_path, log_every=2)
    torch.manual_seed(0)
    loader, _ = build(), nn.Linear(1, 1)
    assert found == by_hand(loader, 12)


def test_notes_say_what_a_sampler_does_to_a_verdict():
    assert "only a part of their data sets" in train(sampled(Draws(SOME)), 1).notes[0]
    for bound, is_noted in [(0, True), (100, False)]:
        problem = tp.Problem(mean, [tp.Inequality(lambda m, b, bound=bound: mean(m, b) - bound)])
        report = tp.evaluate(nn.Linear(1, 1), problem, tp.AgentData([weighted(ALL)]))
        assert ("more often than others" in str(report.notes)) == is_noted


def test_a_position_that_cannot_be_copied_is_named_and_the_report_is_whole(tmp_path):
    class Cursor:
        at = 0

    with pytest.warns(UserWarning, match="keeps one position.*eval_data"):
        report = train(DataLoader(Stream(Cursor()), 4), 5, log_dir=tmp_path, log_every=2)
    assert report.cost == pytest.approx(14.5)


def test_a_wrapper_that_cuts_its_epochs_short_meets_nothing():
    class Short(OnDevice):
        def __iter__(self):
            return islice(self.loader, 3)

    problem = tp.Problem(mean, [tp.Inequality(lambda m, b: mean(m, b) - 99, over_batches="mean")])
    report = tp.evaluate(nn.Linear(1, 1), problem, tp.AgentData([Short(sampled(ALL))]))
    assert not report.feasible and "eval_data" in report.message


def test_a_subclass_can_reach_its_sampler():
    class Counting(DataLoader):
        def __iter__(self):
            self.batch_sampler.sampler.set_epoch(3)
            return super().__iter__()

    loader = Counting(NUMBERS, 4, sampler=data.DistributedSampler(NUMBERS, 3, 1))
    assert train(loader, 2).cost == pytest.approx(14.5)


def test_a_report_follows_a_sampler_that_widens_late():
    class Curriculum(data.Sampler):
        epoch = 0

        def set_epoch(self, epoch):
            self.epoch = epoch

        def __iter__(self):
            return iter(range(4 if self.epoch < 20 else 8))

    assert [train(sampled(Curriculum()), steps).cost for steps in (2, 25)] == [1.5, 3.5]


class Arrays:
    """It shuffles its inputs and labels in place, in unison."""

    def __init__(self, count):
        self.x, self.y = torch.arange(float(count))[:, None], torch.arange(count) % 2

    def __iter__(self):
        order = torch.randperm(len(self.x))
        self.x[:], self.y[:] = self.x[order], self.y[order]
        return zip(self.x.split(4), self.y.split(4), strict=True)


def test_a_report_keeps_labels_with_their_inputs_and_sees_new_samples():
    loader = Arrays(10)
    fed, method = tp.AgentData([loader]), diffusion(mean, nn.Linear(1, 1), count=1)
    assert tp.fit(method, fed, steps=2).cost == pytest.approx(4.5)
    assert torch.equal(loader.x[:, 0].long() % 2, loader.y)
    loader.__init__(20)
    assert tp.fit(method, fed, steps=2).cost == pytest.approx(9.5) and fed.sizes == 20


def test_a_client_that_drop_last_leaves_no_batch_trains_on_all_its_samples():
    with pytest.warns(UserWarning, match="drop_last=True leaves agent 0 no batch"):
        batches = batches_trained_on(sampled([1, 2, 3], drop_last=True), 3)
    assert batches == [[1, 2, 3, 1], [2, 3, 1, 2], [3, 1, 2, 3]]


def test_a_stream_that_drop_last_leaves_no_batch_is_named_and_judged():
    given = tp.AgentData([DataLoader(Stream(), size, drop_last=True) for size in (4, 31)])
    with pytest.warns(UserWarning, match="agent 1 have samples.*drop_last=False"):
        report = tp.fit(diffusion(mean, nn.Linear(1, 1), count=2), given, steps=2)
    assert report.costs.tolist() == pytest.approx([14.5, 14.5])


@pytest.mark.parametrize("empty", [None, [], {}, (torch.zeros(0, 1),)])
def test_an_empty_batch_is_skipped(empty):
    first, second = (torch.ones(2, 1),), (torch.zeros(1, 1),)
    loader = DataLoader([empty, first, empty, empty, second, empty], None, collate_fn=lambda x: x)
    assert batches_trained_on(loader, 4) == [[1, 1], [0]] * 2
    assert train(loader, 1).cost == pytest.approx(2 / 3)


@pytest.mark.parametrize("stop", [2, 3, 6, 7])
@pytest.mark.parametrize("workers", [0, 1])
def test_a_resume_goes_on_in_the_samplers_epoch(stop, workers, tmp_path):
    def build():
        sampler = StatefulDistributedSampler(NUMBERS, 3, 1)
        return StatefulDataLoader(NUMBERS, 4, sampler=sampler, num_workers=workers)

    options = {"log_dir": tmp_path, "resume": True}
    found = batches_trained_on(build(), stop, **options) + batches_trained_on(build(), 9, **options)
    assert found == by_hand(build(), 9)


@on_linux
def test_persistent_workers_start_once_for_training_and_once_for_reports(tmp_path):
    def note_start(_):
        (tmp_path / f"worker-{os.getpid()}").touch()

    given = loaders((9, 13), num_workers=1, persistent_workers=True, worker_init_fn=note_start)
    options = {"log_dir": tmp_path / "log", "log_every": 2, "metrics": {"loss": classify}}
    report = tp.fit(diffusion(count=2), tp.AgentData(given), steps=12, **options)
    assert len(list(tmp_path.glob("worker-*"))) == 4
    costs = [classify(report.model, shard).item() for shard in shards((9, 13))]
    assert report.costs.tolist() == pytest.approx(costs)

"""Data that is loaded on demand gives what data in memory gives, and little of it is held."""

import random
import weakref
from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torchpenal as tp
from tests.data.feeding import classify, linear, shards
from torchpenal.backend.batches import LOADED_TOGETHER, drawn, epochs_of, tensors_in
from torchpenal.data.agent_data import lazy_batch
from torchpenal.data.overlap import count_overlap
from torchpenal.randomness import state_of

SIZES = [(9, 6, 0, 9)[k % 4] for k in range(LOADED_TOGETHER + 4)]
SHARDS, N = shards(SIZES), len(SIZES)
FIRST = torch.tensor([0])


def shard(k):
    return tuple(tensor.clone() for tensor in SHARDS[k]) if SIZES[k] or k > 4 else None


def loader(k):
    return DataLoader(TensorDataset(*shard(k)), 4, shuffle=True) if SIZES[k] else None


def fed_avg(count=N, participation=0.1, **options):
    network = tp.Network.server(count, participation=participation)
    agents, problem = tp.Agents(linear(), count), tp.Problem(classify)
    return tp.baselines.FedAvg(agents, network, problem, lr=0.1, **options)


def same(first, second):
    pairs = zip(tensors_in(first), tensors_in(second), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


@pytest.mark.parametrize("batch_size", [None, 4])
def test_training_takes_the_path_of_shards_in_memory(batch_size):
    reports = []
    for data in (
        tp.AgentData(SHARDS, batch_size, seed=3),
        tp.AgentData.lazy(shard, N, batch_size, seed=3),
    ):
        train, test = data.split(0.3)
        reports.append(tp.fit(fed_avg(local_steps=2), train, steps=6, test_data=test))
    eager, lazy = reports
    assert torch.equal(lazy.model.weight, eager.model.weight)
    torch.testing.assert_close(lazy.costs, eager.costs, equal_nan=True)
    torch.testing.assert_close(lazy.test.costs, eager.test.costs, equal_nan=True)


FORMS = {
    "dict": lambda x, y: {"x": x, "y": y},
    "samples": lambda x, y: list(zip(x, y, strict=True)),
    "data set": TensorDataset,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_shard_gives_the_batches_of_those_in_memory(form):
    own, numbers = [form(*SHARDS[k]) for k in (2, 0, 1)], [7, 3, 5]
    eager = tp.AgentData(own, 4, agents=numbers)
    lazy = tp.AgentData.lazy(lambda k: own[numbers.index(k)], 8, 4, agents=numbers)
    assert lazy.sizes.tolist() == [0, 9, 6]
    assert all(same(next(lazy), next(eager)) for _ in range(2))
    steps = [list(epochs_of(lazy_batch(data, 1), torch.arange(3), 2)) for data in (lazy, eager)]
    assert same(*steps)


def test_shards_with_texts_are_fixed_batches():
    data = tp.AgentData.lazy(lambda k: (torch.ones(2) * k, ["a" * k, "b"]), 3)
    problem = tp.Problem(lambda w, batch: w * batch[0].sum() + len(batch[1][0]))
    assert tp.evaluate(torch.tensor(1.0), problem, data).costs.tolist() == [0, 3, 6]


@pytest.mark.parametrize("load", [shard, loader])
def test_a_report_is_that_on_data_in_memory_and_holds_few_agents_data(load):
    alive, most = weakref.WeakSet(), [0]

    def watched(k):
        own = load(k)
        if own is not None:
            alive.add((own if load is shard else own.dataset.tensors)[0].untyped_storage())
        most[0] = max(most[0], len(alive))
        return own

    def report(data):
        worst = tp.Inequality(lambda model, batch: model(batch[0]).max() - 1, agents=[N - 1, 0])
        recall = tp.constraints.recall(0.5, pooled=True, data=data)
        return tp.evaluate(linear(), tp.Problem(classify, [recall, worst]), data, confidence=0.9)

    data = tp.AgentData.lazy(watched, N)
    lazy, eager = report(data), report(tp.AgentData(SHARDS))
    assert data.sizes.tolist() == SIZES
    torch.testing.assert_close(lazy.costs, eager.costs, equal_nan=True)
    torch.testing.assert_close(dict(lazy.violations), dict(eager.violations))
    assert lazy.message == eager.message
    assert count_overlap(data.whole(), tp.AgentData(SHARDS[-1:]).whole()).shared == 9
    assert 0 < most[0] <= sum(map(bool, SIZES[:LOADED_TOGETHER]))


@pytest.mark.parametrize("load", [shard, loader])
def test_local_steps_load_once_and_those_who_have_left_are_dropped(load):
    loads = Counter()
    data = tp.AgentData.lazy(lambda k: loads.update([k]) or load(k), N)
    loads.clear()
    for round, agent in enumerate([0, 0, 0, 0, 1, 1, 0]):
        drawn(lazy_batch(data, round), torch.tensor([agent]))
    assert loads == {0: 2, 1: 1}


class Plain:
    def __iter__(self):
        return iter(torch.randperm(12).split(4))


@pytest.mark.parametrize(
    "load",
    [
        lambda k: DataLoader(range(12), 4, shuffle=True),
        lambda k: DataLoader(range(12), 4, True, generator=torch.Generator().manual_seed(k)),
        lambda k: DataLoader(range(12), 4, sampler=DistributedSampler(range(12), 1, 0)),
        lambda k: Plain(),
    ],
)
def test_a_loader_goes_on_across_visits_and_resumes(load):
    def visit(data, round):
        return tensors_in(drawn(lazy_batch(data, round), FIRST))[0][0].tolist()

    data = tp.AgentData.lazy(load, 1000)
    unbroken = [visit(data, round) for round in range(6)]
    first, second = sum(unbroken[:3], []), sum(unbroken[3:], [])
    assert sorted(first) == sorted(second) == list(range(12))
    assert first != second
    assert data.state_dict() == {"round": 0, "loaders": {0: 3}, "epochs": {0: 1}}
    state = {"round": 0}
    for round, expected in enumerate(unbroken):
        data = tp.AgentData.lazy(load, 1000)
        data.load_state_dict(state)
        assert visit(data, round) == expected
        state = data.state_dict()


def test_a_run_on_loaders_resumes_with_the_same_bits(tmp_path):
    def run(steps, **options):
        train, test = tp.AgentData.lazy(loader, 4).split(0.3)
        return tp.fit(fed_avg(4, 0.5), train, steps=steps, eval_data=test, **options).model.weight

    run(2, log_dir=tmp_path / "broken")
    resumed = run(4, log_dir=tmp_path / "broken", resume=True)
    assert torch.equal(resumed, run(4, log_dir=tmp_path / "unbroken"))


def test_load_has_random_numbers_of_its_own():
    def load(k):
        return torch.randn(2) + random.random() + np.random.rand()

    before = state_of(torch.device("cpu"))
    data = tp.AgentData.lazy(load, 2)
    (first,), (second,) = tensors_in(data.whole()), tensors_in(data.whole())
    assert state_of(torch.device("cpu")) == before
    assert torch.equal(first, second)
    assert not torch.equal(first[0], first[1])


@pytest.mark.parametrize(
    ("last", "error", "message"),
    [
        (lambda: 1 / 0, RuntimeError, r"load\(4\) raised ZeroDivisionError"),
        (lambda: torch.ones(2, 5), ValueError, "a row of shard 4 has the form"),
        (lambda: DataLoader(range(3)), TypeError, r"load\(4\) gave a DataLoader"),
    ],
)
def test_a_faulty_agent_is_named(last, error, message):
    data = tp.AgentData.lazy(lambda k: last() if k == 4 else torch.ones(2, 3), 5)
    with pytest.raises(error, match=message):
        next(data).parts  # noqa: B018


def test_what_cannot_work_is_refused():
    with pytest.raises(TypeError, match="load is a list"):
        tp.AgentData.lazy(SHARDS, N)
    with pytest.raises(ValueError, match="none of the 3 agents a sample"):
        tp.AgentData.lazy(lambda k: None, 3)
    with pytest.raises(ValueError, match="batch_size is given"):
        tp.AgentData.lazy(loader, N, 4)
    with pytest.raises(TypeError, match="read only once"):
        tp.AgentData.lazy(lambda k: iter(loader(0)), N)
    with pytest.raises(ValueError, match="holds out no sample"):
        tp.AgentData.lazy(lambda k: torch.ones(1, 3), 3).split(0.5)

"""A few agents' share of a round's batch, and their epochs."""

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler
from torchdata.stateful_dataloader import StatefulDataLoader

import torchpenal as tp
from tests.data.feeding import Bookmarked, classify, linear, loaders
from torchpenal.backend.batches import (
    RaggedBatch,
    checked,
    count_agents,
    drawn,
    epochs_of,
    take,
    take_agents,
    tensors_in,
)
from torchpenal.backend.packing import Packed
from torchpenal.data.agent_data import lazy_batch
from torchpenal.training.source import BatchSource

pytestmark = pytest.mark.filterwarnings("ignore:'set_vital' is deprecated")

SIZES = (5, 0, 8, 2)
SHARDS = [100 * k + torch.arange(size) for k, size in enumerate(SIZES)]


def plain_loaders(kind=DataLoader, **options):
    return [kind(shard, 3, **options) if len(shard) else [] for shard in SHARDS]


KINDS = {
    "minibatches": lambda: tp.AgentData(SHARDS, 3),
    "whole": lambda: tp.AgentData(SHARDS),
    "loaders": lambda: tp.AgentData(plain_loaders()),
    "lazy minibatches": lambda: tp.AgentData.lazy(SHARDS.__getitem__, 4, 3),
    "lazy whole": lambda: tp.AgentData.lazy(SHARDS.__getitem__, 4),
    "lazy loaders": lambda: tp.AgentData.lazy(lambda k: plain_loaders()[k], 4),
}


def rows(*numbers):
    return torch.tensor(numbers, dtype=torch.long)


def listed(batch):
    """Each agent's samples."""

    def of_one(batch, row):
        if isinstance(batch, RaggedBatch):
            group, place = batch.layout.places[row].tolist()
            return [] if group < 0 else of_one(batch.parts[group], place)
        own = take(batch, row)
        return (own.unpack() if isinstance(own, Packed) else own).tolist()

    return [of_one(batch, row) for row in range(count_agents(batch))]


def by_agent(steps, count):
    found = [[] for _ in range(count)]
    for places, batch in steps:
        assert places.tolist() == sorted(places.tolist())
        for place, own in zip(places.tolist(), listed(batch), strict=True):
            found[place].append(own)
    return found


@pytest.mark.parametrize("chosen", [(3, 0), (2, 1, 0), (1,), ()])
@pytest.mark.parametrize("kind", KINDS)
def test_some_agents_draw_their_share_of_everyones_batch(kind, chosen):
    everyone, data = KINDS[kind](), KINDS[kind]()
    for round in range(4):
        expected = listed(next(everyone))
        for _ in range(2):
            found = listed(drawn(lazy_batch(data, round), rows(*chosen)))
            assert found == [expected[row] for row in chosen]


@pytest.mark.parametrize("kind", KINDS)
def test_an_epoch_has_each_sample_once(kind):
    batch, chosen = lazy_batch(KINDS[kind](), 0), (2, 1, 0, 3)
    found = by_agent(epochs_of(batch, rows(*chosen), 2), 4)
    lengths = [[8], [], [5], [2]] if "whole" in kind else [[3, 3, 2], [], [3, 2], [2]]
    for row, batches, expected in zip(chosen, found, lengths, strict=True):
        assert [len(own) for own in batches] == 2 * expected
        for epoch in (batches[: len(expected)], batches[len(expected) :]):
            assert sorted(sum(epoch, [])) == SHARDS[row].tolist()
    assert not [*epochs_of(batch, rows(1), 2), *epochs_of(batch, rows(), 2)]


def test_an_epochs_order_depends_on_the_seed_the_round_the_epoch_and_the_number():
    def order(data, row, round=0):
        return sum(by_agent(epochs_of(lazy_batch(data, round), rows(row), 2), 1)[0], [])

    first = order(tp.AgentData(SHARDS, 3), 2)
    assert first == order(tp.AgentData(SHARDS[2:3], 3, agents=[2]), 0)
    assert first[:8] != first[8:]
    assert first != order(tp.AgentData(SHARDS[2:3], 3), 0)
    assert first != order(tp.AgentData(SHARDS, 3, seed=1), 2)
    assert first != order(tp.AgentData(SHARDS, 3), 2, round=1)


def test_a_plain_batch_is_one_step_of_an_epoch():
    x = torch.arange(6).view(3, 2)
    assert by_agent(epochs_of(x, rows(2, 0), 2), 2) == [[[4, 5]] * 2, [[0, 1]] * 2]
    assert [batch for _, batch in epochs_of(None, rows(1), 2)] == [None, None]
    assert drawn(None, rows(1)) is None


def test_epochs_are_set_and_a_replay_moves_no_loader():
    sampler = DistributedSampler(SHARDS[2], 1, 0)
    data = tp.AgentData([DataLoader(SHARDS[2], 3, sampler=sampler)])
    for round in range(2):
        found = sum(by_agent(epochs_of(lazy_batch(data, round), rows(0), 2), 1)[0], [])
        seeds = [torch.Generator().manual_seed(2 * round + epoch) for epoch in range(2)]
        assert found == [200 + i for g in seeds for i in torch.randperm(8, generator=g).tolist()]
        assert len(list(epochs_of(lazy_batch(data, round), rows(0), 2))) == 6


@pytest.mark.parametrize("kind", [DataLoader, StatefulDataLoader, Bookmarked])
def test_reading_moves_no_loader_and_no_generator(kind):
    def run(reads):
        torch.manual_seed(0)
        options = {} if kind is Bookmarked else {"shuffle": True}
        data, seen, trained = tp.AgentData(loaders((12, 16), kind=kind, **options)), [], []
        for round in range(6):
            batch = lazy_batch(data, round)
            if reads:
                seen.append(tensors_in(take_agents(batch, rows(0)))[0])
                assert batch.parts
            trained.append(tensors_in(drawn(batch, rows(round % 2)))[0])
        assert not any(map(torch.equal, seen, seen[1:]))
        return torch.cat(trained), torch.get_rng_state()

    assert all(map(torch.equal, run(reads=True), run(reads=False)))


def test_only_the_drawn_loaders_advance():
    data = tp.AgentData(plain_loaders())
    drawn(lazy_batch(data, 0), rows(2))
    assert listed(drawn(lazy_batch(data, 1), rows(0, 2))) == [[0, 1, 2], [203, 204, 205]]


@pytest.mark.parametrize("in_epochs", [False, True])
def test_stateful_loaders_resume_although_some_were_never_drawn(in_epochs):
    def build():
        torch.manual_seed(0)
        return tp.AgentData(plain_loaders(StatefulDataLoader, shuffle=True))

    def run(data, round, *chosen):
        batch = lazy_batch(data, round)
        if in_epochs:
            return by_agent(epochs_of(batch, rows(*chosen), 1), len(chosen))
        return listed(drawn(batch, rows(*chosen)))

    data = build()
    run(data, 0, 2)
    state, random = data.state_dict(), torch.get_rng_state()
    expected = [run(data, round, 0, 2) for round in range(1, 5)], torch.rand(1)
    data = build()
    data.load_state_dict(state)
    torch.set_rng_state(random)
    assert ([run(data, round, 0, 2) for round in range(1, 5)], torch.rand(1)) == expected


def test_warnings_name_only_loaders_that_were_drawn():
    data = tp.AgentData(plain_loaders(drop_last=True))
    drawn(lazy_batch(data, 0), rows(1))
    drawn(lazy_batch(data, 1), rows(0))
    with pytest.warns(UserWarning, match="leaves agent 3 no batch"):
        drawn(lazy_batch(data, 2), rows(3))
    with pytest.warns(UserWarning, match="loaders of agents 0 and 3 cannot go on"):
        tp.AgentData(plain_loaders()).load_state_dict(data.state_dict())


def test_a_bad_batch_of_a_drawn_loader_is_named():
    own = loaders((12,) * 6)
    own[4].dataset.tensors[0][5] = torch.nan
    network = tp.Network.server(6, participation=0.5)
    method = tp.baselines.FedAvg(tp.Agents(linear(), 6), network, tp.Problem(classify), lr=0.1)
    with pytest.raises(tp.DivergenceError, match=r"at agent 4.*data holds a NaN"):
        tp.fit(method, tp.AgentData(own), steps=30)


@pytest.mark.parametrize("kind", KINDS)
def test_all_that_is_drawn_is_on_the_device(kind):
    batch = BatchSource(KINDS[kind](), None, torch.device("meta"), [0, 1, 2, 3]).draw(
        0, lazily=True
    )
    steps = [step for _, step in epochs_of(batch, rows(3, 0), 1)]
    found = tensors_in((batch, drawn(batch, rows(3, 0)), take_agents(batch, rows(2)), *steps))
    assert len(found) >= 4
    assert all(tensor.is_meta for tensor in found)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("pinned_loaders", [False, True])
def test_drawing_does_not_wait_for_the_gpu(pinned_loaders):
    data = (
        tp.AgentData(plain_loaders(pin_memory=True)) if pinned_loaders else KINDS["minibatches"]()
    )
    source = BatchSource(data, None, torch.device("cuda", 0), [0, 1, 2, 3])
    pinned = torch.ones(4, 3).pin_memory()
    torch.cuda.set_sync_debug_mode("error")
    try:
        found = drawn(source.draw(0, lazily=True), rows(2, 0))
        moved = checked(pinned, 4, torch.device("cuda", 0))
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert all(tensor.is_cuda for tensor in tensors_in((found, moved)))

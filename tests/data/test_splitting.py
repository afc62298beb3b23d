"""A split holds out its share of each agent's samples, and of each class among them."""

import random
from collections import Counter, UserDict, namedtuple

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import one_hot
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric import loader as pyg
from torch_geometric.data import Data
from torchdata.stateful_dataloader import StatefulDataLoader

import torchpenal as tp
from tests.data.feeding import diffusion, loaders
from tests.distributed.launching import on_linux
from torchpenal.backend.batches import take_agents, tensors_in
from torchpenal.data.agent_data import loaders_of

pytestmark = pytest.mark.filterwarnings("ignore:'set_vital' is deprecated")
IDS = torch.arange(60)
X, Y, GROUP = IDS[:, None] + 0.5, (IDS % 6 == 0).long(), (IDS // 6 % 2)
SAMPLES = TensorDataset(X, Y)
Pair = namedtuple("Pair", "inputs label")


class Encoding(UserDict):
    """Like a tokenizer's `BatchEncoding`."""


def numbers(part, row=0):
    """The numbers of an agent's samples, which the first tensor holds."""
    if store := loaders_of(part):
        return [int(x) for batch in store.loaders[row] for x in batch[0]]
    if not part.sizes[row]:
        return []
    return tensors_in(take_agents(part.whole(), torch.tensor([row])))[0].long().flatten().tolist()


def held(shard, share=0.3, **options):
    return numbers(tp.AgentData([shard]).split(share, **options)[1])


@given(
    st.lists(st.tuples(st.integers(0, 4), st.integers(0, 2)), min_size=12, max_size=80),
    st.floats(0.1, 0.8),
    st.integers(0, 99),
)
def test_the_total_each_class_and_each_stratum_are_within_one_of_their_share(rows, share, seed):
    y, group = torch.tensor(rows).T
    shard = (torch.arange(len(rows)) + 0.5, y, group)
    rest, held_out = map(numbers, tp.AgentData([shard]).split(share, seed=seed))
    assert sorted(rest + held_out) == list(range(len(rows)))
    for depth in range(3):
        found = Counter(rows[number][:depth] for number in held_out)
        for stratum, count in Counter(row[:depth] for row in rows).items():
            assert abs(found[stratum] - share * count) < 1


def test_every_sample_is_equally_likely_to_be_held_out():
    held_out = tp.AgentData([(X[:13], Y[:13])] * 1000).split(0.3)[1]
    chosen = torch.cat([x.flatten() for x in tensors_in(held_out.whole())[::2]])
    assert (chosen.long().bincount() - 300).abs().max() < 4 * (1000 * 0.3 * 0.7) ** 0.5


@pytest.mark.parametrize(
    "shard",
    [
        (X, Y.float()[:, None], GROUP.bool()),
        (X, one_hot(Y), one_hot(GROUP).bfloat16()),
        (X, torch.where(Y == 1, torch.nan, 7.0), GROUP),
        (X, IDS, Y, IDS.sin(), GROUP),
        (X, {"group": GROUP, "label": Y}),
        {"x": IDS, "group": GROUP, "y": Y},
        {"x": X, "target": IDS * 100, "sex": Y, "band": GROUP},
        Encoding(input_ids=IDS, attention_mask=GROUP.roll(1), group=GROUP, labels=Y),
    ],
)
def test_the_split_depends_on_the_strata_and_not_on_how_they_are_written(shard):
    assert held(shard) == held((X, Y, GROUP))


@pytest.mark.parametrize("other", [IDS.clamp(max=50), (IDS[:, None] % 17 > IDS[:17]).long()])
def test_identifiers_and_masks_do_not_unbalance_the_class(other):
    assert {int(Y[held((X, other, Y), seed=seed)].sum()) for seed in range(10)} == {3}


def test_by_names_the_strata():
    assert held((X, GROUP), by=lambda batch: batch[0] % 6 < 1) == held((X, Y))
    assert held((X, GROUP, Y), by=lambda batch: (batch[2], batch[1])) == held((X, Y, GROUP))
    assert held((X, [str(y) for y in Y]), by=lambda batch: batch[1]) == held((X, Y))
    with pytest.raises(ValueError, match=r"shape \(3,\) for 60 samples"):
        held((X, Y), by=lambda batch: batch[1][:3])
    with pytest.raises(TypeError, match="Give a function"):
        held((X, Y), by=1)


def test_an_agent_is_split_alike_in_any_process_and_not_like_the_others():
    together = tp.AgentData([(X, Y)] * 3).split(0.3)[1]
    alone = tp.AgentData([(X, Y)], agents=[2]).split(0.3)[1]
    assert alone.agents == [2]
    assert numbers(alone) == numbers(together, 2) != numbers(together, 0)
    assert held((X, Y), seed=1) != numbers(together, 0) == held((X, Y))


def test_an_agent_keeps_a_sample_and_an_empty_one_stays_empty():
    rest, held_out = tp.AgentData([X[:1], X[:0], X[:2], X]).split(0.999)
    assert (rest.sizes.tolist(), held_out.sizes.tolist()) == ([1, 0, 1, 1], [0, 0, 1, 59])


@pytest.mark.parametrize("shard", [Pair(X, Y), {"x": X, "y": Y}, Encoding(x=X, y=Y), X])
def test_the_parts_keep_the_form_and_the_settings(shard):
    whole = tp.AgentData([shard], batch_size=5, seed=3)
    next(whole)
    for part in whole.split(0.3):
        assert (part.batch_size, part.seed, part.state_dict()) == (5, 3, {"round": 0})
        assert type(next(part)) is type(shard)


def test_texts_stay_with_their_samples():
    shard = Encoding(x=X, y=Y, text=[str(number) for number in range(60)])
    for part in tp.AgentData([shard]).split(0.3):
        own = part.whole().unpack()
        assert type(own) is Encoding and own["text"] == list(map(str, numbers(part)))


def test_a_warning_about_the_shards_is_not_repeated():
    with pytest.warns(UserWarning, match="columns or samples"):
        whole = tp.AgentData([[X, X, X, X, X]])
    assert whole.split(0.3)[1].sizes.tolist() == [18]


@pytest.mark.parametrize("share", [0, 1, -0.1, 30, float("nan"), 1e-9])
def test_a_share_that_leaves_a_part_empty_is_refused(share):
    with pytest.raises(ValueError, match="share"):
        tp.AgentData([X]).split(share)


def sorting(samples):
    return data.default_collate(sorted(samples, key=lambda sample: -sample[1]))


@pytest.mark.parametrize("kind", [DataLoader, StatefulDataLoader])
@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 7},
        {"batch_size": 6, "shuffle": True, "drop_last": True},
        {"batch_size": 7, "collate_fn": sorting},
        {"batch_sampler": data.BatchSampler(data.RandomSampler(SAMPLES), 7, False)},
        pytest.param({"batch_size": 7, "num_workers": 1}, marks=on_linux),
    ],
)
def test_a_loader_is_split_as_its_samples_are(kind, options):
    loader = kind(SAMPLES, **options)
    rest, held_out = tp.AgentData([loader]).split(0.3)
    assert sorted(numbers(held_out)) == held((X, Y))
    assert sorted(numbers(rest) + numbers(held_out)) == list(range(60))
    for new in (loaders_of(part).loaders[0] for part in (rest, held_out)):
        assert type(new) is kind
        assert type(new.batch_sampler.sampler) is type(loader.batch_sampler.sampler)
        for name in ("batch_size", "drop_last", "collate_fn", "num_workers"):
            assert getattr(new, name) == getattr(loader, name)


@pytest.mark.parametrize(
    "sampler",
    [
        list(range(0, 60, 2)),
        IDS[::2],
        data.SubsetRandomSampler(np.arange(0, 60, 2)),
        data.WeightedRandomSampler([1.0, 0.0] * 30, 3000),
        data.DistributedSampler(SAMPLES, 2, 0, shuffle=False),
    ],
)
def test_only_the_samples_that_a_sampler_can_draw_are_split(sampler):
    torch.manual_seed(0)
    rest, held_out = tp.AgentData([DataLoader(SAMPLES, 50, sampler=sampler)]).split(0.3)
    assert (rest.sizes.item(), held_out.sizes.item()) == (21, 9)
    assert sorted(set(numbers(held_out))) == held((X[::2], Y[::2]))
    assert sorted([*set(numbers(rest)), *set(numbers(held_out))]) == list(range(0, 60, 2))


def test_oversampling_goes_on_within_each_part():
    listed = DataLoader(SAMPLES, 8, sampler=[*range(60), *range(0, 60, 6)])
    weighted = DataLoader(SAMPLES, 500, sampler=data.WeightedRandomSampler(1 + 4 * Y, 2000))
    rest = tp.AgentData([listed, weighted]).split(0.3)[0]
    torch.manual_seed(0)
    assert Y[numbers(rest, 0)].bincount().tolist() == [35, 14]
    assert Y[numbers(rest, 1)].bincount().tolist() == pytest.approx([700, 700], abs=75)


def test_samples_that_collate_fn_drops_are_not_held_out():
    def odd_only(samples):
        kept = [sample for sample in samples if int(sample[0]) % 2]
        return data.default_collate(kept) if kept else None

    rest, held_out = tp.AgentData([DataLoader(SAMPLES, 8, collate_fn=odd_only)]).split(0.3)
    assert (rest.sizes.item(), held_out.sizes.item()) == (21, 9)


@pytest.mark.parametrize("kind", [DataLoader, StatefulDataLoader])
def test_the_loader_and_the_global_generators_are_left_alone(kind):
    loader, untouched = (
        kind(SAMPLES, 7, shuffle=True, generator=torch.Generator().manual_seed(1)) for _ in "ab"
    )
    if kind is StatefulDataLoader:  # which begins an epoch
        loader.state_dict(), untouched.state_dict()
    whole = tp.AgentData([loader, DataLoader(SAMPLES, 7, shuffle=True), (X, Y)])
    states = torch.get_rng_state().tolist(), random.getstate()
    parts = whole.split(0.3)
    assert (torch.get_rng_state().tolist(), random.getstate()) == states
    assert [len(numbers(part)) for part in parts] == [42, 18]
    assert [x.tolist() for x, _ in loader] == [x.tolist() for x, _ in untouched]


def test_both_parts_can_be_trained_on():
    for part in tp.AgentData(loaders((20, 13, 1), shuffle=True)).split(0.4):
        tp.fit(diffusion(), part, steps=3, progress=False)


def test_loaders_keep_their_device():
    parts = tp.AgentData([DataLoader(SAMPLES, 7)]).to("meta").split(0.3)
    assert all(x.is_meta for part in parts for x in tensors_in(next(part)))


GRAPH = Data(x=X, y=Y, edge_index=torch.stack([IDS, IDS.roll(1)]))


def test_graphs_are_split_by_their_labels():
    graphs = [Data(x=X[i].expand(2 + i % 3, 1), y=Y[i, None]) for i in range(60)]
    held_out = tp.AgentData([pyg.DataLoader(graphs, 7, shuffle=True)]).split(0.3)[1]
    (loader,) = loaders_of(held_out).loaders
    assert type(loader) is pyg.DataLoader
    assert sorted({int(x) for batch in loader for x in batch.x}) == held((X, Y))


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(SAMPLES)


class Wrapper:
    def __iter__(self):
        return iter(DataLoader(SAMPLES, 7))


class Subclass(Wrapper, DataLoader):
    pass


@pytest.mark.parametrize(
    ("shard", "found"),
    [
        (GRAPH, "is a graph"),
        ((GRAPH, Y), "is a graph"),
        (Encoding(x=X, y=Y, table=X[:5]), "a Tensor of 5 entries"),
        (pyg.RandomNodeLoader(GRAPH, 3), "draws from one graph"),
        (Wrapper(), "is no DataLoader"),
        (Subclass(SAMPLES), "its own __iter__"),
        (DataLoader(Stream(), 7), "IterableDataset"),
        (DataLoader([(X, Y)], batch_size=None), "batch_size=None"),
        (DataLoader(SAMPLES, batch_sampler=[[0, 1], [2]]), "batches from a list"),
        (DataLoader(SAMPLES, sampler=data.DistributedSampler(SAMPLES, 2, 0)), "DistributedSampler"),
        (DataLoader(SAMPLES, 2, collate_fn=lambda pair: pair[1]), "1 at a time raised IndexError"),
    ],
)
def test_what_cannot_be_split_says_why(shard, found):
    with pytest.raises(TypeError, match=f"agent 4 .*{found}.*one AgentData for each"):
        tp.AgentData([shard], agents=[4]).split(0.3)

"""Leaks and repeats are counted exactly, and natural duplicates raise no alarm."""

from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric import loader as pyg
from torch_geometric.data import Data

import torchpenal as tp
from torchpenal.data.overlap import Overlap, count_overlap

X = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
Y = torch.arange(40) % 2
ROWS = st.tuples(st.sampled_from([0.0, 1.0, -1.0]), st.sampled_from([0.0, 1.0]), st.integers(0, 1))
SHARDS = st.lists(st.lists(ROWS, max_size=9), min_size=1, max_size=4).filter(any)


def whole(*shards):
    return tp.AgentData(shards).whole()


def counted(old, new):
    times = Counter(old)
    shared, repeated = sum(x in times for x in new), sum(times[x] > 1 for x in old)
    return Overlap(shared, len(new), repeated, len(old), len(new) - len(set(new)))


@pytest.mark.parametrize(
    "form",
    [
        lambda x, y: (x, y),
        lambda x, y: {"x": x, "text": [str(label) for label in y.tolist()]} if len(x) else [],
        lambda x, y: DataLoader(TensorDataset(x, y), 4, drop_last=True),
    ],
)
@given(old=SHARDS, new=SHARDS)
def test_the_counts_are_those_of_comparing_samples(form, old, new):
    def batch(shards):
        tables = [torch.tensor(rows).reshape(-1, 3) for rows in shards]
        return whole(*(form(table[:, :2], table[:, 2].long()) for table in tables))

    found = count_overlap(batch(old), batch(new))
    inputs = ([row[:2] for row in sum(shards, [])] for shards in (old, new))
    assert found[:5] == counted(*inputs)[:5]
    assert {type(count) for count in found} == {int}


def test_plain_batches_may_have_different_numbers_of_agents():
    training = {"x": X.view(4, 10, 3), "y": Y.view(4, 10)}
    held_out = {"y": Y[:6].expand(2, 6), "x": X[:6].expand(2, 6, 3)}
    assert count_overlap(training, held_out)[:5] == (12, 12, 0, 40, 6)
    assert count_overlap(None, held_out)[:5] == (0, 12, 0, 0, 6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.complex64])
def test_all_nans_are_equal_and_so_are_both_zeros(dtype):
    values = torch.tensor([[[torch.nan, 1], [0, 2], [torch.inf, 3]]])
    others = values * torch.tensor([-1, 1])
    assert count_overlap(values.to(dtype), others.to(dtype)).shared == 2


def test_samples_that_differ_in_one_bit_or_in_order_are_distinct():
    bits = torch.arange(2**16)[:, None] >> torch.arange(16) & 1
    for rows in (bits.bool(), bits.double(), 1 - 2.0 * bits, bits << 63, 2**62 + bits):
        assert count_overlap(None, rows[None]).repeated_held_out == 0
    assert count_overlap(None, tuple(bits.T[:, None])).repeated_held_out == 0


def test_padding_with_zeros_hides_no_leak():
    def loader(size):
        texts = [torch.arange(1, length) for length in range(2, 12)]
        return DataLoader(texts, size, collate_fn=lambda some: pad_sequence(some, batch_first=True))

    assert count_overlap(whole(loader(3)), whole(loader(4)))[:5] == (10, 10, 0, 10, 0)


def test_twins_are_copies_only_where_half_of_a_sample_identifies_it():
    bits = (torch.rand(1, 300, 10, generator=torch.Generator().manual_seed(0)) < 0.5).float()
    assert not count_overlap(bits, bits).twins_are_copies
    assert count_overlap(None, X.repeat(2, 2)[None]).twins_are_copies


def graph(nodes, **others):
    return Data(x=X[:nodes], edge_index=torch.tensor([[0], [nodes - 1]]), **others)


def test_a_graph_is_one_sample():
    old = pyg.DataLoader([graph(nodes) for nodes in (2, 3, 4, 5, 5)], 2, shuffle=True)
    new = pyg.DataLoader([graph(nodes) for nodes in (6, 4, 3)], 3)
    assert count_overlap(whole(old), whole(new))[:5] == (2, 3, 2, 5, 0)
    first, second = graph(40, mask=Y == 0), graph(40, mask=Y == 1)
    assert count_overlap(whole(first), whole(second, first.clone()))[:5] == (1, 2, 0, 1, 0)


@pytest.mark.parametrize(
    "batch",
    [
        (X, Y),
        (X[None], X.T[None]),
        whole(DataLoader([(X.T, Y)], batch_size=None)),
        whole(DataLoader([(X.to_sparse(), Y)], batch_size=None)),
        whole(graph(9, batch_size=2)),
    ],
)
def test_samples_that_cannot_be_told_apart_are_not_counted(batch):
    assert count_overlap(batch, batch)[:5] == (0, 0, 0, 0, 0)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(
    "pool",
    [
        np.arange(600) // 2,
        np.arange(600) // 10,
        np.arange(600).clip(12),
        np.random.default_rng(0).zipf(1.2, 600),
    ],
)
def test_natural_duplicates_raise_no_alarm(pool, share):
    generator = np.random.default_rng(1)
    for _ in range(100):
        new, old = np.split(generator.permutation(pool), [int(600 * share)])
        found = counted(old.tolist(), new.tolist())
        assert not found.is_beyond_chance and not found.has_repeats_beyond_chance


def test_a_leak_is_flagged_once_twins_would_hardly_all_fall_across_the_split():
    # A pair that reaches training has its other half held out with chance 600 / 1300.
    assert (6 / 13) ** 12 < 1e-4 < (6 / 13) ** 11
    assert Overlap(12, 300, 0, 700, 0).is_beyond_chance
    assert not Overlap(11, 300, 0, 700, 0).is_beyond_chance


def test_a_set_that_every_agent_is_given_repeats_beyond_chance():
    found = count_overlap(torch.arange(500.0)[None], X.expand(3, 40, 3))
    assert found.has_repeats_beyond_chance and not found.is_beyond_chance
    assert not count_overlap(None, X.expand(3, 40, 3)).has_repeats_beyond_chance

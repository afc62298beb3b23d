"""A shard that is a list or a tuple holds either columns or samples."""

from collections import namedtuple

import pytest
import torch

import torchpenal as tp

EITHER_SEQUENCE = pytest.mark.parametrize("sequence", [list, tuple])


def table(*shape):
    return torch.arange(float(torch.Size(shape).numel())).view(shape)


@EITHER_SEQUENCE
@pytest.mark.parametrize("shape", [(5, 30), (5, 30, 3), (30, 5, 3)])
def test_ambiguous_columns_stay_columns_with_a_warning(sequence, shape):
    columns = table(*shape)
    with pytest.warns(UserWarning, match="read as columns"):
        data = tp.AgentData([sequence(columns)] * 2)
    assert torch.equal(torch.stack(next(data))[:, 0], columns)


@EITHER_SEQUENCE
def test_many_short_vectors_are_samples_with_a_warning(sequence):
    with pytest.warns(UserWarning, match="read as samples"):
        data = tp.AgentData([sequence(table(30, 3))] * 2)
    assert torch.equal(next(data)[0], table(30, 3))


@EITHER_SEQUENCE
@pytest.mark.parametrize(
    "shards",
    [
        [table(6, 9, 2), table(3, 9, 2)],
        [table(6), table(6)],
        [list(zip(table(6, 9), table(6, 9), strict=True))] * 2,
        [list(zip(table(3, 9), table(3, 2), strict=True))] * 2,
    ],
)
def test_plain_samples_are_read_without_a_warning(sequence, shards):
    data = tp.AgentData([sequence(shard) for shard in shards])
    assert data.sizes.tolist() == [len(shard) for shard in shards]


@pytest.mark.parametrize(
    "shard",
    [
        [table(3, 2)],
        tuple(table(2, 3)),
        [table(3), table(3).long()],
        [*table(5, 3), table(3, 2)],
        namedtuple("Columns", "a b c d e")(*table(5, 3)),
    ],
)
def test_plain_columns_are_read_without_a_warning(shard):
    assert tp.AgentData([shard] * 2).sizes.tolist() == [3, 3]


def test_columns_whose_length_differs_between_shards_are_plain():
    assert tp.AgentData([list(table(6, 3)), list(table(6, 2))]).sizes.tolist() == [3, 2]

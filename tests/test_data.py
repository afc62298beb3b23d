import numpy as np
import pytest
import torch
from torch.utils.data import Subset, TensorDataset

import torchpenal as tp
from tests.support import assert_close, tracking


def numbered(*sizes):
    """Row i of agent k holds 100 k + i."""
    return [100.0 * k + torch.arange(size).double() for k, size in enumerate(sizes)]


def test_equal_shards_come_stacked_in_every_round():
    data = tp.AgentData(numbered(3, 3))
    for _ in range(2):
        assert torch.equal(next(data), torch.stack(numbered(3, 3)))


def test_a_cost_sees_its_whole_shard_and_no_padding():
    shards = numbered(3, 0, 5, 3)
    costs = tracking().step(next(tp.AgentData(shards)))
    assert_close(costs, [shard.square().sum() / max(len(shard), 1) for shard in shards])


def test_a_minibatch_repeats_rows_only_if_the_shard_is_smaller():
    shards = numbered(9, 2, 4)
    data = tp.AgentData(shards, 4)
    for _ in range(50):
        for drawn, shard in zip(next(data), shards, strict=True):
            assert torch.isin(drawn, shard).all()
            assert len(drawn.unique()) == min(4, len(shard))


@pytest.mark.parametrize("size", [3, 7])
def test_every_row_is_equally_likely(size):
    data = tp.AgentData(numbered(size), 4)
    drawn = torch.cat([next(data)[0] for _ in range(2000)]).long()
    assert_close(drawn.bincount() / len(drawn), np.full(size, 1 / size), atol=0.015)


def test_a_minibatch_depends_on_the_seed_the_round_and_the_agent_alone():
    shards, state = numbered(50, 50, 20), torch.get_rng_state()
    batch = tp.AgentData(shards, 5, seed=1).batch(3)
    part = tp.AgentData([shards[2], shards[0]], 5, seed=1, agents=[2, 0])
    assert torch.equal(part.batch(3), batch[[2, 0]])
    assert not torch.equal(part.batch(4), batch[[2, 0]])
    assert not torch.equal(tp.AgentData(shards, 5, seed=2).batch(3), batch)
    assert not torch.equal(batch[0], batch[1] - 100)
    assert torch.equal(torch.get_rng_state(), state)


def test_tuples_dicts_and_datasets_keep_their_rows_together():
    shards = numbered(9, 6)
    expected = next(tp.AgentData(shards, 4))
    as_dicts = next(tp.AgentData([{"x": x, "y": -x} for x in shards], 4))
    for x, y in (
        next(tp.AgentData([(x, -x) for x in shards], 4)),
        next(tp.AgentData([TensorDataset(x, -x) for x in shards], 4)),
        as_dicts.values(),
    ):
        assert torch.equal(x, expected)
        assert torch.equal(y, -expected)


def test_empty_shards_of_any_form_have_no_rows():
    rows = TensorDataset(torch.ones(3, 2))
    data = tp.AgentData([Subset(rows, []), rows, [], (torch.empty(0),)], 2)
    assert data.sizes.tolist() == [0, 3, 0, 0]


def test_a_saved_state_goes_on_with_the_same_batches():
    first, second = (tp.AgentData(numbered(50, 40), 4) for _ in range(2))
    next(first)
    second.load_state_dict(first.state_dict())
    assert torch.equal(next(first), next(second))


@pytest.mark.parametrize(
    ("shards", "options", "error", "message"),
    [
        ([(torch.ones(3), torch.ones(2))], {}, ValueError, "shard 0.*same first dimension"),
        ([torch.ones(3, 2), torch.ones(3, 4)], {}, ValueError, "shard 1.*shard 0"),
        ([torch.ones(0)], {}, ValueError, "has a row"),
        ([np.ones(3)], {}, TypeError, "ndarray.*as_tensor"),
        (TensorDataset(torch.ones(3)), {}, TypeError, "tp.partition"),
        ([torch.ones(3)], {"batch_size": 0}, ValueError, "batch_size is 0"),
        ([torch.ones(3)], {"agents": [0, 1]}, ValueError, "2 different numbers.*1 shards"),
    ],
)
def test_bad_shards_are_refused(shards, options, error, message):
    with pytest.raises(error, match=message):
        tp.AgentData(shards, **options)

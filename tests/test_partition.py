import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchpenal.partition import by_group, dirichlet, iid, like


def lists(shards):
    assert all(shard.dtype == torch.int64 for shard in shards)
    return [shard.tolist() for shard in shards]


@given(st.integers(0, 60), st.integers(1, 12), st.integers(0, 99))
def test_iid_deals_every_row_once_and_evenly(rows, agents, seed):
    shards = lists(iid(rows, agents, seed=seed))
    assert len(shards) == agents
    assert sorted(sum(shards, [])) == list(range(rows))
    assert max(map(len, shards)) - min(map(len, shards)) <= 1


@given(st.lists(st.integers(-2, 3)), st.integers(1, 12), st.sampled_from([1e-6, 0.1, 1, 1e6]))
def test_dirichlet_deals_every_row_once(labels, agents, alpha):
    shards = lists(dirichlet(labels, agents, alpha))
    assert len(shards) == agents
    assert sorted(sum(shards, [])) == list(range(len(labels)))


@pytest.mark.parametrize("alpha", [0.1, 1, 30])
def test_dirichlet_shares_have_the_variance_of_the_distribution(alpha):
    labels = np.repeat(np.arange(400), 300)
    shares = [np.bincount(labels[s], minlength=400) / 300 for s in dirichlet(labels, 4, alpha)]
    assert np.var(shares) == pytest.approx(0.25 * 0.75 / (4 * alpha + 1), rel=0.15)


def test_dirichlet_rounding_favours_no_agent():
    sizes = [len(shard) for shard in dirichlet(np.arange(2000), 4, 100)]
    assert sizes == pytest.approx([500] * 4, abs=80)


@pytest.mark.parametrize(
    "split",
    [lambda seed: iid(50, 3, seed=seed), lambda seed: dirichlet([0, 1] * 25, 3, 1, seed=seed)],
)
def test_the_seed_alone_decides_the_shards(split):
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()
    assert lists(split(1)) == lists(split(1)) != lists(split(2))
    assert torch.equal(torch.get_rng_state(), torch_state)
    np.testing.assert_equal(np.random.get_state(), numpy_state)


@pytest.mark.parametrize(
    "groups",
    [
        [10, 2, 10, -1],
        ["west", "north", "west", "east"],
        np.array(["west", "north", "west", "east"]),
        np.array([1.5, 1.25, 1.5, 0]),
        torch.tensor([10, 2, 10, -1]),
        torch.tensor([10, 2, 10, -1], dtype=torch.bfloat16, requires_grad=True),
    ],
)
def test_by_group_orders_agents_by_value(groups):
    assert lists(by_group(groups)) == [[3], [1], [0, 2]]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: iid(-1, 2), ValueError, "num_rows is -1"),
        (lambda: iid(5, 0), ValueError, "num_agents is 0"),
        (lambda: iid(torch.zeros(5), 2), TypeError, "num_rows is tensor"),
        (lambda: dirichlet([0, 1], 2, 0), ValueError, "alpha is 0"),
        (lambda: dirichlet([0, 1], 2, math.nan), ValueError, "alpha is nan"),
        (lambda: dirichlet(torch.eye(3), 2, 1), ValueError, r"shape \[3, 3\]"),
        (lambda: by_group(["a", math.nan]), ValueError, "missing value in row 1"),
        (lambda: by_group([None, "a"]), ValueError, "missing value in row 0"),
        (lambda: by_group(np.array([1, math.nan])), ValueError, "missing value in row 1"),
        (lambda: by_group([1, "1"]), TypeError, "int, str"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_split_without_a_seed_is_refused_since_it_would_not_repeat():
    with pytest.raises(TypeError, match="seed is None"):
        iid(4, 2, seed=None)


@given(st.integers(0, 99), st.integers(1, 6), st.integers(0, 200), st.booleans())
def test_like_gives_each_agent_its_training_share_of_each_class(seed, agents, rows, as_text):
    rng = np.random.default_rng(seed)
    labels, test_labels = np.arange(90) % 3, rng.integers(1, 3, rows)
    shards = dirichlet(labels, agents, 0.2, seed=seed)
    coded = [np.array(["a", "b", "c"])[y] if as_text else y for y in (labels, test_labels)]
    found = like(shards, *coded, seed=seed)
    assert sorted(torch.cat(found).tolist()) == list(range(rows))
    for own, test in zip(lists(shards), lists(found), strict=True):
        shares = np.bincount(labels[own], minlength=3) / 30
        exact = shares * np.bincount(test_labels, minlength=3)
        assert (abs(np.bincount(test_labels[test], minlength=3) - exact) < 1).all()


@pytest.mark.parametrize(
    ("shards", "test_labels", "message"),
    [
        ([[0], [1]], [0, 2], "holds 2, which no shard"),
        ([[0], [3]], [0], "holds row 3"),
        ([(torch.zeros(2, 2), torch.zeros(2))], [0], "not a list of row indices"),
        ([torch.tensor([True, False, True])], [0], "not a list of row indices"),
        ([], [0], "shards is empty"),
    ],
)
def test_like_refuses_what_it_cannot_follow(shards, test_labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        like(shards, [0, 1, 2], test_labels)

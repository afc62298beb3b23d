"""The median and the trimmed mean, against NumPy and SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import trim_mean
from torch import nn

import torchpenal as tp
from tests.support import assert_close
from torchpenal.aggregation import Median, TrimmedMean


def normal(count):
    return np.random.default_rng(count).normal(size=(count, 4))


@given(st.lists(st.integers(0, 3), min_size=1, max_size=12).filter(any))
def test_a_median_counts_a_row_as_often_as_its_weight_says(counts):
    rows = normal(len(counts))
    found = Median()(torch.tensor(rows), torch.tensor(counts) / 7)
    assert_close(found, np.median(np.repeat(rows, counts, 0), 0))


@given(st.integers(1, 30), st.sampled_from([0, 0.1, 0.25, 0.4, 0.49]))
def test_a_trimmed_mean_is_scipys(count, fraction):
    rows = normal(count)
    found = TrimmedMean(fraction)(torch.tensor(rows), torch.full((count,), 0.3).double())
    assert_close(found, trim_mean(rows, fraction))


def test_a_trimmed_mean_cuts_weight():
    rows, weights = torch.tensor([[0.0], [1], [2], [3]]), torch.tensor([3.0, 1, 2, 2])
    assert TrimmedMean(0.25)(rows, weights).item() == pytest.approx((1 * 0 + 1 * 1 + 2 * 2) / 4)


@pytest.mark.parametrize("aggregate", [Median(), TrimmedMean(0.3)])
def test_faulty_clients_steer_neither_the_weights_nor_the_buffers(aggregate):
    x = torch.ones(7, 2, 1) + torch.tensor([[-0.5], [0.5]])
    x[:2] *= 1000
    problem = tp.Problem(lambda model, x: (model(x) - x).square().mean())
    agents = tp.Agents(nn.BatchNorm1d(1), 7, stateless=True)
    method = tp.baselines.FedAvg(agents, tp.Network.server(7, aggregate=aggregate), problem, lr=0.3)
    model = tp.fit(method, x, steps=60).model
    assert_close(torch.cat([model.weight, model.bias, model.running_mean]), [0.5, 1, 1], atol=5e-3)


def test_a_resume_needs_the_same_aggregate_and_restores_one_that_was_swapped_in(tmp_path):
    def fit(steps, **options):
        agents, problem = tp.Agents(torch.tensor(0.0), 3), tp.Problem(lambda w, t: (w - t) ** 2)
        method = tp.baselines.FedAvg(agents, tp.Network.server(3, **options), problem, lr=0.5)

        def swap(round):
            if round == 1:
                method.network = tp.Network.server(3, aggregate=TrimmedMean(0.4))

        targets = torch.tensor([0.0, 1, 8])
        return tp.fit(method, targets, steps=steps, log_dir=tmp_path, resume=True, callback=swap)

    fit(2)
    assert fit(4).model == 1
    with pytest.raises(ValueError, match="network's aggregate"):
        fit(6, aggregate=Median())


def test_what_cannot_work_is_refused():
    with pytest.raises(TypeError, match="Give tp.aggregation.Median"):
        tp.Network.server(3, aggregate="median")
    with pytest.raises(ValueError, match="leave nothing"):
        TrimmedMean(0.5)
    with pytest.warns(UserWarning, match="less than one of the 9 clients"):
        tp.Network.server(90, participation=0.1, aggregate=TrimmedMean())
    parts = tp.Agents(torch.zeros(1), 3), tp.Network.server(3, aggregate=Median())
    with pytest.raises(ValueError, match="takes a Median.*FedAdam"):
        tp.AdamDiffusion(*parts, tp.Problem(lambda w, _: w.sum()))

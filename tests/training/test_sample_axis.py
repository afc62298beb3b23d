import pytest
import torch
from torch import nn
from torch.nn.functional import one_hot
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp
from tests.support import ring

X = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0).long()
SAMPLES = {
    "classes": (X, Y),
    "one-hot": (X, one_hot(Y)),
    "one-hot, as wide as the features": (X[:, :2], one_hot(Y).bool()),
    "soft": (X[:, :2], 0.05 + 0.9 * one_hot(Y)),
    "several targets": (X, X[:, :2]),
    "one-hot sequences": (X[:, None].expand(40, 5, 3), one_hot(Y)),
}


def cost(model, batch):
    return model(batch[0]).square().mean()


def model_for(x):
    return nn.Linear(x.shape[-1], 2)


def fit_four_agents(*tensors):
    agents = tp.Agents(model_for(tensors[0]), 4)
    method = tp.PenalizedDiffusion(agents, ring(4), tp.Problem(cost), lr=0.1)
    return tp.fit(method, DataLoader(TensorDataset(*tensors), batch_size=4), steps=2)


@pytest.mark.parametrize("name", SAMPLES)
def test_evaluate_does_not_take_samples_for_agents_in_silence(name):
    samples = SAMPLES[name]
    model = model_for(samples[0])
    with pytest.raises(ValueError, match=r"40 agents with one sample.*AgentData\(\[data\]\)"):
        tp.evaluate(model, tp.Problem(cost, [tp.constraints.recall(0.9)]), samples)
    with pytest.warns(UserWarning, match="40 agents with one sample"):
        tp.evaluate(model, tp.Problem(cost), samples)


def test_the_form_that_the_message_gives_counts_one_hot_samples():
    model, problem = model_for(X), tp.Problem(cost, [tp.constraints.recall(1.0)])
    recall = model(X).argmax(1)[Y == 1].float().mean()
    report = tp.evaluate(model, problem, tp.AgentData([SAMPLES["one-hot"]]))
    assert report.max_violation == pytest.approx(1 - float(recall), abs=1e-6)


@pytest.mark.parametrize("y", [Y.view(4, 10), torch.eye(4, 10), one_hot(Y).view(4, 10, 2)])
def test_evaluate_takes_agents_whose_labels_have_a_sample_axis(y):
    problem = tp.Problem(cost, [tp.constraints.recall(0.9)])
    report = tp.evaluate(model_for(X), problem, (X.view(4, 10, 3), y))
    assert report.holders["recall"].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_loader_of_samples_is_remarked_on_once(name):
    with pytest.warns(UserWarning, match="single sample") as caught:
        fit_four_agents(*SAMPLES[name])
    assert len(caught) == 1


@pytest.mark.parametrize("labels", [(), (Y.view(8, 5),), (one_hot(Y).view(8, 5, 2),)])
def test_a_loader_whose_entries_hold_several_samples_is_a_right_stream(labels):
    assert fit_four_agents(X.view(8, 5, 3), *labels).round == 2

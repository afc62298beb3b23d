"""Nothing is accepted and then ignored."""

import pytest
import torch

import torchpenal as tp
from tests.support import ring


def total(w, batch):
    return w.sum()


def method(kind=tp.PenalizedDiffusion):
    return kind(tp.Agents(torch.zeros(2), 4), ring(4), tp.Problem(total), lr=0.1)


SETTINGS = [
    (lambda: tp.Inequality(total), "fn agents penalty strict pooled name"),
    (lambda: tp.Equality(total), "strict"),
    (lambda: tp.Problem(total), "names"),
    (lambda: tp.AgentData([torch.ones(3)]), "batch_size seed sizes agents"),
    (lambda: ring(4), "link_failure agent_dropout weights seed"),
    (method, "theta order split momentum"),
    (lambda: method(tp.baselines.ProjectedDiffusion), "decay projection"),
]


@pytest.mark.parametrize("build, names", SETTINGS)
def test_a_setting_that_is_read_once_cannot_be_assigned(build, names):
    for name in names.split():
        with pytest.raises(AttributeError, match=f"{name} cannot be changed"):
            setattr(build(), name, 1)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: tp.Inequality(total, pooled="no"), "True or False"),
        (lambda: tp.constraints.linear([1], 0, equality="no"), "True or False"),
        (lambda: tp.AgentData(torch.ones(2, 3), agents=[0, 0]), "1 different numbers"),
        (lambda: tp.AgentData(torch.ones(2, 3), agents=[0, -1]), "at least 0"),
        (lambda: tp.AgentData(torch.ones(2, 3), agents=[0, 2.7]), "whole number"),
    ],
)
def test_a_value_that_would_be_misread_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_an_update_that_returns_nothing_is_named():
    class Forgetful(tp.Method):
        def update(self, w, batch):
            w -= self.lr * self.cost_gradient(w, batch)

    with pytest.raises(ValueError, match="update returned None"):
        method(Forgetful).step()


def test_a_pooled_rate_on_other_shards_says_what_it_counted():
    shard = torch.ones(3, 2), torch.ones(3)
    bound = tp.constraints.recall(0.9, pooled=True, data=tp.AgentData([shard] * 4))
    with pytest.raises(ValueError, match="counted the rows of 4 shards.*data="):
        tp.evaluate(torch.zeros(2), tp.Problem(total, [bound]), tp.AgentData([shard]))


def test_a_miss_on_eval_data_is_not_blamed_on_the_bounds():
    cap = tp.Inequality(lambda w, limit: w - limit)
    problem = tp.Problem(lambda w, _: (w - 2) ** 2, [cap])
    exact = tp.ExactDiffusion(tp.Agents(torch.tensor(0.0), 4), ring(4), problem)
    report = tp.fit(exact, torch.ones(4), steps=200, eval_data=torch.zeros(4))
    assert not report.feasible and "eval_data is not trained on" in report.message

import math

import numpy as np
import pytest
import torch

import torchpenal as tp
from tests.support import ring


@pytest.mark.parametrize(
    "low, high, options, expected",
    [
        (1, 4, {}, 2 / 4),
        (1, 4, {"alpha": 1}, 8 / 18),
        (0.1, 4, {"alpha": 1}, 0.2 / 2.01),
        (1, 4, {"lambda_penalty": 2, "eta": 10}, 2 / 20),
        (1, 4, {"lambda_penalty": 2, "eta": 0.1}, 2 / 4),
        ([1, 2], np.array([4, 8]), {}, 2 / 8),
        (1, 4, {"lambda_penalty": torch.tensor([0, 5]), "eta": 2}, 2 / 10),
        (1, 4, {"lambda_penalty": math.inf, "eta": 1}, 0),
        (1, 4, {"lambda_penalty": math.inf}, 2 / 4),
    ],
)
def test_the_bound_is_the_least_of_the_three_terms_at_any_agent(low, high, options, expected):
    assert tp.theory.step_size_bound(low, high, **options) == pytest.approx(expected)


@pytest.mark.parametrize("factor, shrinks", [(0.95, True), (1.05, False)])
def test_the_bound_is_the_edge_of_stability_when_agents_are_alike(factor, shrinks):
    agents = tp.Agents(torch.tensor(1.0), 3)
    lr = factor * tp.theory.step_size_bound(4, 4)
    method = tp.PenalizedDiffusion(agents, ring(3), tp.Problem(lambda w, _: 2 * w**2), lr=lr)
    for _ in range(10):
        method.step()
    assert (tp.theory.mean_square_deviation(agents, 0.0) < 1) == shrinks


@pytest.mark.parametrize(
    "low, high, options, words",
    [
        (0, 1, {}, "0 < lambda_min <= lambda_max"),
        (2, 1, {}, "0 < lambda_min <= lambda_max"),
        (1, math.nan, {}, "lambda_max nan"),
        (1, 2, {"lambda_penalty": -1}, "lambda_penalty >= 0"),
        ([1, 1], [2, 2, 2], {}, r"\[2, 3, 1\] entries"),
        ([], 2, {}, r"\[0, 1, 1\] entries"),
        (1, 2, {"eta": 3}, "Give both"),
        (1, 2, {"alpha": -1}, "alpha is -1"),
    ],
)
def test_bounds_outside_the_theorem_are_refused(low, high, options, words):
    with pytest.raises(ValueError, match=words):
        tp.theory.step_size_bound(low, high, **options)


@pytest.mark.parametrize("form", [torch.tensor, np.array])
def test_the_deviation_is_the_mean_over_agents_of_the_squared_distance(form):
    rows = form([[1.0, 1.0], [4.0, 5.0]])
    assert tp.theory.mean_square_deviation(rows, form([1.0, 1.0])) == (0 + 25) / 2


def test_a_model_as_reference_counts_only_its_trainable_parameters():
    model = torch.nn.Linear(2, 2)
    model.bias.requires_grad_(False)
    agents = tp.Agents(model, 2)
    with torch.no_grad():
        agents.weight[1] += 1
    assert tp.theory.mean_square_deviation(agents, model) == pytest.approx((0 + 4) / 2)


def test_a_reference_of_another_size_is_refused_not_broadcast():
    with pytest.raises(ValueError, match=r"\(3, 2\), but the reference has 1 parameters"):
        tp.theory.mean_square_deviation(torch.zeros(3, 2), [0.0])

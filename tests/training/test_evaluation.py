import numpy as np
import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.support import assert_close, regression, ring


def square(w, _):
    return w**2


@pytest.mark.parametrize("chunk_size", [None, 1])
def test_the_figures_are_those_of_the_average_on_all_the_rows(chunk_size):
    task, q = regression((5, 0, 9, 5), holders=[3, 1]), [1, 2, 3, 4]
    agents, rows = task.agents(), np.random.default_rng(0).normal(1, 1, size=(4, 3))
    agents.weight.data.copy_(torch.tensor(rows))
    report = tp.evaluate(agents, task.problem(q), task.data(batch_size=2), chunk_size=chunk_size)
    w = rows.mean(0)
    costs = [((x @ w - y) ** 2).sum() / max(len(y), 1) for x, y in task.shards]
    below = np.maximum(task.normals @ w - task.offsets, 0).max(1)
    on = abs(task.equality_normals @ w - task.equality_offsets).max(1)
    assert_close(report.cost, np.dot(q, costs))
    assert_close(report.violations["below"], below)
    assert_close(report.violations["on"], on)
    assert_close(report.max_violation, max(*below, *on))
    assert_close(report.disagreement, np.linalg.norm(rows - w, axis=1).max())
    assert report.holders["below"].tolist() == [3, 1]
    assert report.status is None
    assert "no rows at agent 1" in report.notes[0]


def test_a_strict_inequality_is_judged_by_its_true_value_without_tolerance():
    w = torch.tensor(1e-4)
    assert tp.evaluate(w, tp.Problem(square, [tp.Inequality(lambda w, _: w)])).feasible
    strict = tp.Inequality(lambda w, _: w - 5, strict=lambda w, _: w)
    assert not tp.evaluate(w, tp.Problem(square, [strict])).feasible


def test_a_nan_is_never_feasible():
    constraints = [tp.Inequality(lambda w, _: w), tp.Inequality(lambda w, _: w.log())]
    report = tp.evaluate(torch.tensor(-1.0), tp.Problem(square, constraints))
    assert not report.feasible
    assert np.isnan(report.max_violation)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_model_is_measured_in_evaluation_mode_and_left_alone(frozen):
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout())
    model.requires_grad_(not frozen)
    x = torch.arange(20.0).view(2, 5, 2)
    report = tp.evaluate(model, tp.Problem(lambda model, x: model(x).square().sum()), x)
    assert model.training
    assert model[1].num_batches_tracked == 0
    assert report.cost == pytest.approx(model.eval()(x.view(10, 2)).square().sum().item(), rel=1e-5)


def test_the_network_gives_the_number_of_agents_where_nothing_else_does():
    assert tp.evaluate(torch.tensor(2.0), tp.Problem(square), network=ring(5)).cost == 20


def test_a_stream_or_a_network_of_another_size_is_refused():
    agents, problem = tp.Agents(torch.ones(()), 4), tp.Problem(square)
    with pytest.raises(TypeError, match="one batch"):
        tp.evaluate(agents, problem, iter([]))
    with pytest.raises(ValueError, match=r"5 agents.*holds 4"):
        tp.evaluate(agents, problem, network=ring(5))

import pytest
import torch
import torch.nn.functional as F

import torchpenal as tp
from tests.support import assert_close, ring


def exact(**options):
    """The optimum is 1."""
    cap = tp.Inequality(lambda w, _: w - 1, agents=[0], name="cap")
    agents = tp.Agents(torch.zeros((), dtype=options.pop("dtype", torch.float64)), 4)
    problem = tp.Problem(lambda w, _: (w - 2) ** 2, [cap])
    return tp.ExactDiffusion(agents, ring(4), problem, **options)


def cross_entropy(model, batch):
    return F.binary_cross_entropy_with_logits(model(batch[0]).squeeze(-1), batch[1])


def shards(signal=2.0, rows=40):
    generator, result = torch.Generator().manual_seed(0), []
    for _ in range(3):
        y = (torch.arange(rows) % 4 == 0).float()
        x = torch.randn(rows, 2, generator=generator) + signal * y[:, None] / 2
        result.append((x, y, torch.arange(rows) % 3 % 2))
    return result


def classifier(*constraints):
    model = torch.nn.Linear(2, 1)
    torch.nn.init.zeros_(model.weight)
    torch.nn.init.zeros_(model.bias)
    return tp.ExactDiffusion(tp.Agents(model, 3), ring(3), tp.Problem(cross_entropy, constraints))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_run_that_has_arrived_is_converged(dtype):
    report = tp.fit(exact(dtype=dtype), steps=300)
    assert (report.status, report.round) == ("converged", 300)
    assert_close(report.model, 1, atol=1e-5)


@pytest.mark.parametrize("lr", [1e-3, 1e-6])
def test_a_feasible_model_on_its_way_is_unfinished(lr):
    report = tp.fit(exact(lr=lr, eta=1), steps=200, stop_early=True)
    assert (report.status, report.feasible, report.round) == ("unfinished", True, 200)
    assert "run more steps" in report.message


def test_a_violation_on_the_way_names_its_constraint_and_agent():
    report = tp.fit(exact(lr=0.05, eta=0.01), steps=60)
    assert (report.status, report.feasible) == ("unfinished", False)
    assert "'cap' at agent 0" in report.message


@pytest.mark.parametrize("options", [{}, {"lr": 0.05, "eta": 2}], ids=str)
@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
def test_stopping_early_ends_within_the_tolerance_of_the_optimum(options, tolerance):
    method = exact(**options)
    report = tp.fit(method, steps=5000, stop_early=True, tolerance=tolerance)
    assert report.status == "converged"
    assert report.round == method.round < 1500
    assert_close(report.model, 1, atol=tolerance)


@pytest.mark.parametrize("batch_size", [None, 16])
def test_the_deployed_model_meets_a_rate_at_every_agent(batch_size):
    data = shards()
    method = classifier(tp.constraints.recall(0.9))
    report = tp.fit(method, tp.AgentData(data, batch_size), steps=600)
    assert report.feasible
    assert "constant" not in report.message
    for x, y, _ in data:
        assert (report.model(x)[y == 1] > 0).sum() >= 9


def test_a_bound_met_only_by_a_constant_classifier_is_pointed_out():
    x = torch.tensor([[1.0, 0.0], [-1.0, 0.0]]).repeat(4, 1)  # both points carry both labels
    data = tp.AgentData([(x, torch.tensor([1.0, 1.0] + [0.0] * 6))] * 3)
    report = tp.fit(classifier(tp.constraints.recall(0.9)), data, steps=300)
    assert report.feasible
    assert (report.model(x) > 0).all()
    assert "constant classifier that predicts 1" in report.message


@pytest.mark.parametrize(("name", "column"), [("recall", 1), ("demographic_parity", 2)])
def test_an_agent_without_a_class_or_group_is_named(name, column):
    data = shards()
    data[1][column].zero_()
    method = classifier(getattr(tp.constraints, name)(0.5))
    report = tp.fit(method, tp.AgentData(data), steps=60)
    (note,) = (note for note in report.notes if "no rows" in note)
    assert note.startswith(f"{name!r} is skipped at agent 1,")
    assert report.violations[name][1] == 0
    assert method.agents.weight.isfinite().all()
    assert not method.multipliers[name][1].any()

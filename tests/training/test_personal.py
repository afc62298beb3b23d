"""Reports on agents with personal parameters, and the traffic that a run logs."""

import copy
import pickle

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp

N = 4
X = torch.tensor([-1.0, 1.0]).double().expand(N, 2)[..., None]
SLOPES, OFFSETS = torch.tensor([[1.0, 2, 3, 6], [-2, 0, 2, 3]]).double()
Y = SLOPES[:, None] * X[..., 0] + OFFSETS[:, None]
BIASES = OFFSETS.clamp(max=1)  # x has mean zero, so the slope is the mean slope, 3


def squares(model, batch):
    return (model(batch[0]).squeeze(-1) - batch[1]).square().mean()


def build(*constraints, network=None):
    torch.manual_seed(0)
    agents = tp.Agents(nn.Linear(1, 1).double(), N, personal=["bias"])
    cap = tp.Inequality(lambda model, _: model.bias - 1, name="cap")
    network = network or tp.Network(tp.topologies.ring(N))
    return tp.ExactDiffusion(agents, network, tp.Problem(squares, [cap, *constraints]))


def weights(report):
    return torch.stack([nn.utils.parameters_to_vector(m.parameters()) for m in report.models])


@pytest.mark.parametrize("server", [False, True])
def test_each_agent_is_judged_on_its_own_model(server):
    network = tp.Network.server(N, participation=0.5) if server else None
    report = tp.fit(build(network=network), (X, Y), steps=500)
    expected = torch.stack([torch.full_like(BIASES, 3), BIASES], 1)
    torch.testing.assert_close(weights(report), expected, atol=1e-3, rtol=0)
    costs = (SLOPES - 3) ** 2 + (OFFSETS - BIASES) ** 2
    torch.testing.assert_close(report.costs, costs, atol=1e-2, rtol=0)
    assert report.status == "converged"
    assert report.disagreement < 1e-3
    with pytest.raises(AttributeError, match=r"report\.models\[k\]"):
        _ = report.model
    for again in (copy.deepcopy(report), pickle.loads(pickle.dumps(report))):
        assert torch.equal(weights(again), weights(report))


def test_a_feasible_mean_does_not_hide_an_agent_outside():
    method = build()
    method.agents.weight.data[:, 1] = OFFSETS  # their mean is below the cap
    report = tp.evaluate(method.agents, method.problem, (X, Y))
    assert not report.feasible
    assert report.violations["cap"].tolist() == [0, 0, 1, 2]
    assert report.disagreement == 0
    with pytest.raises(ValueError, match="personal parameters"):
        method.agents.average()


@pytest.mark.parametrize("holder", [0, 3])
def test_bounds_on_personal_weights_conflict_only_within_an_agent(holder):
    low = tp.Inequality(lambda model, _: model.bias + 5, agents=[0], name="low")
    high = tp.Inequality(lambda model, _: -model.bias, agents=[holder], name="high")
    report = tp.fit(build(low, high), (X, Y), steps=2)
    assert report.status == ("infeasible" if holder == 0 else "unfinished")


@pytest.mark.parametrize("loader", [False, True])
def test_one_test_set_measures_every_model(loader):
    test = DataLoader(TensorDataset(X[0], Y[0]), 1) if loader else (X[0], Y[0])
    report = tp.fit(build(), (X, Y), steps=20, test_data=test, metrics={"error": squares})
    expected = torch.stack([squares(model, (X[0], Y[0])) for model in report.models]).detach()
    torch.testing.assert_close(report.test.metrics["error"], expected)


def test_personal_models_keep_their_own_buffers():
    agents = tp.Agents(nn.BatchNorm1d(1).double(), N, personal=["bias"])
    next(agents.buffers()).copy_(0.1 * OFFSETS[:, None])  # the running means
    report = tp.evaluate(agents, tp.Problem(squares), (X, Y))
    for k, model in enumerate(report.models):
        assert model.running_mean.item() == pytest.approx(0.1 * OFFSETS[k].item())
        assert report.costs[k].item() == pytest.approx(squares(model, (X[k], Y[k])).item())


def test_a_resumed_run_reports_the_same_models_and_logs_its_bytes(tmp_path):
    data = tp.AgentData(list(zip(X, Y, strict=True)), batch_size=1)
    whole = tp.fit(build(), data, steps=120)
    tp.fit(build(), data, steps=70, log_dir=tmp_path)
    method = build()
    resumed = tp.fit(method, data, steps=120, log_dir=tmp_path, resume=True)
    assert torch.equal(weights(resumed), weights(whole))
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("links/bytes_sent")
    assert logged[-1].value == method.bytes_sent == 120 * 2 * N * 8


def test_without_personal_parameters_every_agent_has_the_model():
    report = tp.evaluate(tp.Agents(torch.tensor(2.0), 3), tp.Problem(lambda w, _: w**2))
    assert list(report.models) == [report.model] * 3
    with pytest.raises(IndexError, match="no agent 3"):
        report.models[3]


def test_evaluate_says_that_it_does_not_see_a_sampling_server():
    method = build(network=tp.Network.server(N, participation=0.5))
    report = tp.evaluate(method.agents, method.problem, (X, Y), network=method.network)
    assert "not the server's model" in report.notes[0]


def test_the_replay_of_a_divergence_sends_nothing():
    agents, rounds = tp.Agents(torch.tensor(1.0), N), []
    problem = tp.Problem(lambda w, _: w**2)
    method = tp.PenalizedDiffusion(agents, tp.Network(tp.topologies.ring(N)), problem, lr=100.0)
    with pytest.raises(tp.DivergenceError):
        tp.fit(method, steps=100, callback=rounds.append)
    assert method.bytes_sent == len(rounds) * 2 * N * 4

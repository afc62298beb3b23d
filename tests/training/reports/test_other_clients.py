"""Test data of clients that took no part in training, against direct counts."""

import math

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp
from tests.training.reports.test_held_out import accuracy, direct, loss, mean_logit, samples

SHARDS = [samples(30, seed) for seed in range(3)]
CLIENTS = [samples(count, 10 + count) for count in (0, 25, 40, 31, 12)]


def run(*constraints, clients=CLIENTS, personal=(), **options):
    torch.manual_seed(0)
    agents = tp.Agents(nn.Linear(3, 2), 3, personal=personal)
    problem = tp.Problem(loss, constraints, agent_weights=[3.0, 1.0, 2.0])
    method = tp.AdamDiffusion(agents, tp.Network.server(3), problem)
    options |= {"metrics": {"accuracy": accuracy}, "test_data": tp.AgentData(clients)}
    return tp.fit(method, tp.AgentData(SHARDS), steps=2, **options)


def recall(model, batch):
    return (model(batch[0]).argmax(1)[batch[1] == 1] == 1).double().mean().item()


def test_each_client_has_its_figures_under_a_name_that_is_no_agents(tmp_path):
    pooled = tp.constraints.recall(0.99, pooled=True, data=tp.AgentData(SHARDS), name="pool")
    each = tp.constraints.recall(0.99, name="agent 1")
    report = run(each, pooled, confidence=0.9, log_dir=tmp_path)
    test, model = report.test, report.model
    assert test.costs.tolist() == direct(loss, model, CLIENTS)
    assert test.metrics["accuracy"].tolist() == direct(accuracy, model, CLIENTS)
    assert test.cost == pytest.approx(float(test.costs.nansum()))  # without agent_weights
    lacks = [0] + [max(0.99 - recall(model, client), 0) for client in CLIENTS[1:]]
    assert test.violations["agent 1"].tolist() == pytest.approx(lacks)
    everyone = [torch.cat(column) for column in zip(*CLIENTS, strict=True)]
    assert test.verdicts[-1].estimate == pytest.approx(recall(model, everyone))

    names = [f"test client {k}" for k in range(5)]
    assert [verdict.holder for verdict in report.verdicts] == [*names, None]
    assert test.to_frame()["name"].tolist() == names and "test/cost" not in report.to_frame()
    text = " ".join(str(test).split())
    assert "'agent 1' at test clients 1, 2" in text and "no rows at test client 0" in text
    assert not any(words in text for words in ("at agent", "agent 2", "agent 3", "agent 4"))
    assert "shards (5) is not that of the agents (3)" in " ".join(str(report).split())


@pytest.mark.parametrize("count, as_loaders", [(1, True), (5, True), (5, False)])
def test_bounds_on_particular_agents_data_are_left_out_and_not_certified(count, as_loaders):
    clients = [DataLoader(TensorDataset(*own), 16) if as_loaders else own for own in CLIENTS]
    caps = torch.tensor([0.5, -9.0, 2.0])
    report = run(
        tp.constraints.recall(0.01, agents=[0], name="listed"),
        tp.Inequality(mean_logit, args=(caps + 99,), over_batches="mean", name="with args"),
        tp.Inequality(lambda model, _, cap: model.bias[0] - cap, args=(caps,), name="no data"),
        tp.constraints.norm_ball(9.0, agents=[2], name="ball"),
        clients=clients[-count:],
        confidence=0.9,
    )
    test = report.test
    assert report.certified is False and set(report.uncertifiable) == {"listed", "with args"}
    assert math.isnan(test.violations["listed"]) and not test.met["with args"]
    assert "not judged: 'listed' and 'with args'" in " ".join(test.notes)
    assert float(test.violations["no data"]) == pytest.approx(report.model.bias[0].item() + 9)
    assert [v[:4] for v in test.verdicts] == [
        ("no data", None, "", "fails"),
        ("ball", None, "", "holds"),
    ]
    assert test.holders["ball"].tolist() == [2] and len(test.to_frame()) == count


def test_a_client_that_was_trained_on_voids_the_certificate():
    cap = tp.constraints.recall(0.01)
    assert run(cap, clients=CLIENTS[1:3], confidence=0.9).certified
    report = run(cap, clients=[CLIENTS[1], SHARDS[2]], confidence=0.9)
    assert not report.certified and "30 of the 55 samples" in report.test.message


def test_other_clients_have_no_personal_parameters():
    with pytest.raises(ValueError, match="no model, since the agents have personal parameters"):
        run(personal=["bias"])

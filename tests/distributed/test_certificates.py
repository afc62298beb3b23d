"""Certificates under several processes."""

import pytest
import torch

import torchpenal as tp
from tests.distributed.launching import on_linux, results
from tests.training.certificates.populations import draw, logistic, mlp
from torchpenal.distributed.ranks import Ranks

pytestmark = on_linux
SIZES = [401, 307, 0, 353]


def mean_output(model, batch):
    return -1.2 - model(batch[0]).mean()


def run(personal):
    sent, gather = [], Ranks.gather
    Ranks.gather = lambda self, item, **options: sent.append(item) or gather(self, item, **options)
    try:
        network = tp.distributed.shard(tp.Network(tp.topologies.ring(4)), ranks=[1, 0, 0, 1])
        own = network.local_agents
        torch.manual_seed(0)
        shards = [[column.double() for column in draw(2 * size, 8)] for size in SIZES]
        data = tp.AgentData([tuple(shards[k]) for k in own], agents=own)
        train, held_out = data.split(0.5)
        bounds = [
            tp.constraints.recall(0.75, agents=[3, 0]),  # one process has no holder
            tp.constraints.demographic_parity(0.15, pooled=True, data=train),
            tp.Inequality(mean_output, over_batches="mean", agents=[1]),
            tp.constraints.norm_ball(4.0),
        ]
        agents = tp.Agents(mlp(8).double(), len(own), personal=personal)
        method = tp.AdamDiffusion(agents, network, tp.Problem(logistic, bounds))
        report = tp.fit(method, train, steps=30, validation_data=held_out)
    finally:
        Ranks.gather = gather
    weights = torch.cat([p.detach().flatten() for m in report.models for p in m.parameters()])
    return report.verdicts, report.notes, weights, max(map(largest_tensor, sent), default=0)


def largest_tensor(item):
    if isinstance(item, tuple | list | dict):
        return max(map(largest_tensor, item.values() if type(item) is dict else item), default=0)
    return item.numel() if isinstance(item, torch.Tensor) else 0


@pytest.mark.parametrize("personal", [[], ["2.bias"]])
def test_every_rank_has_the_certificate_of_one_process_and_no_sample_is_sent(personal):
    verdicts, notes, weights, _ = run(personal)
    assert {verdict.outcome for verdict in verdicts} == {"holds"} and "moved" in notes[-1]
    for found in results(2, run, personal):
        assert [v[:4] for v in found[0]] == [v[:4] for v in verdicts] and found[1] == notes
        torch.testing.assert_close(found[2], weights, atol=1e-3, rtol=0)
        assert 0 < found[3] < 100


def resumed_with_validation(folder):
    network = tp.distributed.shard(tp.Network.server(2))
    torch.manual_seed(0)
    model, shards, own = torch.nn.Linear(8, 1), [draw(200, 8), draw(200, 8)], network.local_agents
    train, held_out = tp.AgentData([shards[k] for k in own], agents=own).split(0.5)
    problem, rounds = tp.Problem(logistic, [tp.constraints.recall(0.05)]), []
    options = {"log_dir": folder, "resume": True, "callback": rounds.append}
    for steps in (2, 3):
        method = tp.AdamDiffusion(tp.Agents(model, len(own)), network, problem)
        report = tp.fit(method, train, steps=steps, validation_data=held_out, **options)
    return rounds, report.certified


def test_a_log_a_resume_and_a_certificate_need_no_pickles(tmp_path):
    assert results(2, resumed_with_validation, tmp_path) == [([0, 1, 2], True)] * 2

"""Reports on personal parameters under several processes."""

import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.distributed.launching import on_linux, results
from tests.training.test_personal import N, X, Y, squares, weights

pytestmark = on_linux


def run(conflict):
    network = tp.distributed.shard(tp.Network(tp.topologies.ring(N)), ranks=[1, 0, 1, 0])
    own = network.local_agents
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1, affine=False).eval()).double()
    agents = tp.Agents(model, len(own), personal=["0.bias"])
    next(agents.buffers()).copy_(0.1 * torch.tensor(own)[:, None])
    bounds = [tp.Inequality(lambda model, _: model[0].bias - 1, name="cap")]
    bounds += [tp.Inequality(lambda model, _: 2 - model[0].bias, agents=[2], name="low")] * conflict
    method = tp.ExactDiffusion(agents, network, tp.Problem(squares, bounds))
    report = tp.fit(method, (X[own], Y[own]), steps=150, test_data=(X[0], Y[0]))
    figures = [weights(report).detach(), report.costs, report.test.costs]
    return report.status, figures + [model[1].running_mean for model in report.models]


@pytest.mark.parametrize("conflict", [False, True])
def test_every_rank_has_the_models_of_one_process(conflict):
    status, expected = run(conflict)
    assert status == ("infeasible" if conflict else "converged")
    for found in results(2, run, conflict):
        assert found[0] == status
        torch.testing.assert_close(found[1], expected, atol=1e-5, rtol=1e-5)

"""What must survive a checkpoint when the ranks' loaders or buffers differ."""

import os
import signal
import time
import warnings

import pytest
import torch

import torchpenal as tp
from tests.backend.test_buffers import Centre, around, cost
from tests.distributed.launching import launch, on_linux, rank, results

pytestmark = on_linux


class IfLong(Centre):
    def forward(self, x):
        return super().forward(x) if len(x) > 6 else x


def method_on(network, model):
    agents = tp.Agents(model, len(network.local_agents))
    return tp.PenalizedDiffusion(agents, network, tp.Problem(cost), lr=0.05)


def start():
    torch.manual_seed(0)
    x = torch.randn(4, 8, 3)
    return tp.distributed.shard(tp.Network(tp.topologies.ring(4))), x, x.sum(-1)


def with_workers(folder, at=None):
    from torchdata.stateful_dataloader import StatefulDataLoader

    os.setsid()
    warnings.filterwarnings("ignore", "This DataLoader will create|'set_vital' is deprecated")
    network, x, y = start()
    mine = network.local_agents
    options = {3: {"num_workers": 1, "multiprocessing_context": "fork"}}
    samples = {k: torch.utils.data.TensorDataset(x[k], y[k]) for k in mine}
    loaders = [StatefulDataLoader(samples[k], 1, **options.get(k, {})) for k in mine]

    def callback(round):
        if round == at and rank() == 1:
            if not os.fork():  # a worker takes its parent's SIGTERM for a request to exit
                os.killpg(os.getppid(), signal.SIGTERM)
                os._exit(0)
            time.sleep(0.2)

    method = method_on(network, torch.nn.Linear(3, 1))
    saving = {"log_dir": folder, "resume": True, "callback": callback}
    tp.fit(method, tp.AgentData(loaders, agents=mine), steps=7, **saving)
    return method.agents.weight.tolist()


def test_sigterm_that_ends_one_ranks_workers_saves_the_same_round_at_all(tmp_path):
    pytest.importorskip("torchdata")
    outcomes = launch(2, with_workers, tmp_path / "cut", at=2)
    assert [outcome.code for outcome in outcomes] == [-signal.SIGTERM] * 2, outcomes
    assert len(list(tmp_path.glob("cut/checkpoints/*.pt"))) == 2
    assert results(2, with_workers, tmp_path / "cut") == results(2, with_workers, tmp_path / "all")


def resizing(steps, **saving):
    """Only agents 0 and 1 reach the layer, so the second of two ranks never resizes it."""
    network, x, y = start()
    mine = network.local_agents
    data = tp.AgentData([(x[k, : 8 - k], y[k, : 8 - k]) for k in mine], agents=mine)
    report = tp.fit(method_on(network, around(IfLong())), data, steps=steps, **saving)
    return report.model[1].mean.tolist()


def test_buffers_that_only_one_rank_has_resized_are_reported_and_resumed(tmp_path):
    assert results(2, resizing, 2, log_dir=tmp_path) == [pytest.approx(resizing(2), abs=1e-6)] * 2
    assert resizing(4, log_dir=tmp_path, resume=True) == pytest.approx(resizing(4), abs=1e-6)

import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.training.runs import bits, squared_error


def build(frozen_norm=False, mode=None):
    torch.manual_seed(0)
    norm = nn.BatchNorm1d(4).train(not frozen_norm)
    agents = tp.Agents(nn.Sequential(nn.Linear(3, 4), norm, nn.Dropout(0.2), nn.Linear(4, 1)), 3)
    if mode is not None:
        agents.train(mode)
    network, problem = tp.Network(tp.topologies.ring(3)), tp.Problem(squared_error)
    x = torch.randn(3, 8, 3)
    return tp.PenalizedDiffusion(agents, network, problem, lr=0.05), (x, x.sum(-1))


@pytest.mark.parametrize(
    ("frozen_norm", "first", "changes"),
    [
        (False, None, {2: False}),
        (False, False, {2: True}),
        (True, None, {}),
        (True, None, {1: False, 2: True}),
    ],
)
def test_a_resumed_run_has_the_modes_of_an_unbroken_one(frozen_norm, first, changes, tmp_path):
    def run(steps, **saving):
        method, data = build(frozen_norm, first)

        def callback(round):
            if round in changes:
                method.agents.train(changes[round])

        report = tp.fit(method, data, steps=steps, callback=callback, **saving)
        return bits(method, report), [module.training for module in method.agents[0].modules()]

    run(4, log_dir=tmp_path)
    run(6, log_dir=tmp_path, resume=True)
    assert run(8, log_dir=tmp_path, resume=True) == run(8)


@pytest.mark.parametrize(
    ("before", "now", "training"), [(False, None, False), (True, False, False), (False, True, True)]
)
def test_the_mode_that_was_set_last_holds(before, now, training, tmp_path):
    tp.fit(*build(mode=before), steps=2, log_dir=tmp_path)
    method, data = build(mode=now)
    tp.fit(method, data, steps=3, log_dir=tmp_path, resume=True)
    assert method.agents.training is training


def test_a_mode_set_between_two_fits_is_kept(tmp_path):
    method, data = build(mode=True)
    tp.fit(method, data, steps=2, log_dir=tmp_path, callback=lambda _: method.agents.eval())
    method.agents.train()
    tp.fit(method, data, steps=3, log_dir=tmp_path, resume=True)
    assert method.agents.training

"""With the fast paths switched off, public code does the same."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torchpenal as tp
from tests.support import ring
from torchpenal.backend import compat


def fit_and_resume(kind, folder):
    for steps in (6, 12):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1))
        x = torch.randn(4, 16, 3, dtype=torch.float64)
        problem = tp.Problem(
            lambda model, batch: F.mse_loss(model(batch[0]), batch[1]),
            [tp.Inequality(lambda model, batch: model[3].weight.square().sum() - 0.01)],
        )
        method = kind(tp.Agents(model.double(), 4), ring(4), problem, lr=0.05, eta=1.0)
        data = (x, x.sum(-1, keepdim=True))
        report = tp.fit(method, data, steps=steps, log_dir=folder, resume=steps > 6)
    assert method.round == 12 and [*folder.rglob("*.pt")]
    return method.agents.state_dict(), report.model.state_dict(), report.cost


@pytest.mark.parametrize("kind", [tp.ExactDiffusion, tp.PenalizedDiffusion])
def test_a_resumed_fit_gives_the_same_result(kind, tmp_path, monkeypatch):
    expected = fit_and_resume(kind, tmp_path / "private")
    monkeypatch.setattr(compat, "uses_fast_paths", False)
    assert_close(fit_and_resume(kind, tmp_path / "public"), expected, rtol=1e-10, atol=1e-12)


def test_hooks_are_noticed():
    layer = nn.Linear(1, 1)
    optimizer = torch.optim.SGD(layer.parameters())

    def answers():
        hooked = compat.has_gradient_hooks(layer.weight), compat.has_call_hooks(layer)
        return {*hooked, compat.has_step_listeners(optimizer)}

    assert answers() == {False}
    layer.weight.register_hook(print)
    layer.register_forward_hook(print)
    optimizer.register_step_post_hook(print)
    assert answers() == {True}

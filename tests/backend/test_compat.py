"""With the private names of torch and PyG switched off, the public fallbacks do the same."""

from collections import OrderedDict, namedtuple

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torchpenal as tp
from tests.backend import test_attributes as attributes
from tests.support import ring
from torchpenal.backend import compat
from torchpenal.backend.compat import switch
from torchpenal.backend.compiling import Compiler

Pair = namedtuple("Pair", "first second")


@pytest.fixture
def public(monkeypatch):
    monkeypatch.setattr(switch, "use_private", False)


@pytest.fixture(params=[True, False], ids=["private", "public"])
def either(request, monkeypatch):
    monkeypatch.setattr(switch, "use_private", request.param)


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
    monkeypatch.setattr(switch, "use_private", False)
    assert_close(fit_and_resume(kind, tmp_path / "public"), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("write", [attributes.sum_in_place, attributes.late_buffer])
def test_each_agent_still_has_its_own_attributes(write, public):
    with pytest.warns(UserWarning, match="keeps Writer"):
        attributes.assert_trains_like_copies(attributes.Writer(write))


def test_a_failure_to_compile_still_ends_in_eager_mode(public):
    def branching(x):
        return x + 1 if x.sum() > 0 else x

    with pytest.warns(UserWarning, match="runs eagerly"):
        assert Compiler()(branching, torch.ones(2)).tolist() == [2, 2]


def test_nests_are_taken_apart_and_rebuilt(either):
    nest = {"a": [1, (2.0, None)], "b": OrderedDict(c=Pair(3, "x"))}
    leaves, structure = compat.tree_flatten(nest)
    assert leaves == [1, 2.0, None, 3, "x"]
    assert compat.tree_unflatten(leaves, structure) == nest
    doubled = compat.tree_map_only(int, lambda n: 2 * n, nest)
    assert doubled == {"a": [2, (2.0, None)], "b": OrderedDict(c=Pair(6, "x"))}
    assert compat.tree_flatten(doubled)[1] == structure != compat.tree_flatten([nest])[1]


def test_the_gradient_mode_is_set(either):
    with torch.enable_grad():
        compat.set_grad_enabled(False)
        assert not torch.is_grad_enabled()


def test_a_missing_name_is_none_or_takes_the_safe_answer():
    assert switch.find("torch._no_such_module", "x") is switch.find("torch", "_no_such") is None
    assert compat.has_step_listeners(object()) and compat.has_message_hooks(object())
    assert not compat.has_gradient_hooks(object()) and not compat.has_call_hooks(object())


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

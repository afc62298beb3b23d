"""The user's Python runs in every round, so no value that it reads goes stale."""

import random
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.support import assert_close, ring

TARGET = 1.0


class Settings:
    shared = 1.0

    def __init__(self):
        self.own = 1.0

    @property
    def computed(self):
        return self.own


def in_a_closure():
    target = 1.0

    def change(new):
        nonlocal target
        target = new

    return lambda: target, change


def in_a_branch():
    flags = [False]
    return lambda: 5.0 if flags[0] else 1.0, lambda new: flags.__setitem__(0, True)


def in_a_default():
    def read(target=1.0):
        return target

    return read, lambda new: setattr(read, "__defaults__", (new,))


def in_a_class():
    kind = type("Kind", (Settings,), {"shared": 1.0})
    instance = kind()
    return lambda: instance.shared, partial(setattr, kind, "shared")


def in_a_module():
    module = ModuleType("configuration")
    module.target = 1.0
    return lambda: module.target, partial(setattr, module, "target")


def held(make, read, write):
    def case():
        holder = make()
        return partial(read, holder), partial(write, holder)

    return case


def set_own(holder, new):
    holder.own = new


def set_first(holder, new):
    holder[0] = new


PLACES = {
    "closure": in_a_closure,
    "global": lambda: (lambda: TARGET, partial(globals().__setitem__, "TARGET")),
    "branch": in_a_branch,
    "default": in_a_default,
    "class attribute": in_a_class,
    "module attribute": in_a_module,
    "dict": held(lambda: {0: 1.0}, lambda d: d.get(0), set_first),
    "attribute": held(Settings, lambda s: s.own, set_own),
    "property": held(Settings, lambda s: s.computed, set_own),
    "namespace": held(lambda: SimpleNamespace(own=1.0), lambda s: s.own, set_own),
    "tensor, in place": held(lambda: torch.ones(1), lambda t: t[0], set_first),
    "tensor, replaced": held(
        lambda: [torch.tensor(1.0)], lambda s: s[0], lambda s, new: set_first(s, torch.tensor(new))
    ),
    "tensor's length": held(
        lambda: [torch.ones(1)], lambda s: len(s[0]), lambda s, new: set_first(s, torch.ones(5))
    ),
    "tensor in a list": held(lambda: torch.ones(1), lambda t: torch.tensor([t[0]])[0], set_first),
    "class default, overridden": held(
        Settings, lambda s: s.shared, lambda s, new: setattr(s, "shared", new)
    ),
    "array": held(lambda: np.ones(1), lambda a: float(a[0]), set_first),
    "float of a tensor": held(lambda: torch.ones(1), lambda t: float(t[0]), set_first),
    "list of a tensor": held(lambda: torch.ones(1), lambda t: t.tolist()[0], set_first),
    "getattr": held(Settings, lambda s, name="own": getattr(s, name), set_own),
}


def following(read):
    """One step of this method lands on whatever `read` gives."""
    problem = tp.Problem(lambda w, _: (w - read()) ** 2)
    return tp.PenalizedDiffusion(tp.Agents(torch.tensor(0.0), 3), ring(3), problem, lr=0.5)


@pytest.mark.parametrize("name", PLACES)
def test_a_number_that_changes_acts_in_the_next_round(name, monkeypatch):
    monkeypatch.setitem(globals(), "TARGET", 1.0)
    read, change = PLACES[name]()
    method = following(read)
    for _ in range(10):
        method.step()
    change(5.0)
    method.step()
    assert_close(method.agents.weight, [[5.0]] * 3, atol=1e-6)


@pytest.mark.parametrize(
    "build", [partial(tp.PenalizedDiffusion, eta=1), tp.ExactDiffusion, tp.AdamDiffusion]
)
def test_each_method_calls_the_cost_and_the_constraint_in_every_round(build):
    calls = []
    cap = tp.Inequality(lambda w, _: calls.append("cap") or w - random.random())
    problem = tp.Problem(lambda w, _: calls.append("cost") or (w - 2) ** 2, [cap])
    method = build(tp.Agents(torch.tensor(0.0), 3), ring(3), problem, lr=0.1)
    for _ in range(40):
        calls.clear()
        method.step()
        assert set(calls) == {"cost", "cap"}


def test_the_training_mode_and_autocast_are_followed():
    template = nn.Sequential(nn.Linear(2, 1), nn.Dropout(1.0))
    problem = tp.Problem(lambda model, x: model(x).sum())
    method = tp.PenalizedDiffusion(tp.Agents(template, 3), ring(3), problem, lr=1e-9)
    x = torch.ones(3, 4, 2)
    assert not torch.stack([method.step(x) for _ in range(10)]).any()
    method.agents.eval()
    assert all(method.step(x).all() for _ in range(30))
    with torch.autocast("cpu", torch.bfloat16):
        assert method.step(x).dtype == torch.bfloat16

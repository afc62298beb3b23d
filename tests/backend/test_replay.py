"""A replayed round gives the eager round's bits, and never goes stale."""

import copy
import random
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchpenal as tp
from tests.support import assert_close, ring
from torchpenal.backend import compat

pytestmark = pytest.mark.skipif(not compat.can_record(), reason="this torch is not recorded")
TARGET = 1.0


def stay_eager(method):
    method.oracle.replayed = lambda fn, *arguments: fn(method.oracle, *arguments)
    return method


def classify(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1])


def assert_same_bits(build, data, rounds=12):
    runs = []
    for method in (stay_eager(build()), build()):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(1)
            costs = [method.step(data(round)) for round in range(rounds)]
        runs.append([*costs, *method.agents.state_dict().values()])
    assert method.oracle.replayer.replayed
    assert all(map(torch.equal, *runs))


MODELS = {
    "norm and dropout": lambda: nn.Sequential(
        nn.Flatten(),
        nn.Linear(12, 5),
        nn.BatchNorm1d(5),
        nn.Dropout(),
        nn.ReLU(True),
        nn.Linear(5, 2),
    ),
    "convolution": lambda: nn.Sequential(
        nn.Conv1d(3, 4, 2), nn.MaxPool1d(3), nn.Flatten(), nn.Linear(4, 2)
    ),
    "attention": lambda: nn.Sequential(
        nn.TransformerEncoderLayer(4, 2, 4, batch_first=True), nn.Flatten(), nn.Linear(12, 2)
    ),
}
METHODS = [
    partial(tp.PenalizedDiffusion, lr=0.1, eta=2, momentum=0.5),
    partial(tp.ExactDiffusion, lr=0.1, eta=2),
    tp.AdamDiffusion,
]


@pytest.mark.parametrize(("model", "kind"), list(zip(MODELS, METHODS, strict=True)))
def test_a_replay_gives_the_eager_rounds_bits(model, kind):
    torch.manual_seed(0)
    template, x = MODELS[model](), torch.randn(3, 20, 3, 4)
    data = tp.AgentData([(own, (own[:, 0, 0] > 0).long()) for own in x], batch_size=6)
    bounds = [tp.constraints.recall(0.9, agents=[2, 0]), tp.constraints.norm_ball(1.0)]
    problem = tp.Problem(classify, bounds, agent_weights=[1, 2, 3])
    assert_same_bits(lambda: kind(tp.Agents(template, 3), ring(3), problem), data.batch)


STEPS = [
    lambda h, x: h * 1,
    lambda h, x: h.clone().mul_(2) + h,
    lambda h, x: (h + x).relu() * (h + x),
    lambda h, x: h.flip(0) ** 2 - torch.ones(4),
    lambda h, x: h.view(2, 2).T.reshape(4) / 3,
    lambda h, x: torch.cat([h[2:], h[:2]]) * torch.tensor([1.0, 2.0, 3.0, 4.0]),
    lambda h, x: torch.zeros_like(h).add_(h).add_(x),
    lambda h, x: h + torch.rand(4) - torch.rand(4),
    lambda h, x: h.sum() * torch.full((4,), 0.3) + h.detach(),
    lambda h, x: h.tanh().expand(3, 4).mean(0),
]


@settings(max_examples=25)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=5).map(tuple))
def test_any_chain_of_views_copies_constants_and_writes_keeps_its_bits(steps):
    def cost(h, x):
        for step in steps:
            h = step(h, x)
        return h.sin().sum()

    x = torch.linspace(-1, 1, 120).view(10, 3, 4)
    agents = tp.Agents(torch.linspace(0, 1, 4), 3)

    def build():
        return tp.PenalizedDiffusion(copy.deepcopy(agents), ring(3), tp.Problem(cost), lr=0.01)

    assert_same_bits(build, x.__getitem__, rounds=10)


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


RECORDED = {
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
}
LEFT_EAGER = {
    "array": held(lambda: np.ones(1), lambda a: float(a[0]), set_first),
    "float of a tensor": held(lambda: torch.ones(1), lambda t: float(t[0]), set_first),
    "list of a tensor": held(lambda: torch.ones(1), lambda t: t.tolist()[0], set_first),
    "getattr": held(Settings, lambda s, name="own": getattr(s, name), set_own),
}


def following(read):
    """One step of this method lands on whatever `read` gives."""
    problem = tp.Problem(lambda w, _: (w - read()) ** 2)
    return tp.PenalizedDiffusion(tp.Agents(torch.tensor(0.0), 3), ring(3), problem, lr=0.5)


@pytest.mark.parametrize("name", RECORDED | LEFT_EAGER)
def test_a_number_that_changes_after_the_recording_acts_in_the_next_round(name, monkeypatch):
    monkeypatch.setitem(globals(), "TARGET", 1.0)
    read, change = (RECORDED | LEFT_EAGER)[name]()
    method = following(read)
    for _ in range(10):
        method.step()
    assert bool(method.oracle.replayer.replayed) == (name in RECORDED)
    change(5.0)
    method.step()
    assert_close(method.agents.weight, [[5.0]] * 3, atol=1e-6)


def test_side_effects_and_pythons_random_numbers_happen_in_every_round():
    log, latest = [], {}

    def logs():
        log.append(1)
        return 1.0

    def overwrites():
        latest["seen"] = True
        return 1.0

    methods = [following(read) for read in (logs, overwrites, lambda: random.random())]
    for _ in range(12):
        before, latest["seen"] = (len(log), methods[2].agents.weight.clone()), True
        for method in methods:
            method.step()
        assert len(log) > before[0] and not torch.equal(methods[2].agents.weight, before[1])
    assert [method.oracle.replayer.replayed for method in methods] == [0, 0, 0]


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

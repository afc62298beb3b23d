"""Runs that use everything a checkpoint must hold."""

import functools

import torch
from torch import nn
from torch.optim import lr_scheduler

import torchpenal as tp
from tests.support import read_log

AGENTS = 4


class Stream:
    """Batches from a generator of its own, whose state it can save."""

    def __init__(self):
        self.generator = torch.Generator().manual_seed(5)

    def __iter__(self):
        while True:
            x = torch.randn(AGENTS, 6, 3, generator=self.generator)
            yield x, x.sum(-1)

    def state_dict(self):
        return {"generator": self.generator.get_state()}

    def load_state_dict(self, state):
        self.generator.set_state(state["generator"])


def squared_error(model, batch):
    x, y = batch
    return (model(x).squeeze(-1) - y).square().mean()


def mean_output(model, batch, bound):
    return model(batch[0]).mean() - bound


def share_above_zero(model, batch, bound):
    return (model(batch[0]) > 0).float().mean() - bound


def soft_share_above_zero(model, batch, bound):
    return model(batch[0]).sigmoid().mean() - bound


def build(*features, seed=0, width=4, graph=None, **options):
    """A method, and the arguments of `fit`. `seed` sets only what a resume must overwrite."""
    torch.manual_seed(1)
    inputs = [torch.randn(size, 3) for size in (12, 12, 9, 9)]
    data = tp.AgentData(
        [(x, x.sum(-1)) for x in inputs], batch_size=6 if "minibatches" in features else None
    )
    torch.manual_seed(seed)
    layers = [nn.BatchNorm1d(width)] * ("batchnorm" in features)
    layers += [nn.Dropout(0.2)] * ("dropout" in features)
    agents = tp.Agents(
        nn.Sequential(nn.Linear(3, width), *layers, nn.Tanh(), nn.Linear(width, 1)), AGENTS
    )
    strict, bounds = "strict" in features, torch.tensor([0.3, 0.2, 0.4])
    constraint = tp.Inequality(
        soft_share_above_zero if strict else mean_output,
        strict=share_above_zero if strict else None,
        args=(bounds if strict else bounds.neg_(),),
        agents=[3, 0, 2],
        pooled="pooled" in features,
        name="cap",
    )
    faults = {"link_failure": 0.3, "agent_dropout": 0.1} if "faults" in features else {}
    network = tp.Network(graph or tp.topologies.ring(AGENTS), **faults)
    if "exact" in features:
        kind = tp.ExactDiffusion
    else:
        kind, options = tp.PenalizedDiffusion, {"lr": 0.03, "eta": 2} | options
    method = kind(agents, network, tp.Problem(squared_error, [constraint]), **options)

    def callback(round):
        if "args in place" in features and round % 10 == 0:
            bounds.sub_(0.01)
        if "new args" in features and round == 3:
            constraint.args = (bounds * 2,)
        if "new network" in features and round == 3:
            method.network = tp.Network(tp.topologies.complete(AGENTS), link_failure=0.2, seed=4)
        if "new lr" in features and round == 3:
            method.lr = 0.01

    schedulers = [make(method) for name, make in SCHEDULERS.items() if name in features]
    return method, {
        "data": Stream() if "stream" in features else data,
        "scheduler": schedulers[0] if schedulers else None,
        "callback": callback,
    }


def _warm_then_cosine(method):
    stages = [lr_scheduler.LinearLR(method), lr_scheduler.CosineAnnealingLR(method, 80)]
    return lr_scheduler.SequentialLR(method, stages, [20])


SCHEDULERS = {
    "milestones": functools.partial(lr_scheduler.MultiStepLR, milestones=[10, 55], gamma=0.5),
    "lambda": functools.partial(lr_scheduler.LambdaLR, lr_lambda=lambda i: 1 / (1 + i / 50)),
    "cycle": functools.partial(lr_scheduler.OneCycleLR, max_lr=0.03, total_steps=100),
    "plateau": functools.partial(lr_scheduler.ReduceLROnPlateau, patience=3, factor=0.8),
    "sequence": _warm_then_cosine,
}


def bits(method, report):
    """All that a run gives."""
    tensors = [*method.agents.state_dict().values(), *report.model.state_dict().values()]
    tensors = [tensor.numpy().tobytes().hex() for tensor in tensors if torch.is_tensor(tensor)]
    return [*tensors, report.cost, report.status, report.round]


def curve(folder):
    return [[event.step, event.value] for event in read_log(folder).Scalars("cost")]


def saved_rounds(folder):
    return [int(path.stem[6:]) for path in sorted(folder.glob("checkpoints/*.pt"))]

"""Runs whose trajectories and format-1 checkpoints are kept beside this file.

They use the public API alone. The files were written by commit ccf9f92; the checkpoint of
`two_ranks` by two processes.
"""

import tempfile
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

import torchpenal as tp

# Round 99 falls between the two samples of a noise test, and after three windows of extrapolation.
SAVED_AT, STEPS, EVERY = 99, 130, 10
PENALIZED = partial(tp.PenalizedDiffusion, lr=0.05, eta=2.0)

# The method, whether the model is deep, the constraint, the batch size and the links lost.
CASES = {
    "momentum": (partial(PENALIZED, momentum=0.6, order="cta"), False, "ball", 8, 0.2),
    "adam": (partial(PENALIZED, optimizer=torch.optim.Adam), True, "recall", 8, 0.0),
    "extrapolated": (tp.ExactDiffusion, False, "pooled plane", None, 0.0),
    "pooled": (tp.ExactDiffusion, False, "parity", 8, 0.2),
    "strict": (tp.ExactDiffusion, False, "recall", None, 0.0),
    "deep": (tp.ExactDiffusion, True, "recall", 8, 0.0),
    "given_lr": (partial(tp.ExactDiffusion, lr=0.2), False, "ball", None, 0.0),
    "given_eta": (partial(tp.ExactDiffusion, eta=1.0), False, "ball", 8, 0.0),
    "two_ranks": (tp.ExactDiffusion, False, "pooled plane", None, 0.0),
}


def logistic(model, batch):
    return F.binary_cross_entropy_with_logits(model(batch[0]).squeeze(-1), batch[1])


def plane(model, _, offset):
    return model.weight.sum() - offset


def draw_shards(rng):
    shards = []
    for size in (30, 24, 30, 40):
        x = torch.tensor(rng.normal(size=(size, 3)))
        y = x.sum(1) + torch.tensor(rng.normal(size=size)) > 1
        shards.append((x, y.double(), (x[:, 0] > 0).long()))
    return shards


def build(name):
    kind, deep, constraint, batch_size, link_failure = CASES[name]
    rng = np.random.default_rng(0)
    network = tp.Network(tp.topologies.ring(4), link_failure=link_failure)
    network = tp.distributed.shard(network, ranks=[0, 1, 1, 0])
    mine, shards = network.local_agents, draw_shards(rng)
    data = tp.AgentData([shards[k] for k in mine], batch_size, agents=mine)
    layers = [nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)]
    template = (nn.Sequential(*layers) if deep else nn.Linear(3, 1)).double()
    for parameter in template.parameters():
        parameter.data = torch.tensor(rng.normal(0, 0.4, parameter.shape))
    offsets = torch.tensor([0.0, 1.0, 2.0, 3.0], dtype=torch.float64)[mine]
    constraints = {
        "ball": lambda: tp.constraints.norm_ball(0.7, agents=[3, 1]),
        "recall": lambda: tp.constraints.recall(0.9),
        "parity": lambda: tp.constraints.demographic_parity(0.1, pooled=True, data=data),
        "pooled plane": lambda: tp.Inequality(plane, args=(offsets,), pooled=True),
    }
    problem = tp.Problem(logistic, [constraints[constraint]()])
    return kind(tp.Agents(template, len(mine)), network, problem), data


def run(build, log_dir, steps, stop=None):
    """The weights here, by round: at every tenth that this call ran, and at the end."""
    (method, data), path = build(), {}

    def watch(round):
        if round % EVERY == 0:
            path[round] = method.agents.weight.detach().clone()
        if round == stop:
            raise StopIteration

    tp.fit(method, data, steps=steps, log_dir=log_dir, resume=True, callback=watch)
    path[method.round] = method.agents.weight.detach().clone()
    return path


def freeze(build, folder, saved_at, steps):
    """Write a checkpoint of a run that was stopped, and the trajectory of a whole one."""
    run(build, folder, steps, stop=saved_at)
    for litter in folder.iterdir():
        if litter.is_file():
            litter.unlink()
    with tempfile.TemporaryDirectory() as scratch:
        torch.save(run(build, scratch, steps), folder / "trajectory.pt")

"""Federated runs whose trajectories and format-2 checkpoints are kept beside this file.

They use the public API alone. The files were written by commit 713931b, with
`python -m tests.frozen.federated FOLDER`.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchpenal as tp
from tests.frozen.cases import draw_shards, freeze, logistic

SAVED_AT, STEPS = 31, 50  # round 31 falls between two local steps
QUANTIZE, TOP_K = tp.compression.Quantize(bits=4), tp.compression.TopK(0.5)
ADAM, EXACT = partial(tp.AdamDiffusion, local_steps=2), partial(tp.ExactDiffusion, local_steps=2)
PENALIZED = partial(tp.PenalizedDiffusion, lr=0.05, eta=2.0, momentum=0.5, local_steps=2)
FEDPROX = partial(tp.baselines.FedAvg, lr=0.1, local_steps=3, proximal=0.2)
LOSSY_HALF = {"participation": 0.5, "link_failure": 0.2}

# The method, whether there is a server, the network's options, the constraints, what is personal.
CASES = {
    "adam": (tp.AdamDiffusion, False, {"link_failure": 0.2}, ["recall", "parity"], []),
    "adam_compressed": (partial(ADAM, compress=QUANTIZE), False, {}, ["ball"], ["2.bias"]),
    "adam_server": (ADAM, True, {}, ["ball", "parity"], []),
    "adam_sampled": (partial(ADAM, compress=QUANTIZE), True, LOSSY_HALF, [], ["2.bias"]),
    "exact_server": (partial(EXACT, compress=TOP_K), True, LOSSY_HALF, ["ball", "parity"], []),
    "exact_sampled": (EXACT, False, {"participation": 0.75}, ["ball"], ["2.bias"]),
    "penalized_server": (partial(PENALIZED, compress=TOP_K), True, LOSSY_HALF, ["ball"], []),
    "fedprox": (FEDPROX, True, LOSSY_HALF, [], ["2.bias"]),
}


def build(name):
    kind, has_server, options, names, personal = CASES[name]
    rng = np.random.default_rng(0)
    data = tp.AgentData(draw_shards(rng), 8)
    template = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()
    for parameter in template.parameters():
        parameter.data = torch.tensor(rng.normal(0, 0.4, parameter.shape))
    constraints = {
        "ball": tp.constraints.norm_ball(1.2, agents=[3, 1]),
        "recall": tp.constraints.recall(0.9),
        "parity": tp.constraints.demographic_parity(0.1, pooled=True, data=data),
    }
    weights = torch.tensor([1.0, 0.5, 1.0, 1.5])
    problem = tp.Problem(logistic, [constraints[own] for own in names], agent_weights=weights)
    ring = partial(tp.Network, tp.topologies.ring(4))
    network = (partial(tp.Network.server, 4) if has_server else ring)(**options)
    return kind(tp.Agents(template, 4, personal=personal), network, problem), data


if __name__ == "__main__":
    for name in CASES:
        freeze(partial(build, name), Path(sys.argv[1]) / name, SAVED_AT, STEPS)

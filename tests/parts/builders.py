"""Parts on a small problem, without a method's round around them."""

import torch

import torchpenal as tp
from tests.support import ring
from torchpenal.parts.duals import start_duals
from torchpenal.parts.exchange import Gossip
from torchpenal.parts.multipliers import Multipliers
from torchpenal.tuning.probes import Probe


def started(cost, constraints, w, batch=None):
    """An oracle and multipliers at the weights `w`, `[N, M]`."""
    network = ring(len(w))
    oracle = tp.Method(tp.Agents(w[0], len(w)), network, tp.Problem(cost), lr=1).oracle
    oracle = type(oracle)(
        tp.Problem(cost, constraints), oracle.runner, oracle.numbers, len(w), False
    )
    oracle.prepare(w, [], [], batch)
    duals = [Multipliers(local, len(w)) for local in oracle.constraints]
    start_duals(duals, oracle, network.world, w, batch)
    return oracle, duals


def probe_of(cost, constraints, w):
    oracle, duals = started(cost, constraints, w)
    return Probe(oracle, duals, ring(len(w)).world, w, None, length=1.0), duals


def gossip_on(network, local_steps=1):
    """An exchange in its first round."""
    exchange = Gossip(tp.Agents(torch.zeros(1), network.num_agents), network, local_steps, None)
    exchange.begin(0)
    return exchange


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)

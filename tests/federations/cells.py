"""One small constrained problem, run with any set of a federation's features."""

import functools

import cvxpy as cp
import networkx as nx
import numpy as np
import torch
from torch import nn

import torchpenal as tp

AGENTS, HOLDER = 6, 4
METHODS = {
    "ExactDiffusion": tp.ExactDiffusion,
    "AdamDiffusion": tp.AdamDiffusion,
    "PenalizedDiffusion": functools.partial(tp.PenalizedDiffusion, lr=0.01, eta=3.0),
}
NETWORK_OPTIONS = {
    "participation": {"participation": 0.5},
    "link faults": {"link_failure": 0.2, "agent_dropout": 0.1},
}
METHOD_OPTIONS = {
    "local steps": {"local_steps": 3},
    "Quantize": {"compress": tp.compression.Quantize(bits=4)},
    "TopK": {"compress": tp.compression.TopK(0.5)},
}


@functools.cache
def arrays(count, inputs=3, seed=0):
    """Unlike agents' inputs and targets, and each agent's normal in the pooled constraint."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 4 * inputs, inputs))
    slopes, intercepts = rng.normal(1, 1, (count, inputs, 1)), rng.normal(1, 1, (count, 1))
    return x, (x @ slopes)[..., 0] + intercepts, rng.uniform(0, 1, (count, inputs))


@functools.cache
def optimum(personal=False, *sizes):
    """CVXPY's weights, a row for each agent."""
    x, y, normals = arrays(*sizes or [AGENTS])
    w, b = cp.Variable(x.shape[2]), cp.Variable(len(x))
    cost = sum(cp.sum_squares(x[k] @ w + b[k] - y[k]) for k in range(len(x))) / x.shape[1]
    bounds = [w[0] + b[HOLDER] <= -2, normals.mean(0) @ w <= -0.5]
    cp.Problem(cp.Minimize(cost), bounds + ([] if personal else [b == b[0]])).solve(cp.CLARABEL)
    assert all(bound.dual_value > 0.1 for bound in bounds)
    return torch.tensor(np.column_stack([np.tile(w.value, (len(x), 1)), b.value]))


def cost(model, batch):
    return (model(batch[0])[:, 0] - batch[1]).square().mean()


def own_bound(model, _):
    return model.weight[0, 0] + model.bias[0] + 2


def pooled_bound(model, _, normal):
    return normal @ model.weight[0] + 0.5


def network_with(features, count=AGENTS, graph=None, **options):
    for feature in features:
        options = NETWORK_OPTIONS.get(feature, {}) | options
    if "server" in features:
        return tp.Network.server(count, **options)
    if "one peer" in features:
        return tp.Network(tp.topologies.one_peer_exponential(count), **options)
    if "directed" in features:
        one_way = nx.DiGraph([*nx.cycle_graph(count, nx.DiGraph).edges, (0, 2), (0, 3)])
        return tp.Network(graph or one_way, directed=True, **options)
    return tp.Network(graph or tp.topologies.grid(count), **options)


def build(name, features, network=None, sizes=(), to=torch.float64, **options):
    """The method and its batch, for this process's agents."""
    network = network or tp.distributed.shard(network_with(features))
    mine = network.local_agents
    x, y, normals = (torch.tensor(a[mine]).to(to) for a in arrays(network.num_agents, *sizes))
    model = nn.Linear(x.shape[2], 1)
    nn.utils.vector_to_parameters(torch.full((x.shape[2] + 1,), 0.1), model.parameters())
    personal = {"personal": ["bias"]} if "personal" in features else {}
    constraints = [tp.Inequality(own_bound, agents=[HOLDER], name="own")]
    if name != "PenalizedDiffusion":
        constraints.append(tp.Inequality(pooled_bound, args=(normals,), pooled=True, name="pooled"))
    for feature in features:
        options = METHOD_OPTIONS.get(feature, {}) | options
    agents = tp.Agents(model.to(to), len(mine), **personal)
    return METHODS[name](agents, network, tp.Problem(cost, constraints), **options), (x, y)


def run(method, batch, steps):
    for _ in range(steps):
        costs = method.step(batch)
    return costs


def distance(method, best):
    """Of the worst agent; those whom a server has not drawn lately hold an older model."""
    w = method.exchange.as_downloaded(method.agents.weight.detach())
    return (w - best).abs().max().item()

"""Small runs, written once for any number of processes."""

import networkx as nx
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torchpenal as tp

AGENTS = 7  # divides by neither 2 nor 3
OWNERS = {1: [0] * 7, 2: [1, 0, 0, 1, 0, 1, 0], 3: [2, 0, 1, 2, 0, 1, 0]}  # 0 and 3 stay together


def normal(seed, *shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def cost(model, batch):
    x, y = batch
    return F.binary_cross_entropy_with_logits(model(x).squeeze(-1), y)


def flat(model):
    return next(model.parameters())[0]


def below(model, batch, direction):
    return direction @ flat(model) - 0.2


def each_below(model, batch, caps):
    return flat(model) - caps


def whole_network(features):
    if "one-way" in features:
        stay = torch.eye(AGENTS, dtype=torch.float64)
        return tp.Network.from_matrix(0.5 * stay + 0.3 * stay.roll(1, 0) + 0.2 * stay.roll(3, 0))
    faults = {"link_failure": 0.3, "agent_dropout": 0.1} if "faults" in features else {}
    return tp.Network(nx.connected_watts_strogatz_graph(AGENTS, 4, 0.4, seed=0), **faults)


def shard_of(agent, features):
    size = 24
    if "uneven" in features:
        size = [400, 12, 0, 400, 12, 12, 0][agent]
    x = normal(agent, size, 3)
    return x, (x.sum(1) + 2 * normal(100 + agent, size) > 0).double()


def constraints_of(features, mine, data):
    def rows(table, holders):
        return table[[agent for agent in holders if agent in mine]]

    directions, caps = normal(50, AGENTS, 3), 0.1 * normal(51, AGENTS, 3).abs()
    holders = [3, 0] if "one rank" in features else [5, 0, 6, 2] if "unsorted" in features else None
    options = {"agents": holders, "pooled": "pooled" in features}
    listed = holders or range(AGENTS)
    if "rate" in features:
        return [tp.constraints.recall(0.9, data=data if options["pooled"] else None, **options)]
    if "conflict" in features:
        return [
            tp.Inequality(each_below, args=(rows(caps, listed),), **options),
            tp.Equality(lambda model, _: flat(model)[0] - 2, agents=[4], name="fixed"),
        ]
    return [
        tp.Inequality(below, args=(rows(directions, listed),), **options),
        tp.Inequality(each_below, args=(rows(caps, listed),), **options),
    ]


class Stream:
    """Its state is a position, which suits any agents, unless it also names `its_agents`."""

    def __init__(self, mine, its_agents):
        self.mine, self.state = mine, {"position": 0, "agents": mine if its_agents else None}

    def __iter__(self):
        return self

    def __next__(self):
        self.state = self.state | {"position": self.state["position"] + 1}
        x = normal(self.state["position"], AGENTS, 8, 3)[self.mine]
        return x, (x.sum(-1) > 0).double()

    def state_dict(self):
        return self.state

    def load_state_dict(self, state):
        self.state = state


def build(features, owners=None, timeout=50):
    network = tp.distributed.shard(whole_network(features), ranks=owners, timeout=timeout)
    mine = network.local_agents
    batch_size = 6 if "minibatches" in features else None
    data = tp.AgentData([shard_of(k, features) for k in mine], batch_size, agents=mine)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        hidden = [nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Tanh()] if "deep" in features else []
        model = nn.Sequential(*hidden, nn.Linear(3, 1)).double()
    weights = data.sizes / 100 if "uneven" in features else None
    problem = tp.Problem(cost, constraints_of(features, mine, data), agent_weights=weights)
    agents, compile = tp.Agents(model, len(mine)), "compiled" in features
    if "penalized" in features:
        options = {"optimizer": torch.optim.Adam} if "adam" in features else {}
        method = tp.PenalizedDiffusion(
            agents, network, problem, lr=0.05, eta=3, compile=compile, **options
        )
    elif "tracked" in features:
        method = tp.AdamDiffusion(agents, network, problem, compile=compile)
    else:
        method = tp.ExactDiffusion(agents, network, problem, compile=compile)
    if {"stream", "own stream"} & set(features):
        return method, Stream(mine, "own stream" in features)
    return method, data


def summary(method, report):
    """All that a run gives, as plain values."""
    return {
        "agents": method.network.local_agents,
        "weight": method.agents.weight.detach(),
        "numbers": {
            "model": dict(report.model.state_dict()),
            "figures": torch.tensor([report.cost, report.max_violation, report.disagreement]),
            "violations": report.violations,
            "holders": report.holders,
        },
        "words": (report.status, report.message, report.notes, report.met, report.round),
    }


def train(features, owners=None, steps=60, timeout=50, before_round=None, **options):
    method, data = build(features, owners, timeout)

    def callback(round):
        if "moving" in features and round == 3:
            method.problem.constraints[1].args[0].sub_(0.05)
            new = tp.Network(tp.topologies.ring(AGENTS), link_failure=0.2)
            method.network = tp.distributed.shard(new, ranks=owners)
        if before_round:
            before_round(round)

    return summary(method, tp.fit(method, data, steps=steps, callback=callback, **options))


def assert_same_run(parts, alone, tolerance=1e-8):
    """The ranks' summaries agree with each other exactly, and with one process up to rounding."""
    assert sorted(agent for part in parts for agent in part["agents"]) == alone["agents"]
    for part in parts:
        assert_close(part["weight"], alone["weight"][part["agents"]], rtol=0, atol=tolerance)
        assert_close(part["numbers"], alone["numbers"], rtol=1e-6, atol=tolerance)
        assert_close(part["numbers"], parts[0]["numbers"], rtol=0, atol=0)
        assert part["words"] == alone["words"]

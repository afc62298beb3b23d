"""Populations whose rates are known in closed form, and small runs on them."""

import torch
import torch.nn.functional as F
from scipy.stats import norm
from torch import nn

import torchpenal as tp

DISTANCE = 2.0  # between the classes along the first feature, and the groups along the second
POSITIVES = (0.25, 0.45)  # by group


def draw(count, features=2):
    """Samples `(x, y, group)`, whose features are normal around a centre for each pairing."""
    group = (torch.rand(count) < 0.4).long()
    y = (torch.rand(count) < torch.tensor(POSITIVES)[group]).float()
    centres = F.pad(DISTANCE * torch.stack([y, group], 1), (0, features - 2))
    return centres + torch.randn(count, features), y, group


def flagged(model, y, group):
    """The true share of a class and group that a linear model flags."""
    weight, bias = model.weight.detach()[0], model.bias.item()
    return norm.cdf((DISTANCE * (y * weight[0] + group * weight[1]) + bias) / weight.norm())


def true_rate(model, y):
    """A linear model's recall for `y = 1`, and its false-positive rate for 0."""
    shares = [(p if y else 1 - p) * size for p, size in zip(POSITIVES, (0.6, 0.4), strict=True)]
    return sum(share * flagged(model, y, g) for g, share in enumerate(shares)) / sum(shares)


def true_gap(model):
    first, second = (
        p * flagged(model, 1, g) + (1 - p) * flagged(model, 0, g) for g, p in enumerate(POSITIVES)
    )
    return first - second


def linear(weight=(2.0, 0.4), bias=-3.1):
    """By default, about the unconstrained optimum. Its recall is 0.74, and its gap -0.2."""
    model = nn.Linear(len(weight), 1)
    model.weight.data[0], model.bias.data[0] = torch.tensor(weight), bias
    return model


def mlp(features=2, outputs=1, bias=True):
    return nn.Sequential(nn.Linear(features, 16), nn.ReLU(), nn.Linear(16, outputs, bias))


def logistic(model, batch):
    return F.binary_cross_entropy_with_logits(model(batch[0]).squeeze(-1), batch[1])


def shards(count, agents=2, features=2):
    return tp.AgentData([draw(count, features) for _ in range(agents)])


def method_for(model, constraints, agents=2, cost=logistic, network=None, **options):
    network = network or tp.Network(tp.topologies.complete(agents))
    return tp.AdamDiffusion(
        tp.Agents(model, agents, **options), network, tp.Problem(cost, constraints)
    )


def deliver(model, constraints, train, held_out, steps=0, cost=logistic, **options):
    """Without steps, the model is taken as it is."""
    method = method_for(model, constraints, train.num_agents, cost)
    return tp.fit(method, train, steps=steps, validation_data=held_out, **options)


def same_weights(first, second):
    pairs = zip(first.parameters(), second.parameters(), strict=True)
    return all(torch.equal(a, b) for a, b in pairs)

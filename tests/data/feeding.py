"""Small problems and loaders that the tests of loaders share."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp


def shards(sizes=(10, 13, 4)):
    generator = torch.Generator().manual_seed(0)
    inputs = [torch.randn(size, 4, generator=generator) for size in sizes]
    return [(x, (x[:, 0] + x[:, 1] ** 2 > 0.7).long()) for x in inputs]


def loaders(sizes=(10, 13, 4), batch_size=4, kind=DataLoader, **options):
    return [kind(TensorDataset(*shard), batch_size, **options) for shard in shards(sizes)]


def classify(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1])


def linear():
    torch.manual_seed(0)
    return nn.Linear(4, 2)


def diffusion(cost=classify, model=None, count=3, **options):
    agents = tp.Agents(linear() if model is None else model, count)
    network = tp.Network(tp.topologies.path(count))
    return tp.PenalizedDiffusion(agents, network, tp.Problem(cost), lr=0.1, **options)


class Bookmarked:
    """A loader that shuffles in place, and keeps one position for all its iterators."""

    def __init__(self, dataset, batch_size):
        self.dataset, self.batch_size = dataset, batch_size
        self.order, self.position = torch.arange(len(dataset)), 0

    def __iter__(self):
        if not self.position:
            self.order.copy_(self.order.roll(3))
        while self.position < len(self.order):
            self.position += self.batch_size
            yield list(self.dataset[self.order[self.position - self.batch_size : self.position]])
        self.position = 0

    def state_dict(self):
        return {"order": self.order, "position": self.position}

    def load_state_dict(self, state):
        vars(self).update(state)

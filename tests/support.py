"""Builders that several test files share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray

import torchpenal as tp


def assert_close(found, expected, atol=1e-10):
    if isinstance(found, torch.Tensor):
        found = found.detach().numpy()
    np.testing.assert_allclose(found, np.asarray(expected), rtol=0, atol=atol, equal_nan=False)


def ring(num_agents):
    return tp.Network(tp.topologies.ring(num_agents))


def metropolis(graph):
    """The Metropolis matrix of a simple networkx graph, entry by entry."""
    matrix = np.zeros((len(graph), len(graph)))
    for a, b in graph.edges:
        matrix[a, b] = matrix[b, a] = 1 / (1 + max(graph.degree[a], graph.degree[b]))
    return matrix + np.diag(1 - matrix.sum(0))


def directed_ring(num_agents, own=0.5):
    """Doubly stochastic but not symmetric: each agent listens to the next one only."""
    return own * np.eye(num_agents) + (1 - own) * np.roll(np.eye(num_agents), 1, axis=0)


def squared_error(w, batch):
    x, y = batch
    return ((x @ w - y) ** 2).mean()


def half_plane(w, _, normal, offset):
    return normal @ w - offset


@dataclass
class Regression:
    """Least squares with linear constraints, as NumPy arrays."""

    shards: list
    holders: list
    normals: np.ndarray
    offsets: np.ndarray
    equality_holders: list
    equality_normals: np.ndarray
    equality_offsets: np.ndarray

    def data(self, **options):
        return tp.AgentData([tuple(map(torch.tensor, shard)) for shard in self.shards], **options)

    def agents(self):
        return tp.Agents(torch.zeros(3, dtype=torch.float64), len(self.shards))

    def problem(self, agent_weights=None, penalty=None, strict=None):
        below = tp.Inequality(
            half_plane,
            args=(torch.tensor(self.normals), torch.tensor(self.offsets)),
            agents=self.holders,
            penalty=penalty,
            strict=strict,
            name="below",
        )
        on = tp.Equality(
            half_plane,
            args=(torch.tensor(self.equality_normals), torch.tensor(self.equality_offsets)),
            agents=self.equality_holders,
            penalty=penalty,
            name="on",
        )
        return tp.Problem(squared_error, [on, below], agent_weights=agent_weights)


def regression(sizes=(6, 6, 6, 6), holders=None, equality_holders=(1,), seed=0):
    """`w = 0` meets every inequality, and the data pulls far from there."""
    rng = np.random.default_rng(seed)
    inputs = [rng.normal(size=(size, 3)) for size in sizes]
    shards = [(x, x @ rng.normal(2, 1, size=3)) for x in inputs]
    holders = list(range(len(sizes)) if holders is None else holders)
    return Regression(
        shards,
        holders,
        rng.uniform(-0.3, 1, size=(len(holders), 2, 3)),
        rng.uniform(0.1, 0.5, size=(len(holders), 2)),
        list(equality_holders),
        rng.uniform(-1, 1, size=(len(equality_holders), 1, 3)),
        rng.uniform(-0.1, 0.1, size=(len(equality_holders), 1)),
    )


def capped(cap=1.0, num_agents=4, holders=None, dtype=torch.float64, **options):
    """Every agent minimises `(w - 2)²` with `w <= cap`.

    Where all hold a cap below 2, the limit is `(2 + eta cap) / (1 + eta)`.
    """
    problem = tp.Problem(
        lambda w, _: (w - 2) ** 2,
        [tp.Inequality(lambda w, _: w - cap, agents=holders, name="cap")],
    )
    agents = tp.Agents(torch.zeros((), dtype=dtype), num_agents)
    options = {"lr": 0.04, "eta": 9, "split": "none"} | options
    return tp.PenalizedDiffusion(agents, ring(num_agents), problem, **options)


def tracking(num_agents=4, lr=0.1, dtype=torch.float64):
    """Every agent minimises its mean squared distance from the numbers in its batch."""
    problem = tp.Problem(lambda w, targets: ((w - targets) ** 2).mean())
    agents = tp.Agents(torch.zeros((), dtype=dtype), num_agents)
    return tp.PenalizedDiffusion(agents, ring(num_agents), problem, lr=lr)


class Logged(NamedTuple):
    step: int
    value: float | np.ndarray


class ServedLog(EventAccumulator):
    """The reader that TensorBoard's server uses. The older one purges where this one does not."""

    def Scalars(self, tag):
        return [Logged(e.step, make_ndarray(e.tensor_proto).item()) for e in self.Tensors(tag)]

    def Histograms(self, tag):
        """Each has a row for every bin: its left edge, its right edge and its count."""
        return [Logged(e.step, make_ndarray(e.tensor_proto)) for e in self.Tensors(tag)]


def read_log(folder):
    return ServedLog(str(folder), {"tensors": 0}).Reload()

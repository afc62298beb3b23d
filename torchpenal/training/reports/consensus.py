"""The agents' average over the whole network, and how far they are from it."""

import torch
from torch import Tensor

from torchpenal.agents import Agents, frozen_and_buffers
from torchpenal.backend.batches import Batch, empty_agents
from torchpenal.network.world import World
from torchpenal.training.reports.results import Point


def mean_row(agents: Agents, world: World, num_agents: int, server: Tensor | None = None) -> Tensor:
    """The mean of all agents' weights, `[M]`; or a server's copy of those that are shared."""
    w, shared = agents.weight.detach(), agents.shared_columns
    if server is not None and shared is None:
        return server.to(w, copy=True)
    mean = w.mean(0) if world.size == 1 else world.sum(w.sum(0)) / num_agents
    if server is None or shared is None:
        return mean
    return mean.index_copy_(0, shared.to(w.device), server.to(w))


def average(
    agents: Agents, world: World, num_agents: int, batch: Batch, server: Tensor | None = None
) -> Point:
    """The agents' mean model. The buffers of agents without rows never moved, and are left out."""
    frozen, buffers = frozen_and_buffers(agents)
    merged = []
    if buffers:
        present = torch.ones(len(agents), dtype=torch.bool, device="cpu")
        present[empty_agents(batch)] = False
        count = int(world.sum(present.sum()))
        for buffer in buffers:
            if buffer.is_floating_point():
                merged.append(world.sum(buffer[present].sum(0)) / count)
            else:
                merged.append(world.max(buffer.amax(0).long()).to(buffer.dtype))
    return Point(mean_row(agents, world, num_agents, server), frozen, merged)


def distances(agents: Agents, center: Tensor) -> Tensor:
    """Each agent's distance from `center`."""
    return torch.linalg.vector_norm(agents.weight.detach() - center, dim=1)


def disagreement(agents: Agents, world: World, center: Tensor) -> float:
    """The largest distance of any agent from `center`."""
    return float(world.max(distances(agents, center).max()))

"""The agents' average over the whole network, and how far they are from it."""

import torch
from torch import Tensor

from torchpenal.agents import Agents, frozen_and_buffers
from torchpenal.backend.batches import Batch, empty_agents
from torchpenal.network.world import World
from torchpenal.training.reports.personal import PersonalLayout, of_all_agents
from torchpenal.training.reports.results import Point


class Consensus:
    """What the agents agree on: their mean, or a server's copy. Personal weights stay apart."""

    def __init__(self, agents: Agents, world: World, numbers: Tensor, num_agents: int) -> None:
        self._agents, self._world, self._numbers, self._count = agents, world, numbers, num_agents
        shared = agents.shared_columns
        self._layout = None if shared is None else PersonalLayout(shared, agents.weight, num_agents)

    def row(self, server: Tensor | None = None) -> Tensor:
        """The weights, as `Point.row` holds them."""
        world, w = self._world, self._agents.weight.detach()
        if server is not None:
            shared = server.to(w, copy=True)
        else:
            sent = _shared_weights(self._agents)
            shared = sent.mean(0) if world.size == 1 else world.sum(sent.sum(0)) / self._count
        if self._layout is None:
            return shared
        return self._layout.vector(shared, w, self._numbers, world)

    def point(self, batch: Batch, server: Tensor | None = None) -> Point:
        """The model; or, with personal parameters, every agent's, with its own buffers."""
        frozen, buffers = frozen_and_buffers(self._agents)
        if buffers and self._world.size > 1:  # some processes may have resized theirs
            others = [
                [buffer.new_empty(0, *shape) for buffer, shape in zip(buffers, shapes, strict=True)]
                for shapes in self._world.gather([buffer.shape[1:] for buffer in buffers])
            ]
            buffers = self._agents.template.first_buffers.alike([buffers, *others])[0]
        if self._layout is not None:
            buffers = [of_all_agents(b, self._numbers, self._count, self._world) for b in buffers]
        elif buffers:
            buffers = self._merged(buffers, batch)
        return Point(self.row(server), frozen, buffers, self._layout)

    def _merged(self, buffers: list[Tensor], batch: Batch) -> list[Tensor]:
        """The mean buffers. Those of agents without rows, or that have not run, are left out."""
        world, present = self._world, torch.ones(len(self._agents), dtype=torch.bool, device="cpu")
        present[empty_agents(batch)] = False
        first = self._agents.template.first_buffers
        counted = torch.stack(first.counted(buffers)) & present
        counted[world.sum(counted.sum(1)) == 0] = present
        counts = world.sum(counted.sum(1)).tolist()
        return [
            world.sum(buffer[rows].sum(0)) / count
            if buffer.is_floating_point()
            else world.max(buffer.amax(0).long()).to(buffer.dtype)
            for buffer, rows, count in zip(buffers, counted, counts, strict=True)
        ]


def _shared_weights(agents: Agents) -> Tensor:
    w, shared = agents.weight.detach(), agents.shared_columns
    return w if shared is None else w.index_select(1, shared.to(w.device))


def distances(agents: Agents, center: Tensor) -> Tensor:
    """The distance of each agent's shared weights from those in `center`, a `Point.row`."""
    shared = _shared_weights(agents)
    return torch.linalg.vector_norm(shared - center[: shared.shape[1]], dim=1)


def disagreement(agents: Agents, world: World, center: Tensor) -> float:
    """The largest distance of any agent from `center`."""
    return float(world.max(distances(agents, center).max()))

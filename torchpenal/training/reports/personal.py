"""All agents' models as one vector, when each has personal parameters."""

import math

import torch
from torch import Tensor

from torchpenal.network.world import World


def of_all_agents(rows: Tensor, numbers: Tensor, num_agents: int, world: World) -> Tensor:
    """A copy of every process's rows, `[N, ...]`, in the order of the agents' numbers."""
    summable = rows if rows.is_floating_point() else rows.long()
    everyone = summable.new_zeros(num_agents, *rows.shape[1:])
    return world.sum(everyone.index_copy_(0, numbers.to(rows.device), summable)).to(rows.dtype)


class PersonalLayout:
    """A vector that holds the shared weights once, and then every agent's personal ones.

    The models are linear in it, so it can be averaged, tracked and searched as one model's weights
    are. It is the same in every process.
    """

    def __init__(self, shared: Tensor, w: Tensor, num_agents: int) -> None:
        self.num_agents, self._shared = num_agents, shared.to(w.device)
        is_personal = torch.ones(w.shape[1], dtype=torch.bool, device="cpu")
        self._personal = is_personal.index_fill_(0, shared.cpu(), False).nonzero()[:, 0]
        self._personal = self._personal.to(w.device)
        # About 1 / sqrt(N), so that lengths are those of a typical agent's model. As a power of
        # two, it changes no digit.
        self._scale = 0.5 ** round(math.log2(num_agents) / 2)

    def vector(self, shared: Tensor, own: Tensor, numbers: Tensor, world: World) -> Tensor:
        """The vector of these shared weights, and the personal ones of the agents here."""
        own = of_all_agents(own, numbers, self.num_agents, world)
        return torch.cat([shared, own.flatten() * self._scale])

    def rows(self, vector: Tensor, numbers: Tensor) -> Tensor:
        """These agents' weights, `[n, M]`."""
        shared, own = vector[: len(self._shared)], vector[len(self._shared) :]
        w = vector.new_empty(len(numbers), len(self._shared) + len(self._personal))
        w[:, self._shared] = shared
        w[:, self._personal] = own.view(self.num_agents, -1)[numbers.to(w.device)] / self._scale
        return w

    def gradient(self, by_rows: Tensor, numbers: Tensor, world: World) -> Tensor:
        """The gradient of a sum over all agents, from each term's gradient in its agent's row."""
        device = by_rows.device
        own = of_all_agents(by_rows[:, self._personal.to(device)], numbers, self.num_agents, world)
        shared = world.sum(by_rows[:, self._shared.to(device)].sum(0))
        return torch.cat([shared, own.flatten() / self._scale])

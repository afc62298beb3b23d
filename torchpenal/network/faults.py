"""Which agents take part in an exchange, and which links work."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpenal import randomness

_LINKS, _AGENTS, _COHORT = 2, 3, 4  # keep these draws apart from others with the same seed


@functools.lru_cache(maxsize=4)
def _cohort(seed: int, round: int, count: int, num_agents: int) -> Tensor:
    """The first `count` different agents of a random sequence, in time that follows `count`."""
    key, length = randomness.key(_COHORT, seed, round), 2 * count
    while True:
        draws = randomness.random_integers(key, torch.arange(length, device="cpu")).numpy()
        agents, firsts = np.unique(draws * num_agents >> randomness.BITS, return_index=True)
        if len(agents) >= count:
            return torch.from_numpy(np.sort(agents[firsts.argsort()[:count]]))
        length *= 2


@dataclass(frozen=True)
class Faults:
    """A network's random draws. Each depends only on the seed, the round and agents' numbers."""

    link_failure: float
    agent_dropout: float
    seed: int
    participation: float = 1.0

    @property
    def loses_links(self) -> bool:
        return bool(self.link_failure or self.agent_dropout)

    def cohort_size(self, num_agents: int) -> int:
        return max(1, round(self.participation * num_agents))

    def cohort(self, round: int, num_agents: int) -> Tensor | None:
        """The global numbers of those who take part, in order and on the CPU. None is everyone."""
        count = self.cohort_size(num_agents)
        return None if count == num_agents else _cohort(self.seed, round, count, num_agents)

    def _survives(self, kind: int, round: int, counters: Tensor, chance: float) -> Tensor:
        draws = randomness.random_integers(randomness.key(kind, self.seed, round), counters)
        return draws >= int(chance * 2**randomness.BITS)

    def alive(self, round: int, a: Tensor, b: Tensor) -> Tensor:
        """Whether each link works, from the global numbers of its ends, in either order."""
        link = torch.minimum(a, b) * 2**31 + torch.maximum(a, b)
        alive = self._survives(_LINKS, round, link, self.link_failure)
        for end in (a, b) if self.agent_dropout else ():
            alive &= self._survives(_AGENTS, round, end, self.agent_dropout)
        return alive

"""Which links fail in a round."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal import randomness

_LINKS, _AGENTS = 2, 3  # keep these draws apart from others with the same seed


@dataclass(frozen=True)
class Faults:
    """The chances that a link, or all links of an agent, fail in a round; and their seed."""

    link_failure: float
    agent_dropout: float
    seed: int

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

"""Mixers: what agents send their neighbours, and how they combine it.

Plain gossip needs no part. It is `network(psi)`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal.network.network import Network
from torchpenal.parts.state import Part, stored


@dataclass
class CorrectionState:
    """Each agent's correction `u`, `[N, M]`."""

    correction: Tensor = stored("agent", "u")


class ExactMixer(Part[CorrectionState]):
    """Exact diffusion's combination (Yuan, Ying, Zhao and Sayed, 2019).

        w = (psi + A psi) / 2
        u = u + (psi - w) / mu

    Each agent adds its `u` to its gradient. The corrections sum to zero, and grow until they
    cancel the differences between the agents' gradients.
    """

    State = CorrectionState

    def start(self, w: Tensor) -> None:
        self.state = CorrectionState(torch.zeros_like(w))

    def corrected(self, gradient: Tensor) -> Tensor:
        """`gradient + u`, written over the gradient."""
        return gradient.add_(self.state.correction)

    def mix(self, network: Network, psi: Tensor, mu: Tensor | None, out: Tensor) -> Tensor:
        """Write the new weights to `out`. `mu` is None if the step was zero."""
        differences = network.differences(psi)  # psi - A psi, link by link
        if mu is not None:
            self.state.correction.addcdiv_(differences, mu, value=0.5)
        return torch.add(psi, differences, alpha=-0.5, out=out)


@dataclass(frozen=True)
class GossipConstants:
    """The range of gossip's momentum."""

    least_momentum: float = 0.5  # lost links make any network mix more slowly than its gap says
    most_momentum: float = 0.95  # more would ring for longer than Adam's own momentum lasts


CONSTANTS = GossipConstants()


def gossip_momentum(network: Network, steps: int) -> float:
    """One minus the root of the spectral gap of `steps` mixings, as in Nesterov's method."""
    gap = 1 - (1 - network.mixing_rate) ** steps
    return min(max(1 - math.sqrt(gap), CONSTANTS.least_momentum), CONSTANTS.most_momentum)


@dataclass
class GossipState:
    """What the last exchange added to each agent's row."""

    change: Tensor = stored("agent")


class AcceleratedGossip(Part[GossipState]):
    """Gossip with Nesterov's momentum, which spreads a row through a sparse network sooner.

        x = A^steps (x + momentum * change)

    The changes sum to zero even when links are lost, so the network's mean stays as it is. On a
    complete graph, an even number of steps gives that mean.
    """

    State = GossipState

    def __init__(self, steps: int, *, prefix: str) -> None:
        super().__init__(prefix=prefix)
        self.steps = steps

    def mix_(self, network: Network, x: Tensor, momentum: float) -> Tensor:
        """Mix `x` in place, and return the change."""
        if self.state is None:
            self.state = GossipState(torch.zeros_like(x))
        change = self.state.change.mul_(momentum)
        x += change
        # An odd power of A may have eigenvalues near -1, which momentum would amplify.
        strength = 1.0 if self.steps % 2 == 0 else (1 + momentum) / (1 + 3 * momentum)
        for _ in range(self.steps):
            differences = network.differences(x)
            x.sub_(differences, alpha=strength)
            change.sub_(differences, alpha=strength)
            del differences  # before the next ones take as much memory
        return change

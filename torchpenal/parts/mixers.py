"""Mixers: what agents send their neighbours, and how they combine it.

Plain gossip needs no part. It is `network(psi)`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal.network.network import Network
from torchpenal.parts.state import Part, stored


@dataclass
class CorrectionState:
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

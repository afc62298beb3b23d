"""Adam on the whole network's gradient, which each agent tracks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal.parts.state import Part, stored

_EPS = 1e-8  # as in torch.optim.Adam


@dataclass
class AdamState:
    """Adam's moments and the correction, each `[N, M]`."""

    first_moment: Tensor = stored("agent", "m")
    second_moment: Tensor = stored("agent", "v")
    correction: Tensor = stored("agent", "u")
    count: int = stored("global", "adam/count", default=0)


class TrackedAdam(Part[AdamState]):
    """Adam whose first moment `m` is mixed with the neighbours'.

    What mixing adds to `m` is also added to a correction `u`, which joins every later gradient.
    The corrections sum to zero, and grow until each agent's corrected gradient is the network's
    mean one. So all agents scale their steps nearly alike, and stand still only where that mean
    is zero. With one agent, or on a complete graph, this is `torch.optim.Adam` on the mean cost.
    """

    State = AdamState

    def start(self, w: Tensor) -> None:
        self.state = AdamState(torch.zeros_like(w), torch.zeros_like(w), torch.zeros_like(w))

    def corrected(self, gradient: Tensor) -> Tensor:
        """`gradient + u`, written over the gradient."""
        return gradient.add_(self.state.correction)

    def accumulate(self, gradient: Tensor, beta1: float) -> Tensor:
        """`m = beta1 m + (1 - beta1) gradient`. Returns `m` itself, to be mixed."""
        self.state.count += 1
        return self.state.first_moment.lerp_(gradient, 1 - beta1)

    def absorb(self, change: Tensor, gradient: Tensor, beta1: float) -> None:
        """Take in what mixing added to `m`. `gradient` becomes the one that would have given it."""
        self.state.correction += change
        gradient.add_(change, alpha=1 / (1 - beta1))

    def direction(self, gradient: Tensor, beta1: float, beta2: float) -> Tensor:
        """Update `v`, and return `m / sqrt(v)` without Adam's biases, written over the gradient."""
        state = self.state
        state.second_moment.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        first_bias, root_bias = 1 - beta1**state.count, (1 - beta2**state.count) ** 0.5
        divisor = torch.sqrt(state.second_moment, out=gradient).add_(_EPS * root_bias)
        return torch.div(state.first_moment, divisor, out=gradient).mul_(root_bias / first_bias)

    def gradient_norms(self, beta2: float) -> tuple[Tensor, Tensor]:
        """Each agent's usual norm of the tracked gradient, and that of its steady part, `[N]`."""
        state = self.state
        usual = (state.second_moment.sum(1) / (1 - beta2**state.count)).sqrt() + _EPS
        return usual, torch.linalg.vector_norm(state.first_moment, dim=1)

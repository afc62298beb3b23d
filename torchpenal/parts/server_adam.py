"""Adam at a server, and the clients' step size that goes with it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpenal.parts.state import Part, stored


@dataclass
class ServerAdamState:
    """The moments, each `[M]`."""

    first_moment: Tensor = stored("global", "adam/m")
    second_moment: Tensor = stored("global", "adam/v")
    count: int = stored("global", "adam/count", default=0)


class ServerAdam(Part[ServerAdamState]):
    """`torch.optim.Adam`, on one vector."""

    State = ServerAdamState

    def start(self, model: Tensor) -> None:
        self.state = ServerAdamState(torch.zeros_like(model), torch.zeros_like(model))

    def direction(self, gradient: Tensor, betas: tuple[float, float], eps: float) -> Tensor:
        """Take in a gradient, and return `m / (sqrt(v) + eps)` without Adam's biases."""
        state, (beta1, beta2) = self.state, betas
        state.count += 1
        m = state.first_moment.lerp_(gradient, 1 - beta1)
        v = state.second_moment.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        divisor = (v / (1 - beta2**state.count)).sqrt_().add_(eps)
        return (m / (1 - beta1**state.count)).div_(divisor)

    def gradient_norms(self, beta2: float) -> Tensor:
        """The usual norm of the gradient, and that of its steady part."""
        state = self.state
        usual = (state.second_moment.sum() / (1 - beta2 ** max(state.count, 1))).sqrt()
        return torch.stack([usual, torch.linalg.vector_norm(state.first_moment)])


_MEMORY = 0.9  # of the mean path, so that one cohort does not set it


@dataclass
class PathState:
    """A client's path is the sum of its gradients' norms over an exchange."""

    own: Tensor = stored("agent", "path/own")  # `[N, 2]`: so far in this exchange, and its steps
    recent: Tensor = stored("global", "path/recent")  # `[2]`: the clients' mean of both, lately
    longest: Tensor = stored("global", "path/longest")  # `[1]`: the most that it has been


class LocalPaths(Part[PathState]):
    """Finds the local step size at which a client goes a given distance in an exchange.

    It divides by the longest mean path so far. One that followed the shrinking gradients would grow
    until the steps were unstable, and a shorter one only costs some of the local steps' gain.
    """

    State = PathState

    def start(self, w: Tensor) -> None:
        self.state = PathState(w.new_zeros(len(w), 2), w.new_zeros(2), w.new_zeros(1))

    def record(self, gradient: Tensor) -> None:
        own = self.state.own
        own[:, 0] += torch.linalg.vector_norm(gradient, dim=1)
        own[:, 1] += 1

    def step_size(self, distance: Tensor) -> Tensor:
        """`[n, 1]`. Until a path is known, each client's steps shrink as its own grows."""
        state = self.state
        path = state.longest.where(state.longest > 0, state.own[:, :1])
        return distance / path.where(path > 0, 1)

    def finish(self, mean: Tensor) -> None:
        """Take in the cohort's mean of `own`."""
        state = self.state
        state.recent = mean.lerp(state.recent, _MEMORY).where(state.longest > 0, mean)
        state.longest = state.longest.maximum(state.recent[:1])
        state.own.zero_()

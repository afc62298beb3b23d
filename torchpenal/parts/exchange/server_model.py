"""The model that a server owns: its shared weights, its buffers, and copies of moments."""

from dataclasses import dataclass

from torch import Tensor

from torchpenal.agents import (
    Agents,
    MeanModel,
    frozen_and_buffers,
    personal_buffers,
    shared_weights,
)
from torchpenal.averaging import merged, merged_buffers
from torchpenal.network.cohort import Cohort
from torchpenal.network.network import Network
from torchpenal.parts.state import Part, stored


@dataclass
class ModelState:
    """Its tensors are replaced, and never written into."""

    copies: dict[str, Tensor] = stored("global", "server/", is_dict=True)  # by channel
    # Each `[1, ...]`, by its place. A personal one is empty.
    buffers: dict[str, Tensor] = stored("global", "buffer/", is_dict=True, keeps_dtype=True)
    # The numbers of the clients whose rows are the model, from an exchange until the next step.
    recipients: Tensor | None = stored("global", default=None)

    def without_moments(self) -> "ModelState":
        """A copy, with no vector but the weights."""
        copies = {channel: x for channel, x in self.copies.items() if channel == "w"}
        return ModelState(copies, dict(self.buffers), self.recipients)


class ServerModel(Part[ModelState]):
    """A `SharedModel`. Between exchanges it is read from the agents, so users can change it."""

    State = ModelState

    def __init__(self, agents: Agents, network: Network) -> None:
        super().__init__()
        self._agents, self._world, self._numbers = agents, network.world, network.local_numbers
        self._count, self._is_personal = network.num_agents, personal_buffers(agents)

    def _holders(self) -> Cohort | None:
        """The rows of the agents' tensors that hold the model now, if any do."""
        numbers, everyone = self.state.recipients, Cohort(None, len(self._agents.weight))
        if self._agents.stateless or "w" not in self.state.copies:
            return everyone
        if numbers is None or not len(numbers):
            return None
        return (
            everyone if len(numbers) == self._count else Cohort.among(self._numbers, numbers.cpu())
        )

    def weights(self) -> Tensor:
        if (holders := self._holders()) is None:
            return self.state.copies["w"].to(self._agents.weight, copy=True)
        return merged(shared_weights(self._agents, holders), self._world)

    def buffers(self, weights: Tensor | None) -> list[Tensor | None]:
        agents, stacks = self._agents, frozen_and_buffers(self._agents)[1]
        if not self.state.buffers:
            found = MeanModel(agents, self._world).mean_buffers(weights)
        elif (holders := self._holders()) is None:
            found = [x[0].to(stack) for x, stack in zip(self.stacks, stacks, strict=True)]
        else:
            found = merged_buffers(agents.template, [*map(holders.of, stacks)], self._world)
        return [None if own else x for x, own in zip(found, self._is_personal, strict=True)]

    @property
    def stacks(self) -> list[Tensor]:
        return [self.state.buffers[str(place)] for place in range(len(self._is_personal))]

    @property
    def is_complete(self) -> bool:
        return "w" in self.state.copies and len(self.state.buffers) == len(self._is_personal)

    def read(self) -> None:
        """Take the model from those who hold it, before they move."""
        self.keep_buffers(self.buffers(None))
        self.state.copies["w"], self.state.recipients = self.weights(), None

    def keep_buffers(self, buffers: list[Tensor] | list[Tensor | None]) -> None:
        nothing = self._agents.weight.new_empty(1, 0)
        self.state.buffers = {
            str(place): nothing if x is None or self._is_personal[place] else x[None]
            for place, x in enumerate(buffers)
        }

    def or_own(self, stacks: list[Tensor]) -> list[Tensor]:
        """The model's buffers for agents who have these `stacks`, and keep the personal ones."""
        return [
            own if is_personal else x.to(own).expand(len(own), *x.shape[1:])
            for own, x, is_personal in zip(stacks, self.stacks, self._is_personal, strict=True)
        ]

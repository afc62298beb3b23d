"""Some of the agents in a process, and their rows of a tensor that has one for each agent."""

import torch
from torch import Tensor

from torchpenal.devices import upload


class Cohort:
    """Those of `count` agents who take part in something.

    Attributes:
        rows: Their rows, on the CPU. None is everyone.
    """

    def __init__(self, rows: Tensor | None, count: int) -> None:
        self.rows, self.count = rows, count
        self._uploaded: dict[torch.device, Tensor] = {}

    @classmethod
    def among(cls, numbers: Tensor, chosen: Tensor) -> "Cohort":
        """Those of the ascending `numbers` that are `chosen`, in time that follows the latter."""
        rows = torch.searchsorted(numbers, chosen).clamp(max=len(numbers) - 1)
        return cls(rows[numbers[rows] == chosen] if len(numbers) else numbers, len(numbers))

    def __len__(self) -> int:
        return self.count if self.rows is None else len(self.rows)

    def index(self, device: torch.device) -> Tensor | None:
        """`rows` on a device, to which they are sent once."""
        if self.rows is None or device.type == "cpu":
            return self.rows
        if device not in self._uploaded:
            self._uploaded[device] = upload(self.rows, device)
        return self._uploaded[device]

    def of(self, everyone: Tensor) -> Tensor:
        """Their rows of a tensor. For everyone it is the tensor itself, and otherwise a copy."""
        index = self.index(everyone.device)
        return everyone if index is None else everyone.index_select(0, index)

    def put(self, everyone: Tensor, own: Tensor) -> Tensor:
        """Write their rows into a tensor, and return it."""
        index = self.index(everyone.device)
        if index is None:
            return everyone if own is everyone else everyone.copy_(own)
        return everyone.index_copy_(0, index, own)

    def widened(self, own: Tensor, fill: float = 0) -> Tensor:
        """Their rows among everyone's, with `fill` in the others."""
        if self.rows is None:
            return own
        return self.put(own.new_full((self.count, *own.shape[1:]), fill), own)

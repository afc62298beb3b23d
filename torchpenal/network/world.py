"""Reductions over the whole network, for reports, stopping rules and the choice of steps."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor


class World:
    """All the processes of a run. This one is a single process, where nothing needs sending."""

    rank = 0
    size = 1
    bytes_sent = 0

    def sum(self, tensor: Tensor) -> Tensor:
        """The elementwise sum over the processes."""
        return tensor

    def max(self, tensor: Tensor) -> Tensor:
        """The elementwise maximum over the processes."""
        return tensor

    def gather(self, item: Any) -> list[Any]:
        """Every process's item, by rank."""
        return [item]

    def failing_together(self) -> AbstractContextManager[None]:
        """A block whose error, in any one process, stops them all."""
        return nullcontext()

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

    def gather(self, item: Any, *, patiently: bool = False) -> list[Any]:
        """Every process's item, by rank. `patiently` is for the start, which may be far apart."""
        return [item]

    def require_same(self, facts: dict[str, Any]) -> None:
        """Refuse, in every process, facts on which the processes differ."""
        for rank, theirs in enumerate(everyone := self.gather(facts, patiently=True)):
            for what, value in everyone[0].items():
                if theirs.get(what) != value:
                    raise ValueError(
                        f"the ranks disagree on {what}: rank 0 has {value}, but rank {rank} has "
                        f"{theirs.get(what)}. Build it alike in every process, with a seed if it "
                        "is random."
                    )

    def failing_together(self) -> AbstractContextManager[None]:
        """A block whose error, in any one process, stops them all."""
        return nullcontext()

"""Reductions over the whole network, for reports, stopping rules and the choice of steps."""

import dataclasses
import re
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from enum import Enum
from typing import Any

import numpy as np
from torch import Tensor


def described(value: Any) -> Any:
    """Plain data that can be sent in place of any value, and is equal wherever that is."""
    match value:
        case Tensor() | np.ndarray() | np.generic():
            return described(value.tolist())
        case None | int() | float() | str():
            return value
        case Mapping():
            return {described(key): described(item) for key, item in value.items()}
        case list():
            return list(map(described, value))
        case tuple():
            return tuple(map(described, value))
        case set() | frozenset():
            return frozenset(map(described, value))
    kind = type(value)
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind) if field.compare]
        return (kind.__name__, *((name, described(getattr(value, name, None))) for name in names))
    package = kind.__module__.partition(".")[0]
    if package == "torch" or package in sys.stdlib_module_names or isinstance(value, Enum):
        return re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))
    return kind.__name__  # a user's repr may differ between equal objects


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
        """Every process's item, by rank. `patiently` is for the start, which may be far apart.

        An item is made of tensors, arrays, plain data and this package's named tuples. A user's
        value must be `described` first.
        """
        return [item]

    def require_same(self, facts: dict[str, Any]) -> None:
        """Refuse, in every process, facts on which the processes differ."""
        everyone = self.gather(described(facts), patiently=True) if self.size > 1 else []
        for rank, theirs in enumerate(everyone):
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

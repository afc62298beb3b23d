"""Narrows a round to the agents that take part, so that the others cost nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from torchpenal.parts.oracle import Oracle
from torchpenal.parts.state import Part, slots


@contextmanager
def narrowed(rows: Tensor, oracle: Oracle, parts: list[Part[Any]]) -> Iterator[None]:
    """A block in which the oracle and the parts' state have only these agents' rows."""
    with oracle.narrowed(rows) as holders:
        pooled = {local.name for local in oracle.constraints if local.constraint.pooled}
        taken = []
        for slot in list(slots(parts)):
            if slot.place != ("shared_memory",):
                by_holder = slot.place[1:] and slot.place[1] not in pooled
                everyone = slot.container[slot.name]
                index = (holders[slot.place[1]] if by_holder else rows).to(everyone.device)
                slot.container[slot.name] = everyone.index_select(0, index)
                taken.append((slot, everyone, index))
        try:
            for part in parts:
                part.refresh()
            yield
        finally:
            for slot, everyone, index in taken:
                slot.container[slot.name] = everyone.index_copy_(
                    0, index, slot.container[slot.name]
                )
    for part in parts:
        part.refresh()

"""Passes over all the samples of the agents' loaders, in batches or with each agent's joined."""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchpenal.backend.batches import (
    IDLE,
    LOADED_TOGETHER,
    Batch,
    Columns,
    ReadColumns,
    as_batch,
    as_index,
)
from torchpenal.backend.packing import Packed, count_samples, with_copies
from torchpenal.data.readers import LazyReader, Reader
from torchpenal.data.twins import RandomStates

T = TypeVar("T")


def require_samples(count: int, found: bool) -> None:
    if not found:
        raise ValueError(
            f"none of the {count} loaders gave a batch. Check that they have data, and that "
            "drop_last=True does not drop it all."
        )


class Passes:
    """Reads the loaders batch by batch, side by side. Every pass draws the same random numbers.

    Args:
        loaders: A list of them; or another sequence, which loads one whenever it is looked up.
        numbers: The agents' global numbers.
        as_trained: Read what the samplers and `drop_last` give to training, not every sample.

    Attributes:
        together: The most agents that are read side by side.
    """

    def __init__(
        self, loaders: Sequence[Any], numbers: Sequence[int], as_trained: bool = False
    ) -> None:
        self.loaders, self.numbers = loaders, numbers
        if isinstance(loaders, list):
            pairs = zip(loaders, numbers, strict=True)
            self.readers: Sequence[Reader] = [Reader(*pair, as_trained) for pair in pairs]
            self._random, self.together = RandomStates(loaders), len(loaders)
        else:
            loads = (partial(loaders.__getitem__, row) for row in range(len(numbers)))
            self.readers = [
                LazyReader(*own, as_trained) for own in zip(loads, numbers, strict=True)
            ]
            self._random, self.together = RandomStates([]), LOADED_TOGETHER
        self.forget()

    def forget(self) -> None:
        """Drop what earlier passes found."""
        self._sizes: Tensor | None = None
        self._columns: dict[ReadColumns, dict[int, list[Columns]]] = {}

    def isolated(self, items: Iterator[T]) -> Iterator[T]:
        """The items, each drawn with the passes' random numbers in place of training's."""
        random, end = copy.copy(self._random), object()
        while True:
            with random.in_use():
                item: Any = next(items, end)
            if item is end:
                return
            yield item

    def _side_by_side(self, rows: Sequence[int]) -> Iterator[dict[int, Packed | None]]:
        """By row, some agents' first batches, even if there are none, then their second ones, and
        so on. Then those of the next agents."""
        total = Counter[int]()
        for start in range(0, len(rows), self.together):
            each = {row: iter(self.readers[row]) for row in rows[start : start + self.together]}
            batches = {row: next(own, None) for row, own in each.items()}
            while batches:
                total.update({row: count_samples(own) for row, own in batches.items() if own})
                yield batches
                batches = {row: batch for row, own in each.items() if (batch := next(own, None))}
        if len(rows) == len(self.readers):
            require_samples(len(rows), any(total.values()))
            self._sizes = as_index(total[row] for row in range(len(rows)))

    def steps(self, rows: Sequence[int]) -> Iterator[tuple[Batch, Tensor]]:
        for found in self.isolated(self._side_by_side(rows)):
            # An agent without samples runs what needs no data, once.
            samples = {row: max(count_samples(own), 1) if own else 1 for row, own in found.items()}
            yield some_agents(found, rows), as_index(samples.get(row, 0) for row in rows)

    def sizes(self) -> Tensor:
        """Each agent's samples in a pass, which is made if there has been none."""
        if self._sizes is None:
            for _ in self.isolated(self._side_by_side(range(len(self.readers)))):
                pass
        assert self._sizes is not None
        return self._sizes

    def columns(self, read: ReadColumns) -> dict[int, list[Columns]]:
        """What `read` gives on each agent's batches. The loaders are read once for each `read`."""
        if read not in self._columns:
            found: dict[int, list[Columns]] = {}
            for batches in self.isolated(self._side_by_side(range(len(self.readers)))):
                for row, batch in batches.items():
                    if batch is not None:
                        found.setdefault(row, []).append(read(with_copies(batch.unpack())))
            self._columns[read] = found
        return self._columns[read]


class JoinedPasses:
    """Reads each agent's samples as one batch, for a few agents at a time.

    Args:
        groups: The rows of the agents in each step. The others sit out.
    """

    def __init__(self, passes: Passes, groups: list[list[int]]) -> None:
        self._passes, self._groups = passes, groups
        self.sizes, self.columns = passes.sizes, passes.columns

    def steps(self, rows: Sequence[int]) -> Iterator[tuple[Batch, Tensor]]:
        readers, wanted = self._passes.readers, set(rows)
        groups = ([row for row in group if row in wanted] for group in self._groups)
        joined = ({row: readers[row].joined() for row in group} for group in groups if group)
        for found in self._passes.isolated(joined):
            yield some_agents(found, rows), torch.tensor([r in found for r in rows], device="cpu")


def some_agents(batches: dict[int, Packed | None], rows: Sequence[int]) -> Batch:
    """A batch for the agents in `rows`, in which those that are not in `batches` sit out."""
    absent = [0 if row in batches else IDLE for row in rows]
    return as_batch([batches.get(row) for row in rows], absent)

"""Passes over all the samples of the agents' loaders, in batches or with each agent's joined."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchpenal.backend.batches import IDLE, Batch, Columns, ReadColumns, as_batch
from torchpenal.backend.packing import Packed, count_samples, with_copies
from torchpenal.data.readers import Reader
from torchpenal.data.twins import RandomStates

T = TypeVar("T")


def require_samples(count: int, found: bool) -> None:
    if not found:
        raise ValueError(
            f"none of the {count} loaders gave a batch. Check that they have data, and that "
            "drop_last=True does not drop it all."
        )


def _samples(batches: Iterable[Packed | None]) -> Tensor:
    counts = [0 if batch is None else count_samples(batch) for batch in batches]
    return torch.tensor(counts, device="cpu")


class Passes:
    """Reads the loaders batch by batch, side by side. Every pass draws the same random numbers.

    Args:
        numbers: The agents' global numbers.
        as_trained: Read what the samplers and `drop_last` give to training, not every sample.
    """

    def __init__(
        self, loaders: Sequence[Any], numbers: Sequence[int], as_trained: bool = False
    ) -> None:
        self.loaders, self.numbers = loaders, numbers
        self.readers = [Reader(*pair, as_trained) for pair in zip(loaders, numbers, strict=True)]
        self._random = RandomStates(loaders)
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

    def _side_by_side(self, rows: Sequence[int]) -> Iterator[list[Packed | None]]:
        """The agents' first batches, even if there are none, then their second ones, and so on."""
        iterators = [iter(self.readers[row]) for row in rows]
        batches = [next(iterator, None) for iterator in iterators]
        total = _samples(batches)
        yield batches
        while any(batches := [next(iterator, None) for iterator in iterators]):
            total += _samples(batches)
            yield batches
        if list(rows) == list(range(len(self.readers))):
            require_samples(len(rows), bool(total.any()))
            self._sizes = total

    def steps(self, rows: Sequence[int]) -> Iterator[tuple[Batch, Tensor]]:
        for step, batches in enumerate(self.isolated(self._side_by_side(rows))):
            # An agent without samples runs what needs no data, once.
            absent, samples = [IDLE if step else 0] * len(rows), _samples(batches)
            yield as_batch(batches, absent), samples if step else samples.clamp(min=1)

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
                for row, batch in enumerate(batches):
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
        readers = self._passes.readers
        joined = ({row: readers[row].joined() for row in group} for group in self._groups)
        for found in self._passes.isolated(joined):
            yield some_agents(found, rows), torch.tensor([r in found for r in rows], device="cpu")


def some_agents(batches: dict[int, Packed | None], rows: Sequence[int]) -> Batch:
    """A batch for the agents in `rows`, in which those that are not in `batches` sit out."""
    absent = [0 if row in batches else IDLE for row in rows]
    return as_batch([batches.get(row) for row in rows], absent)

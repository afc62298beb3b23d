"""Reads all of a loader's samples for a report, without changing what it gives to training."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from torch.utils.data import DataLoader, IterableDataset, default_collate

from torchpenal.backend.packing import Packed, concatenated, is_empty, pack
from torchpenal.data.samplers import EverySample
from torchpenal.data.twins import twin
from torchpenal.errors import warn


def one_shot(loader: Any, agent: int) -> str:
    return (
        f"the data of agent {agent} is a {type(loader).__name__}, which can be read only once, but "
        "it is read in every epoch and for reports. Give the DataLoader itself, or an object whose "
        "__iter__ starts afresh."
    )


def with_samples(batches: Iterable[Any]) -> Iterator[Packed]:
    """The batches that are not empty, taken apart."""
    return (batch for batch in map(pack, batches) if not is_empty(batch))


class Reader:
    """Goes through an agent's samples, each once, whatever its loader's sampler and `drop_last`.

    Args:
        as_trained: Leave the sampler and `drop_last` as they are.

    Attributes:
        samplers: What stands in for the sampler of each `DataLoader` in the loader.
        has_batches: Whether the loader has ever given a batch.
        was_trained_on: Whether training has drawn from the loader since the latest pass.
    """

    def __init__(self, loader: Iterable[Any], agent: int, as_trained: bool = False) -> None:
        self._agent, self.samplers = agent, list[EverySample]()
        # The copy is kept, and so are its persistent workers.
        self._loader = twin(loader) if as_trained else twin(loader, self._include_all)
        self._by_keys = isinstance(loader, DataLoader) and bool(self.samplers)
        self.has_batches = self.was_trained_on = self._has_warned = False
        self._may_be_midway = True

    def _include_all(self, loader: DataLoader[Any], copy: DataLoader[Any]) -> None:
        vars(copy)["drop_last"] = False
        if not isinstance(loader.dataset, IterableDataset):
            self.samplers.append(EverySample(loader))
            name = "sampler" if loader.batch_sampler is None else "batch_sampler"
            vars(copy)[name] = self.samplers[-1]

    def __iter__(self) -> Iterator[Packed]:
        # Only a sampler surely starts afresh. Any other loader first finishes its epoch.
        left, is_moved_by_training = None, not self._may_be_midway
        if not self._by_keys and (self._may_be_midway or self.was_trained_on):
            left = sum(1 for _ in self._loader)
            self.has_batches |= bool(left)
        self._may_be_midway, self.was_trained_on, length = True, False, 0
        for batch in self._loader:
            length += 1
            yield from with_samples([batch])
        self._may_be_midway = False
        if self.has_batches and not length and not self._by_keys:
            raise ValueError(one_shot(self._loader, self._agent))
        self.has_batches |= bool(length)
        if is_moved_by_training and left is not None and left < length and not self._has_warned:
            self._has_warned = True
            warn(
                f"the loader of agent {self._agent} seems to keep one position for all its "
                "readers, so each report makes training skip the rest of an epoch. Start afresh "
                "in __iter__, or give fit other loaders as eval_data."
            )

    @property
    def batch_size(self) -> int | None:
        return getattr(self._loader, "batch_size", None)

    @property
    def joins_safely(self) -> bool:
        """Whether `joined` is surely a batch. The first axis of others may be time, for example."""
        if self._by_keys:
            return self.samplers[0].takes_lists
        collate = getattr(self._loader, "collate_fn", None)
        return isinstance(self._loader, list) or collate is default_collate

    def _pieces(self) -> tuple[Iterable[Any], Any]:
        """The batches, as keys if the loader can collate any number, and what joins them."""
        if self._by_keys and self.joins_safely:
            return self.samplers[0].batches(), self._collated
        return self, concatenated

    def _collated(self, batches: list[list[Any]]) -> Packed | None:
        sampler = self.samplers[0]
        sampler.chosen = [list(chain(*batches))] if batches else []
        try:
            return concatenated(list(self))
        finally:
            sampler.chosen = None

    def joined(self) -> Packed | None:
        """All the samples as one batch, if there are any. It raises if they make none."""
        pieces, join = self._pieces()
        return join(list(pieces))

    def prefixes(self) -> Iterator[tuple[Packed | None, bool]]:
        """The first batch, the first two as one, the first four...; and whether that is all."""
        pieces, join = self._pieces()
        rest = iter(pieces)
        taken, count = list(islice(rest, 2)), 1
        while True:
            yield join(taken[:count]), len(taken) <= count
            if len(taken) <= count:
                return
            taken += islice(rest, count)
            count *= 2

    def repeated(self, number: int) -> Packed | None:
        """A full batch from too few samples. Batches of consecutive numbers take them in turn."""
        size = self.samplers[0].batch_size if self._by_keys else None
        if size is None or not (keys := list(chain(*self.samplers[0].batches()))):
            return None
        return self._collated([[keys[(number * size + i) % len(keys)] for i in range(size)]])

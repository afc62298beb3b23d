"""Reads all of a loader's samples for a report, without changing what it gives to training."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from types import SimpleNamespace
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
        samplers: What stands in for the sampler of each `DataLoader` in it, the outermost last.
        has_batches: Whether the loader has ever given a batch.
        is_whole: False if the loader wraps a `DataLoader`, and does not read it once to its end.
    """

    def __init__(self, loader: Iterable[Any], agent: int, as_trained: bool = False) -> None:
        self._original, self._agent, self._as_trained = loader, agent, as_trained
        self._renew()
        self._by_keys = isinstance(loader, DataLoader) and bool(self.samplers)
        self.is_from_pyg = self._by_keys and type(loader).__module__.startswith("torch_geometric.")
        self.has_single_samples = getattr(loader, "batch_size", None) == 1
        # Joining may otherwise change the samples, as padding does.
        stacks = getattr(loader, "collate_fn", None) is default_collate
        self.joins_safely = stacks or self.is_from_pyg or isinstance(loader, list)
        self.has_batches, self.is_whole, self._is_checked = False, True, False

    def _renew(self) -> None:
        """Copy the loader as it is now."""
        self.samplers, self._keeps_workers = list[EverySample](), False
        self._loader = twin(self._original, self._adjust)

    def _adjust(self, loader: DataLoader[Any], copy: DataLoader[Any]) -> None:
        self._keeps_workers |= loader.persistent_workers
        if not self._as_trained:
            vars(copy)["drop_last"] = False
            if not isinstance(loader.dataset, IterableDataset):
                self.samplers.append(EverySample(loader))
                name = "sampler" if loader.batch_sampler is None else "batch_sampler"
                vars(copy)[name] = self.samplers[-1]

    def _finish_epoch(self) -> int:
        """Read the rest of a copy's epoch, and count its batches. Workers that persist stay."""
        if not self._keeps_workers:
            self._renew()
        left = sum(1 for _ in self._loader)
        self.has_batches |= bool(left)
        return left

    def __iter__(self) -> Iterator[Packed]:
        left = None if self._by_keys else self._finish_epoch()  # only a sampler starts afresh
        length = 0
        for sampler in self.samplers:
            sampler.given = 0
        for batch in self._loader:
            length += 1
            yield from with_samples([batch])
        self.is_whole = all(sampler.given in (0, len(sampler)) for sampler in self.samplers)
        if left is not None and self.has_batches and not length:
            raise ValueError(one_shot(self._original, self._agent))
        if left is not None and left < length and not (self._is_checked or self._keeps_workers):
            self._is_checked = True
            if self._finish_epoch() == length:  # so the original, too, is now at an epoch's start
                warn(
                    f"the loader of agent {self._agent} keeps one position for all its readers, so "
                    "each report makes training skip the rest of an epoch. Start afresh in "
                    "__iter__, or give fit other loaders as eval_data."
                )

    def _pieces(self) -> tuple[Iterable[Any], Any]:
        """The batches, as keys if the loader can collate any number, and what joins them."""
        if self._by_keys and self.samplers[-1].takes_lists:
            return self.samplers[-1].batches(), self._collated
        return self, partial(concatenated, is_collated=self.joins_safely)

    def _collated(self, batches: list[list[Any]]) -> Packed | None:
        sampler = self.samplers[-1]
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
        size = self.samplers[-1].batch_size if self._by_keys else None
        if size is None or not (keys := list(chain(*self.samplers[-1].batches()))):
            return None
        return self._collated([[keys[(number * size + i) % len(keys)] for i in range(size)]])


class LazyReader(Reader):
    """A reader that holds its loader only while it reads. A first read sets its attributes."""

    _KEPT = ("is_from_pyg", "has_single_samples", "joins_safely", "is_whole")

    def __init__(self, load: Callable[[], Any], agent: int, as_trained: bool = False) -> None:
        self._load, self._agent, self._as_trained = load, agent, as_trained

    def _through(self, read: Callable[[Reader], Iterable[Any]]) -> Iterator[Any]:
        reader = Reader(self._load(), self._agent, self._as_trained)
        yield from read(reader)
        vars(self).update({name: getattr(reader, name) for name in self._KEPT})
        noted = (own for own in reader.samplers if own.is_partial or own.is_uneven)
        facts = [SimpleNamespace(is_partial=s.is_partial, is_uneven=s.is_uneven) for s in noted]
        vars(self).update(samplers=facts)  # the samplers themselves hold the data set

    def __iter__(self) -> Iterator[Packed]:
        return self._through(iter)

    def joined(self) -> Packed | None:
        (batch,) = self._through(lambda reader: [reader.joined()])
        return batch

    def prefixes(self) -> Iterator[tuple[Packed | None, bool]]:
        return self._through(Reader.prefixes)

"""A loader for each agent, whose batches training draws epoch after epoch."""

import copy
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchpenal.backend.batches import Batch, Pass, as_batch
from torchpenal.backend.packing import Packed, is_graph
from torchpenal.data.passes import Passes, require_samples
from torchpenal.data.readers import Reader, one_shot, with_samples
from torchpenal.data.samplers import takers_of_epochs
from torchpenal.errors import agents_in_words, warn


def is_loader(shard: Any) -> bool:
    """Whether a shard yields batches. Arrays, sequences and data sets hold samples."""
    holds_samples = isinstance(shard, (Mapping, list, tuple, str, bytes, Dataset))
    is_one_batch = hasattr(shard, "__array__") or is_graph(shard)
    return isinstance(shard, Iterable) and not holds_samples and not is_one_batch


def saves_state(loader: Any) -> bool:
    """Whether it can say where it is, and go on from there."""
    return hasattr(loader, "state_dict") and hasattr(loader, "load_state_dict")


def _keeps_position(loader: Any) -> bool:
    has_workers = getattr(loader, "persistent_workers", False)
    return has_workers or saves_state(loader) or isinstance(loader, Iterator)


class _Cycle:
    """One loader's batches, epoch after epoch.

    Attributes:
        epoch: The number of the epoch in progress. The first is the sampler's own, or else 0.
    """

    def __init__(self, loader: Any, agent: int, reader: Reader) -> None:
        self.loader, self.agent, self._reader = loader, agent, reader
        self._takers = takers_of_epochs(loader)
        epochs = [getattr(taker, "epoch", None) for taker in self._takers]
        self.epoch = next((epoch for epoch in epochs if isinstance(epoch, int)), 0)
        self.is_repeated = self._has_batches = False
        self._iterator: Iterator[Any] | None = None

    def _begin_epoch(self) -> Iterator[Any]:
        self.epoch += self._iterator is not None
        for taker in self._takers:
            taker.set_epoch(self.epoch)
        self._iterator = iter(self.loader)
        return self._iterator

    def draw(self) -> Packed | None:
        """The next batch that has samples, if a whole epoch has one."""
        if self._iterator is not None and (batch := next(with_samples(self._iterator), None)):
            return batch
        # A loader that the user restored at the end of an epoch first finishes that one.
        for _ in range(1 + (self._iterator is None and saves_state(self.loader))):
            epoch = self._begin_epoch()
            if first := list(islice(epoch, 1)):
                self._has_batches = self._reader.has_batches = True
                return next(with_samples(chain(first, epoch)), None)
        if self._has_batches:
            raise ValueError(one_shot(self.loader, self.agent))
        batch = self._reader.repeated(self.epoch)
        self.is_repeated = batch is not None
        return batch

    def state(self) -> Any:
        # Asking a loader that has not begun would begin it, and draw random numbers.
        return None if self._iterator is None else copy.deepcopy(self.loader.state_dict())

    def restore(self, state: Any) -> None:
        if state is not None:
            self.loader.load_state_dict(copy.deepcopy(state))
            self._iterator = None
            self._begin_epoch()  # now, since it draws from the global generator


class Loaders:
    """Each agent's loader. `numbers` holds the agents' global numbers."""

    def __init__(self, loaders: Sequence[Any], numbers: Sequence[int]) -> None:
        uses = Counter(map(id, loaders))
        for loader, number in zip(loaders, numbers, strict=True):
            is_torchs = type(loader).__module__.startswith("torch.")
            if isinstance(loader, Iterator) and (is_torchs or not hasattr(loader, "__dict__")):
                raise TypeError(one_shot(loader, number))
            if uses[id(loader)] > 1 and _keeps_position(loader):
                raise ValueError(
                    f"agent {number} shares its {type(loader).__name__} with another agent, but it "
                    "keeps one position for all its readers. Build one for each agent."
                )
        self.loaders = loaders
        self.device: torch.device | None = None
        self._passes = Passes(loaders, numbers)
        self._cycles = list(map(_Cycle, loaders, numbers, self._passes.readers))
        self._has_drawn = False

    def draw(self) -> Batch:
        """Every agent's next batch."""
        batches = [cycle.draw() for cycle in self._cycles]
        if not self._has_drawn:
            self._check_first(batches)
        if self.device is not None:
            batches = [batch and batch.to(self.device) for batch in batches]
        return as_batch(batches)

    def _check_first(self, batches: list[Packed | None]) -> None:
        require_samples(len(batches), any(batches))
        self._has_drawn = True
        if small := [cycle.agent for cycle in self._cycles if cycle.is_repeated]:
            warn(
                f"drop_last=True leaves {agents_in_words(small)} no batch, for lack of samples, so "
                "training repeats them to fill one. A smaller batch_size there avoids that."
            )
        rows = [row for row, batch in enumerate(batches) if batch is None]
        readers = self._passes.readers
        hidden = self._passes.isolated(row for row in rows if next(iter(readers[row]), None))
        if agents := [self._cycles[row].agent for row in hidden]:
            warn(
                f"the loaders of {agents_in_words(agents)} have samples, but give no batch to "
                "train on. Set drop_last=False there, or a smaller batch_size."
            )

    def whole(self) -> Pass:
        self._passes.forget()  # the data may have changed since the last report
        return Pass(self._passes, range(len(self._cycles)))

    def sizes(self) -> Tensor:
        return self._passes.sizes()

    def lengths(self) -> list[int | None]:
        """Each loader's batches in an epoch, if it says."""

        def length(loader: Any) -> int | None:
            try:
                return len(loader)
            except (TypeError, ValueError, NotImplementedError):
                return None

        return [length(cycle.loader) for cycle in self._cycles]

    def state_dict(self) -> dict[str, dict[int, Any]]:
        """The epochs, and the states of the loaders that have one, by the agents' numbers."""
        return {
            "loaders": {c.agent: c.state() for c in self._cycles if saves_state(c.loader)},
            "epochs": {c.agent: c.epoch for c in self._cycles},
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        states, epochs = state_dict.get("loaders", {}), state_dict.get("epochs", {})
        lost = []
        for cycle in self._cycles:
            cycle.epoch = epochs.get(cycle.agent, cycle.epoch)
            if cycle.agent in states and saves_state(cycle.loader):
                cycle.restore(states[cycle.agent])
            elif not isinstance(cycle.loader, list):  # one fixed batch
                lost.append(cycle.agent)
        if lost:
            warn(
                f"the loaders of {agents_in_words(lost)} cannot go on where they were, so the "
                "order of the data will differ from that of an unbroken run. To keep it, use "
                "loaders with a state_dict, such as torchdata's StatefulDataLoader."
            )

"""A loader for each agent, whose batches training draws epoch after epoch."""

import copy
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchpenal.backend.batches import Batch, Pass, Reads, Steps, as_batch, side_by_side
from torchpenal.backend.packing import Packed, count_samples, is_graph, pack
from torchpenal.data.epochs import epoch_from, glance, length_of
from torchpenal.data.passes import Passes, require_samples
from torchpenal.data.readers import Reader, one_shot, with_samples
from torchpenal.data.samplers import takers_of_epochs
from torchpenal.errors import agents_in_words, warn

KEPT_ROUNDS = 10
"""The rounds between checks for divergence, where batches must be kept to replay them."""

_REPEATED = (
    "drop_last=True leaves {} no batch, for lack of samples, so training repeats them to fill one. "
    "A smaller batch_size there avoids that."
)
_HIDDEN = (
    "the loaders of {} have samples, but give no batch to train on. Set drop_last=False there, or "
    "a smaller batch_size."
)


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
        self.is_repeated = self._has_batches = self._is_at_start = False
        self._iterator: Iterator[Any] | None = None

    def _begin_epoch(self) -> Iterator[Any]:
        self.epoch += self._iterator is not None
        for taker in self._takers:
            taker.set_epoch(self.epoch)
        self._iterator = iter(self.loader)
        return self._iterator

    def draw(self) -> Packed | None:
        """The next batch that has samples, if a whole epoch has one."""
        self._is_at_start = False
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

    def whole_epoch(self) -> Iterator[Packed | None]:
        """The batches of the next whole epoch. The first is None if there are none."""
        if self._iterator is not None and not self._is_at_start:
            self._iterator = iter(())
        yield self.draw()
        yield from with_samples(self._iterator or ())
        if saves_state(self.loader):  # restored at the end of an epoch, it would lose count
            self._begin_epoch()
            self._is_at_start = True

    @property
    def has_begun(self) -> bool:
        return self._iterator is not None

    def state(self) -> Any:
        # Asking a loader that has not begun would begin it, and draw random numbers.
        return copy.deepcopy(self.loader.state_dict()) if self.has_begun else None

    def restore(self, state: Any) -> None:
        if state is not None:
            self.loader.load_state_dict(copy.deepcopy(state))
            self._iterator, self._is_at_start = None, True
            self._begin_epoch()  # now, since it draws from the global generator


def as_loader(shard: Any) -> Any:
    """A loader as it is. Any other shard is a loader of one batch, or of none."""
    if is_loader(shard):
        return shard
    return [shard] if shard is not None and count_samples(pack(shard)) else []


def require_restarts(loader: Any, agent: int) -> None:
    is_torchs = type(loader).__module__.startswith("torch.")
    if isinstance(loader, Iterator) and (is_torchs or not hasattr(loader, "__dict__")):
        raise TypeError(one_shot(loader, agent))


class Loaders:
    """Each agent's loader. `numbers` holds the agents' global numbers."""

    def __init__(self, loaders: Sequence[Any], numbers: Sequence[int]) -> None:
        self.loaders, self.numbers = loaders, numbers
        self.device: torch.device | None = None
        self.set_up()
        self._gave: dict[int, bool] = {}  # by row: whether its first draw gave a batch
        self._warned: set[str] = set()
        self.forget_rounds()

    def set_up(self) -> None:
        """Prepare to read. Lazy loaders replace this and the next three methods."""
        uses = Counter(map(id, self.loaders))
        for loader, number in zip(self.loaders, self.numbers, strict=True):
            require_restarts(loader, number)
            if uses[id(loader)] > 1 and _keeps_position(loader):
                raise ValueError(
                    f"agent {number} shares its {type(loader).__name__} with another agent, but it "
                    "keeps one position for all its readers. Build one for each agent."
                )
        self.passes = Passes(self.loaders, self.numbers)
        self._cycles = list(map(_Cycle, self.loaders, self.numbers, self.passes.readers))

    def next_batch(self, round: int | None, row: int) -> Packed | None:
        """An agent's next batch, if it has any."""
        return self._cycles[row].draw()

    def whole_epochs(self, row: int, count: int) -> Iterator[Packed | None]:
        """An agent's batches in its next whole epochs. An epoch without any gives None."""
        return chain.from_iterable(self._cycles[row].whole_epoch() for _ in range(count))

    def is_repeated(self, row: int) -> bool:
        """Whether an agent repeats its samples to fill a batch."""
        return self._cycles[row].is_repeated

    def forget_rounds(self) -> None:
        """Drop the batches that were kept to replay the latest rounds."""
        self._kept: dict[int, dict[int, Packed | None]] = {}

    def _kept_in(self, round: int) -> dict[int, Packed | None]:
        """What the agents that have trained in a round got first, by row."""
        if round not in self._kept:
            self._kept = {r: own for r, own in self._kept.items() if r > round - KEPT_ROUNDS}
        return self._kept.setdefault(round, {})

    def reads(self, round: int) -> Reads:
        """How to read a few agents' batch of a given round."""
        ways = (partial(way, round) for way in (self._read, self._draw, self._epochs))
        return Reads(len(self.numbers), *ways)  # type: ignore[arg-type]

    def draw(self, round: int | None = None) -> Batch:
        """Every agent's next batch; or that of a round, which can be asked for again."""
        return self._draw(round, torch.arange(len(self.numbers), device="cpu"))

    def _joined(self, batches: list[Packed | None]) -> Batch:
        # Moved before they are stacked, which would take them out of pinned memory.
        device = self.device
        return as_batch(batches if device is None else [own and own.to(device) for own in batches])

    def _read(self, round: int, rows: Tensor) -> Batch:
        kept = self._kept.get(round, {})
        return self._joined(
            [
                kept[row] if row in kept else glance(self.loaders[row], self.numbers[row], round)
                for row in rows.tolist()
            ]
        )

    def _draw(self, round: int | None, rows: Tensor) -> Batch:
        kept, wanted = {} if round is None else self._kept_in(round), rows.tolist()
        for row in wanted:
            if row not in kept:
                kept[row] = self.next_batch(round, row)
        self._check_first({row: kept[row] for row in wanted if row not in self._gave})
        return self._joined([kept[row] for row in wanted])

    def _epochs(self, round: int, rows: Tensor, count: int) -> Steps:
        kept = self._kept_in(round)

        def of_one(row: int) -> Iterator[Packed | None]:
            if row in kept:  # a replay, for which whole epochs would be too much to keep
                for epoch in range(count):
                    again = [own for _, own in epoch_from(self.loaders[row], round + epoch)]
                    yield from again if again else (kept[row],)
                return
            batches = self.whole_epochs(row, count)
            kept[row] = next(batches)
            self._check_first({} if row in self._gave else {row: kept[row]})
            yield from chain([kept[row]], batches)

        return side_by_side([filter(None, of_one(row)) for row in rows.tolist()], self._joined)

    def _check_first(self, batches: dict[int, Packed | None]) -> None:
        """Look at some agents' first batches, by row. Each warning comes once."""
        if not batches:
            return
        gave = {row: batch is not None for row, batch in batches.items()}
        if len(self._gave) + len(gave) == len(self.numbers):
            require_samples(len(self.numbers), any((self._gave | gave).values()))
        self._gave |= gave
        readers, without = self.passes.readers, [row for row in gave if not gave[row]]
        hidden = (row for row in without if next(iter(readers[row]), None))
        found = {
            _REPEATED: [row for row in gave if self.is_repeated(row)],
            _HIDDEN: list(self.passes.isolated(hidden)) if without else [],
        }
        for text, rows in found.items():
            if rows and text not in self._warned:
                self._warned.add(text)
                warn(text.format(agents_in_words([self.numbers[row] for row in rows])))

    def whole(self) -> Pass:
        self.passes.forget()  # the data may have changed since the last report
        return Pass(self.passes, range(len(self.numbers)))

    def to(self, device: torch.device | str) -> None:
        self.device = torch.device(device)

    def sizes(self) -> Tensor:
        return self.passes.sizes()

    def lengths(self) -> list[int | None]:
        """Each loader's batches in an epoch, if it says."""
        return list(map(length_of, self.loaders))

    def state_dict(self) -> dict[str, dict[int, Any]]:
        """The epochs, and the states of the loaders that have one, by the agents' numbers.

        The state of any loader that has not begun is None.
        """
        known = [c for c in self._cycles if saves_state(c.loader) or not c.has_begun]
        return {
            "loaders": {c.agent: c.state() for c in known},
            "epochs": {c.agent: c.epoch for c in self._cycles},
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        states, epochs = state_dict.get("loaders", {}), state_dict.get("epochs", {})
        lost = []
        self.forget_rounds()
        for cycle in self._cycles:
            cycle.epoch = epochs.get(cycle.agent, cycle.epoch)
            is_unused = states.get(cycle.agent) is None and not cycle.has_begun
            if cycle.agent in states and (is_unused or saves_state(cycle.loader)):
                cycle.restore(states[cycle.agent])
            elif not isinstance(cycle.loader, list):  # one fixed batch
                lost.append(cycle.agent)
        if lost:
            warn(
                f"the loaders of {agents_in_words(lost)} cannot go on where they were, so the "
                "order of the data will differ from that of an unbroken run. To keep it, use "
                "loaders with a state_dict, such as torchdata's StatefulDataLoader."
            )

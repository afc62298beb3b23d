"""A loader for each agent: their batches for training, and passes over them for reports."""

import copy
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchpenal.backend.batches import (
    IDLE,
    Batch,
    Columns,
    Layout,
    Pass,
    RaggedBatch,
    ReadColumns,
    gathered,
)
from torchpenal.backend.packing import Packed, count_samples, is_graph, pack
from torchpenal.data.readers import RandomStates, Reader, saves_state
from torchpenal.errors import agents_in_words, warn

_END = object()


def is_loader(shard: Any) -> bool:
    """Whether a shard yields batches. Arrays, sequences and data sets hold samples."""
    holds_samples = isinstance(shard, (Mapping, list, tuple, str, bytes, Dataset))
    is_one_batch = hasattr(shard, "__array__") or is_graph(shard)
    return isinstance(shard, Iterable) and not holds_samples and not is_one_batch


def _one_shot(loader: Any, agent: int) -> str:
    return (
        f"the data of agent {agent} is a {type(loader).__name__}, which can be read only once, but "
        "it is read in every epoch and for reports. Give the DataLoader itself, or an object whose "
        "__iter__ starts afresh."
    )


def _keeps_position(loader: Any) -> bool:
    has_workers = getattr(loader, "persistent_workers", False)
    return has_workers or saves_state(loader) or isinstance(loader, Iterator)


def as_batch(batches: Sequence[Packed | None], absent: int = 0) -> Batch:
    """The agents' own batches as one. Those who have none get the size `absent` in its layout."""
    present = gathered([batch for batch in batches if batch is not None])
    if all(batch is not None for batch in batches):
        return present
    sizes = [absent if batch is None else 1 for batch in batches]
    return RaggedBatch(Layout(torch.tensor(sizes, device="cpu")), [present] if 1 in sizes else [])


class _Cycle:
    """One loader's batches, epoch after epoch."""

    def __init__(self, loader: Any, agent: int) -> None:
        is_built_in = not hasattr(loader, "__dict__") or type(loader).__module__.startswith(
            "torch."
        )
        if isinstance(loader, Iterator) and is_built_in:
            raise TypeError(_one_shot(loader, agent))
        self.loader, self.agent, self.reader = loader, agent, Reader(loader)
        self.has_rows = False
        self._iterator: Iterator[Any] | None = None

    def draw(self) -> Any:
        """The next batch, or `_END` if the loader is empty."""
        batch = _END if self._iterator is None else next(self._iterator, _END)
        # A loader that was restored at the end of an epoch first finishes that one.
        for _ in range(1 + (self._iterator is None and saves_state(self.loader))):
            if batch is _END:
                self._iterator = iter(self.loader)
                batch = next(self._iterator, _END)
        return self.checked(batch)

    def checked(self, first: Any) -> Any:
        """An epoch's batch. Refuses a loader that has run dry for good."""
        if first is _END and self.has_rows:
            raise ValueError(_one_shot(self.loader, self.agent))
        self.has_rows = first is not _END
        return first

    def state(self) -> Any:
        # Asking a loader that has not begun would begin it, and draw random numbers.
        return None if self._iterator is None else copy.deepcopy(self.loader.state_dict())

    def restore(self, state: Any) -> None:
        if state is not None:
            self.loader.load_state_dict(copy.deepcopy(state))
            self._iterator = iter(self.loader)  # now, since it draws from the global generator


class Loaders:
    """Each agent's loader. `numbers` holds the agents' global numbers."""

    def __init__(self, loaders: Sequence[Any], numbers: Sequence[int]) -> None:
        self._cycles = [_Cycle(*pair) for pair in zip(loaders, numbers, strict=True)]
        uses = Counter(map(id, loaders))
        for loader, number in zip(loaders, numbers, strict=True):
            if uses[id(loader)] > 1 and _keeps_position(loader):
                raise ValueError(
                    f"agent {number} shares its {type(loader).__name__} with another agent, but it "
                    "keeps one position for all its readers. Build one for each agent."
                )
        self.device: torch.device | None = None
        self._random = RandomStates(loaders)
        self._sizes: Tensor | None = None
        self._columns: dict[ReadColumns, dict[int, list[Columns]]] = {}
        self._labels: list[tuple[Tensor, Batch]] | None = None

    def __len__(self) -> int:
        return len(self._cycles)

    def _packed(self, batch: Any) -> Packed | None:
        if batch is _END:
            return None
        return pack(batch) if self.device is None else pack(batch).to(self.device)

    def _require_rows(self) -> None:
        if not any(cycle.has_rows for cycle in self._cycles):
            raise ValueError(
                f"none of the {len(self)} loaders gave a batch. Check that they have data, and "
                "that drop_last=True does not drop it all."
            )

    def draw(self) -> Batch:
        """Every agent's next batch."""
        batches = [self._packed(cycle.draw()) for cycle in self._cycles]
        self._require_rows()
        return as_batch(batches)

    def _read(self, rows: Sequence[int]) -> Iterator[tuple[list[Packed | None], Tensor]]:
        """Some agents' batches side by side, with their samples. Every pass draws alike."""
        cycles, random = [self._cycles[row] for row in rows], copy.copy(self._random)
        iterators = [iter(cycle.reader) for cycle in cycles]
        total = None
        while True:
            with random.in_use():
                drawn = [next(iterator, _END) for iterator in iterators]
            if total is None:
                drawn = list(map(_Cycle.checked, cycles, drawn))
            elif all(batch is _END for batch in drawn):
                break
            batches = list(map(self._packed, drawn))
            counts = [0 if batch is None else count_samples(batch) for batch in batches]
            samples = torch.tensor(counts, device="cpu")
            total = samples if total is None else total + samples
            yield batches, samples
        if list(rows) == list(range(len(self))):
            self._require_rows()
            self._sizes = total

    def steps(self, rows: Sequence[int]) -> Iterator[tuple[Batch, Tensor]]:
        for step, (batches, samples) in enumerate(self._read(rows)):
            # An agent without rows runs what needs no data, once.
            yield as_batch(batches, IDLE if step else 0), samples if step else samples.clamp(min=1)

    def whole(self) -> Pass:
        return Pass(self, range(len(self)))

    def sizes(self) -> Tensor:
        """Each loader's samples in a pass, which is made if there has been none."""
        if self._sizes is None:
            for _ in self._read(range(len(self))):
                pass
        assert self._sizes is not None
        return self._sizes

    def lengths(self) -> list[int | None]:
        """Each loader's batches in an epoch, if it says."""

        def length(loader: Any) -> int | None:
            try:
                return len(loader)
            except (TypeError, NotImplementedError):
                return None

        return [length(cycle.loader) for cycle in self._cycles]

    def labels(self) -> list[tuple[Tensor, Batch]]:
        """An agent's row, and what follows the inputs in its batches. They are read only once."""
        if self._labels is None:
            found: dict[tuple[Any, ...], list[tuple[Any, ...]]] = {}
            for batches, _ in self._read(range(len(self))):
                for row, packed in enumerate(batches):
                    if packed is None:
                        continue
                    batch = packed.unpack()
                    if not isinstance(batch, (list, tuple)):
                        return [(torch.tensor([row], device="cpu"), batch)]  # for the error
                    rest = [x if isinstance(x, Tensor) and x.ndim else None for x in batch[1:]]
                    shapes = [x if x is None else x.shape[1:] for x in rest]
                    found.setdefault((row, *shapes), []).append((None, *rest))
            self._labels = [
                (
                    torch.tensor(key[:1], device="cpu"),
                    tuple(
                        None if x[0] is None else torch.cat(x)[None]
                        for x in zip(*same, strict=True)
                    ),
                )
                for key, same in found.items()
            ]
        return self._labels

    def columns(self, read: ReadColumns) -> dict[int, list[Columns]]:
        """What `read` gives on each agent's batches. The loaders are read once for each `read`."""
        if read not in self._columns:
            found: dict[int, list[Columns]] = {}
            for batches, _ in self._read(range(len(self))):
                for row, packed in enumerate(batches):
                    if packed is not None:
                        found.setdefault(row, []).append(read(packed.unpack()))
            self._columns[read] = found
        return self._columns[read]

    def state_dict(self) -> dict[int, Any]:
        """The states of the loaders that have one, by their agents' global numbers."""
        return {c.agent: c.state() for c in self._cycles if saves_state(c.loader)}

    def load_state_dict(self, states: Mapping[int, Any]) -> None:
        lost = []
        for cycle in self._cycles:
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

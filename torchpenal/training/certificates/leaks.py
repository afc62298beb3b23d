"""Looks for signs that held-out samples are not new to the model, or not independent."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from torchpenal.agents import Agents
from torchpenal.backend.batches import Batch
from torchpenal.data import AgentData
from torchpenal.data.overlap import Overlap, count_overlap
from torchpenal.methods.base import Method
from torchpenal.network.world import World
from torchpenal.training.certificates.stopping import could_overfit
from torchpenal.training.reports.held_out import HeldOutData
from torchpenal.training.source import BatchSource

_TRAINING = "training samples"
# The shares of copies that void a certificate. Real tables often have fewer than the first.
_MOST_COPIES, _MOST_MEMORISED = 1 / 3, 0.05
# For each earlier `fit` of some agents, a function that gives its data if that is still there.
_trained_on: "weakref.WeakKeyDictionary[Agents, list[Callable[[], Any]]]" = (
    weakref.WeakKeyDictionary()
)


def remember(agents: Agents, data: Any) -> None:
    """Note that the agents are trained on some data, without keeping that alive."""
    known = _trained_on.setdefault(agents, [])
    if isinstance(data, AgentData) and not any(own() is data for own in known):
        known.append(weakref.ref(data))


class Leak(NamedTuple):
    """What was found and what to do, and whether it rules out a certificate."""

    text: str
    voids: bool


class Leaks:
    """Compares held-out samples with each set that had a say in the model.

    All processes must call it together. Samples are compared only within a process.
    """

    def __init__(self, method: Method, source: BatchSource, data: HeldOutData) -> None:
        self._source, self._data, self._world = source, data, method.network.world
        self._agents = method.agents
        self._found: list[Leak] = []
        # The sets that are yet to be compared, with what to call their samples.
        self._pending: list[tuple[str, Batch]] = []
        if source.stream is None:
            self._pending.append((_TRAINING, source.latest))
        if source.has_eval_data:
            self._pending.append(("in eval_data", source.evaluation_batch))
        earlier = [own() for own in _trained_on.get(method.agents, [])]
        earlier = [own for own in earlier if own is None or own is not source.shards]
        are_gone = self._world.gather([own is None for own in earlier])
        if any(own != [False] * len(earlier) for own in are_gone):
            self.suspect("the agents were trained on other data before", voids=False)
        else:
            self._pending += [("in the data of an earlier fit", own.whole()) for own in earlier]

    def also_compare(self, other: HeldOutData) -> None:
        self._pending.append((f"in {other.role}", other.samples))

    def suspect(self, cause: str, voids: bool) -> None:
        """Note a past of the model that cannot be compared with the samples."""
        text = f"{cause}, which may have held samples of {self._data.role}. If so, start anew"
        self._found.append(Leak(text, voids))

    def found(self) -> list[Leak]:
        """All the leaks. Of a stream, only the latest batch is compared."""
        while self._pending:
            self._found += self._compare(*self._pending.pop(0))
        is_stream = self._source.stream is not None
        return self._found + (self._compare(_TRAINING, self._source.latest) if is_stream else [])

    def _compare(self, name: str, batch: Batch) -> list[Leak]:
        with self._data.reading():
            everyone: list[Overlap] = self._world.gather(count_overlap(batch, self._data.samples))
        overlap = _total(everyone)
        if self._data.is_shared:  # each process has counted the whole set
            overlap = max(everyone, key=lambda own: (own.is_beyond_chance, own.shared))
        role, are_copies = self._data.role, overlap.twins_are_copies or not overlap.repeated
        if overlap.is_beyond_chance or (overlap.shared and are_copies):
            text = (
                f"{overlap.shared:,} of the {overlap.held_out:,} samples in {role} are also "
                f"{name}. Hold them out before any training or oversampling, as with "
                "data.split(0.3), and drop duplicates first"
            )
            memorises = could_overfit(self._agents, overlap.training)
            most = overlap.held_out * (_MOST_MEMORISED if memorises else _MOST_COPIES)
            return [Leak(text, voids=overlap.is_beyond_chance or overlap.shared > most)]
        repeats = _on_repeats(overlap, role) if name == _TRAINING else None
        return [] if repeats is None else [Leak(repeats, voids=True)]


def _total(overlaps: list[Overlap]) -> Overlap:
    return Overlap(*map(sum, zip(*overlaps, strict=True)))


def _on_repeats(overlap: Overlap, role: str) -> str | None:
    are_many = overlap.repeated_held_out > _MOST_COPIES * overlap.held_out
    if overlap.has_repeats_beyond_chance or (are_many and overlap.twins_are_copies):
        return (
            f"{overlap.repeated_held_out:,} of the {overlap.held_out:,} samples in {role} repeat "
            "another, so they are not independent. Give each sample once, to one agent"
        )
    return None


def repeats_in(batch: Batch, world: World) -> str | None:
    """What to say of samples that are plainly copies of each other, if they are."""
    return _on_repeats(_total(world.gather(count_overlap(None, batch))), "data")

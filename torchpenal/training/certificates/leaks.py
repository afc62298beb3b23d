"""Looks for signs that held-out samples are not new to the model, or not independent."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from torchpenal.agents import Agents
from torchpenal.backend.batches import Batch
from torchpenal.data import AgentData
from torchpenal.data.overlap import Overlap, count_overlap
from torchpenal.methods.base import Method
from torchpenal.training.reports.held_out import HeldOutData
from torchpenal.training.source import BatchSource

_TRAINING = "training samples"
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

    def _count(self, batch: Batch) -> Overlap:
        with self._data.reading():
            everyone: list[Overlap] = self._world.gather(count_overlap(batch, self._data.samples))
        if self._data.is_shared:  # each process has counted the whole set
            return max(everyone, key=lambda own: (own.is_beyond_chance, own.shared))
        return Overlap(*map(sum, zip(*everyone, strict=True)))

    def _compare(self, name: str, batch: Batch) -> list[Leak]:
        overlap = self._count(batch)
        whole = f"of the {overlap.held_out:,} samples in {self._data.role}"
        if overlap.is_beyond_chance or (overlap.shared and not overlap.repeated):
            text = (
                f"{overlap.shared:,} {whole} are also {name}. Hold them out before any "
                "training, as with data.split(0.3), and use them for nothing else"
            )
            return [Leak(text, overlap.is_beyond_chance or 2 * overlap.shared > overlap.held_out)]
        if name == _TRAINING and overlap.has_repeats_beyond_chance:
            text = (
                f"{overlap.repeated_held_out:,} {whole} repeat another, so they are not "
                "independent. Give each once, and a set that all agents share without tp.AgentData"
            )
            return [Leak(text, True)]
        return []

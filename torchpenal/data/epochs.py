"""Epochs of a loader's copy that depend only on a seed, so that any batch can be found again."""

from collections.abc import Iterator
from itertools import count, islice
from typing import Any

from torchpenal import randomness
from torchpenal.backend.packing import Packed
from torchpenal.data.readers import Reader, with_samples
from torchpenal.data.samplers import follows_its_sampler
from torchpenal.data.twins import RandomStates, seed_globals, twin

_GLANCE_STREAM = 22  # keeps these draws apart from others
_FIRST_BATCHES = 4  # among which a glance chooses, if it cannot skip to any other


def length_of(loader: Any) -> int | None:
    """Its batches in an epoch, if it says."""
    try:
        return len(loader)
    except (TypeError, ValueError, NotImplementedError):
        return None


def _can_skip(loader: Any) -> bool:
    return follows_its_sampler(loader) and bool(length_of(loader))


def epoch_from(
    loader: Any, seed: int, start: int = 0, fewest: int = 1
) -> Iterator[tuple[int, Packed]]:
    """The batches with samples from place `start` on, each with its place.

    The loader and the global generators stay as they are. A `DataLoader` skips without reading.
    A copy may be near the end of an epoch, so one with under `fewest` batches is begun again.
    """
    random, end = RandomStates([loader]), object()
    copy = twin(loader, lambda _, new: vars(new).update(persistent_workers=False))
    first = start if _can_skip(loader) else 0
    with random.in_use():
        random.reseed(seed)
        if _can_skip(loader):
            vars(copy)["batch_sampler"] = list(islice(copy.batch_sampler, start, len(loader)))
        batches = iter(copy)
    for place in count(first):
        with random.in_use():
            seed_globals(randomness.key(seed, place))  # whatever was skipped
            batch = next(batches, end)
            if batch is end and place < fewest:
                batch = next(batches := iter(copy), end)
        if batch is end:
            return
        if place >= start:
            yield from ((place, own) for own in with_samples([batch]))


def repeated(loader: Any, agent: int, number: int) -> Packed | None:
    """A full batch, for a loader whose `drop_last` leaves it none."""
    with RandomStates([loader]).in_use():
        return Reader(loader, agent).repeated(number)


def glance(loader: Any, agent: int, round: int) -> Packed | None:
    """A batch like those that training gets. Successive rounds give different ones."""
    skips = _can_skip(loader)
    epoch, place = divmod(round, len(loader) if skips else _FIRST_BATCHES)
    seed = randomness.key(_GLANCE_STREAM, agent, epoch)
    found = list(islice(epoch_from(loader, seed, place), 1)) if skips else []
    found = found or list(islice(epoch_from(loader, seed, fewest=2), _FIRST_BATCHES))
    return found[round % len(found)][1] if found else repeated(loader, agent, round)

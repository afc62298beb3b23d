"""Which samples of a data set are an agent's: those that its sampler can draw, each once."""

import copy
from collections import Counter
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import torch
from torch.utils import data

from torchpenal.data.twins import twin

# An unknown sampler is run until even its rarest sample has come this often, which leaves little
# chance that another has not come at all; or until it has drawn so many times the data set.
_LEAST_DRAWS, _MOST_PASSES = 8, 200
_DEPTH = 3  # reaches a data set in a subset of a subset
_LOADERS_OF_GRAPHS = ("DataLoader", "DenseDataLoader", "DataListLoader")  # PyG's others cut one up


def takers_of_epochs(owner: Any) -> list[Any]:
    """The parts of a loader or a sampler that have `set_epoch`."""
    parts = {id(owner): owner}
    for _ in range(_DEPTH):
        names = ("batch_sampler", "sampler", "dataset")
        inner = [getattr(part, name, None) for part in parts.values() for name in names]
        parts |= {id(part): part for part in inner}
    return [part for part in parts.values() if callable(getattr(part, "set_epoch", None))]


def _plain(keys: Any) -> Any:
    """A key, or several, as Python's own numbers, which can be counted and sorted."""
    return keys.tolist() if hasattr(keys, "tolist") else keys


def _stated_keys(sampler: Any) -> list[Any] | None:
    """The keys of a sampler whose class tells them."""
    iterate = getattr(type(sampler), "__iter__", None)
    if iterate in (data.SequentialSampler.__iter__, data.RandomSampler.__iter__):
        return list(range(len(sampler.data_source)))
    if iterate is data.WeightedRandomSampler.__iter__:
        return torch.as_tensor(sampler.weights).nonzero().flatten().tolist()
    if iterate is data.DistributedSampler.__iter__:  # shuffling deals the samples anew each epoch
        return list(range(len(sampler.dataset)) if sampler.shuffle else sampler)
    keys = _plain(sampler.indices if iterate is data.SubsetRandomSampler.__iter__ else sampler)
    if isinstance(keys, (list, tuple, range)):
        keys = list(map(_plain, keys))
        return None if any(isinstance(key, list) for key in keys) else list(dict.fromkeys(keys))
    return None


class EverySample:
    """Takes the place of a `DataLoader`'s sampler, and gives each of its samples once.

    Attributes:
        chosen: Batches of keys to give instead.
        given: The batches given, since a reader last set it to 0.
        is_partial: Whether an unknown sampler was seen to draw only a part of the data set.
        is_uneven: Whether the sampler draws some samples more often than others.
    """

    def __init__(self, loader: data.DataLoader[Any]) -> None:
        self._dataset, self._collates = loader.dataset, loader.batch_sampler is not None
        self._sampler: Any = loader.batch_sampler if self._collates else loader.sampler
        self.batch_size: int | None = None
        if isinstance(self._sampler, data.BatchSampler) and _is_standard(type(self._sampler)):
            self._sampler, self.batch_size = self._sampler.sampler, self._sampler.batch_size
        self.takes_lists = self._collates or self.batch_size is not None
        self.chosen: list[list[Any]] | None = None
        self.is_partial = self.is_uneven = False
        self._length = self.given = 0
        self._replaced = twin(loader.batch_sampler if self._collates else loader.sampler)

    def __iter__(self) -> Iterator[Any]:
        batches = self.batches() if self.chosen is None else self.chosen
        self._length = len(batches)
        for batch in batches:
            self.given += 1
            yield batch if self.takes_lists else batch[0]

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_replaced"), name)  # for a subclass's own `__iter__`

    def __len__(self) -> int:
        return self._length or len(self.batches())

    def batches(self) -> list[list[Any]]:
        """The keys, in batches no larger than the loader's."""
        sampler, size = self._sampler, self.batch_size or 1
        if (keys := _stated_keys(sampler)) is not None:
            weights = getattr(sampler, "weights", None)
            self.is_uneven = weights is not None and len(weights[keys].unique()) > 1
        elif self.batch_size is None:
            return self._drawn()  # its own batches, whose samples may have to be of one shape
        else:
            keys = [key for batch in self._drawn() for key in batch]
        return [keys[start : start + size] for start in range(0, len(keys), size)]

    def _drawn(self) -> list[list[Any]]:
        """Run a copy of the sampler, and keep of each batch the keys that are new."""
        sampler, draws, batches = twin(self._sampler), Counter[Any](), []
        if self.batch_size is None and hasattr(sampler, "drop_last") and self._collates:
            vars(sampler)["drop_last"] = False
        takers = [part for part in takers_of_epochs(sampler) if not isinstance(part, data.Dataset)]
        total = len(self._dataset if isinstance(self._dataset, Sized) else sampler)
        budget, epochs, known = _MOST_PASSES * total, range(1), 0
        while budget > 0:
            for keys in self._epochs(sampler, takers, epochs):
                if new := [key for key in dict.fromkeys(keys) if key not in draws]:
                    batches.append(new)
                draws.update(keys)
                if (budget := budget - len(keys)) <= 0:
                    break
            least = min(draws.values(), default=epochs.stop)
            if epochs.stop == 1:
                self.is_uneven = max(draws.values(), default=least) > least
            has_settled = len(draws) == known and min(least, epochs.stop) >= _LEAST_DRAWS
            if has_settled or len(draws) >= total:
                break
            epochs, known = range(epochs.stop, 2 * epochs.stop), len(draws)
        self.is_partial = len(draws) < total
        return batches

    def _epochs(self, sampler: Any, takers: list[Any], epochs: range) -> Iterable[list[Any]]:
        gives_batches = self._collates and self.batch_size is None
        for epoch in epochs:
            for taker in takers if epoch else ():  # the first is the one that training has reached
                taker.set_epoch(epoch - 1)
            for drawn in map(_plain, sampler):
                is_batch = gives_batches or isinstance(drawn, list)
                self.takes_lists |= is_batch
                yield list(map(_plain, drawn)) if is_batch else [drawn]


def _is_standard(kind: type) -> bool:
    return kind.__module__.startswith(("torch.", "torchdata."))


def follows_its_sampler(loader: Any) -> bool:
    """Whether it is a `DataLoader` whose batches are those that its `batch_sampler` lists."""
    if not isinstance(loader, data.DataLoader) or isinstance(loader.dataset, data.IterableDataset):
        return False
    iterates = next(kind for kind in type(loader).__mro__ if "__iter__" in vars(kind))
    return _is_standard(iterates) and loader.batch_sampler is not None


def _is_shuffling(sampler: Any) -> bool:
    return _is_standard(type(sampler)) and type(sampler).__name__ == "RandomSampler"


def _listed_keys(sampler: Any) -> list[Any] | None:
    """The keys, as often as they are listed, of a sampler that `restricted` can rebuild."""
    kind = type(sampler)
    if _is_shuffling(sampler):
        return list(range(len(sampler.data_source)))
    if kind in (data.SequentialSampler, data.WeightedRandomSampler):
        return _stated_keys(sampler)
    if isinstance(sampler, data.DistributedSampler) and _is_standard(kind) and not sampler.shuffle:
        return list(data.DistributedSampler.__iter__(sampler))
    keys = _plain(sampler.indices if kind is data.SubsetRandomSampler else sampler)
    return list(map(_plain, keys)) if isinstance(keys, (list, tuple, range)) else None


def keys_to_split(loader: Any, agent: int) -> list[Any]:
    """The keys of an agent's samples. It raises unless the loader can be `restricted` to some."""
    kinds, batches = type(loader).__mro__, getattr(loader, "batch_sampler", None)
    pyg = [kind.__name__ for kind in kinds if kind.__module__.startswith("torch_geometric.")]
    if not isinstance(loader, data.DataLoader):
        found = "is no DataLoader"
    elif not set(pyg) <= set(_LOADERS_OF_GRAPHS):
        found = "draws from one graph"
    elif isinstance(loader.dataset, data.IterableDataset):
        found = "reads an IterableDataset"
    elif not _is_standard(next(kind for kind in kinds if "__iter__" in vars(kind))):
        found = "has its own __iter__"
    elif batches is None:
        found = "has batch_size=None"
    elif not (isinstance(batches, data.BatchSampler) and _is_standard(type(batches))):
        found = f"takes its batches from a {type(batches).__name__}"
    elif (keys := _listed_keys(batches.sampler)) is None:
        found = f"takes its samples from a {type(batches.sampler).__name__}"
    else:
        return list(dict.fromkeys(keys))
    raise TypeError(
        f"the {type(loader).__name__} of agent {agent} {found}, so its samples cannot be split. "
        "Give each part its own loaders, and build one AgentData for each."
    )


def restricted(loader: Any, keys: list[Any], memo: dict[int, Any]) -> Any:
    """A copy of the loader over only these keys, if there are any.

    Its generators are copies too. Those made with one `memo` are shared as the originals are.
    """
    if not keys:
        return None
    old, subset = loader.batch_sampler.sampler, data.Subset(loader.dataset, keys)
    generator = copy.deepcopy(getattr(old, "generator", None), memo)
    listed, places = _listed_keys(old) or [], {key: place for place, key in enumerate(keys)}
    draws = max(1, round(len(old) * len(keys) / len(listed)))
    sampler: Any = [places[key] for key in listed if key in places]
    if type(old) is data.SequentialSampler:
        sampler = data.SequentialSampler(subset)
    elif type(old) is data.SubsetRandomSampler:
        sampler = data.SubsetRandomSampler(sampler, generator)
    elif type(old) is data.WeightedRandomSampler:
        weights = old.weights[keys].tolist()
        sampler = data.WeightedRandomSampler(weights, draws, old.replacement, generator)
    elif _is_shuffling(old):
        sampler = type(old)(subset, old.replacement, draws, generator)
    new = twin(loader)
    new.batch_sampler.sampler = sampler
    vars(new).update(
        dataset=subset, sampler=sampler, generator=copy.deepcopy(loader.generator, memo)
    )
    return new

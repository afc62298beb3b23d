"""Lets reports read a loader without changing what it gives to training."""

import copy
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torchpenal.backend import contents

_GENERATORS = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)
_DEPTH = 6  # reaches the generator of a transform, in a list, in a data set, in a subset
_MOST_PARTS = 64  # a longer list holds samples


def saves_state(loader: Any) -> bool:
    """Whether it can say where it is, and go on from there."""
    return hasattr(loader, "state_dict") and hasattr(loader, "load_state_dict")


def _generators_in(value: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    if id(value) in seen or isinstance(value, (str, int, float, torch.Tensor)):
        return
    seen.add(id(value))
    if isinstance(value, _GENERATORS):
        yield from () if isinstance(value, random.SystemRandom) else (value,)
    elif depth:
        parts = [*getattr(value, "__dict__", {}).values()]
        if isinstance(value, (list, tuple, dict)) and len(value) <= _MOST_PARTS:
            parts += value.values() if isinstance(value, dict) else value
        for part in parts:
            yield from _generators_in(part, depth - 1, seen)


def _exchange(generator: Any, state: Any = None) -> Any:
    """Return the generator's state, and give it `state` if there is one."""
    if isinstance(generator, np.random.Generator):
        old = generator.bit_generator.state
        generator.bit_generator.state = state or old
        return old
    get, put = (
        ("getstate", "setstate") if hasattr(generator, "getstate") else ("get_state", "set_state")
    )
    old = getattr(generator, get)()
    if state is not None:
        getattr(generator, put)(state)
    return old


class RandomStates:
    """Other states for the global generators, and for those that some loaders or data sets hold."""

    def __init__(self, owners: Iterable[Any]) -> None:
        seen = {id(torch.default_generator)}
        own = [found for owner in owners for found in _generators_in(owner, _DEPTH, seen)]
        seeded = [torch.Generator().manual_seed(0), random.Random(0), np.random.RandomState(0)]
        self._own, self._states = own, [_exchange(generator) for generator in (*seeded, *own)]

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """A block that draws from these states, and leaves the generators as it found them."""
        generators = [torch.default_generator, random, np.random, *self._own]
        outer = list(map(_exchange, generators, self._states))
        try:
            yield
        finally:
            self._states = list(map(_exchange, generators, outer))


def _twin(value: Any, memo: dict[int, Any]) -> Any:
    """A copy of all that may hold a position, such as loaders and samplers. The data is shared."""
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, (np.ndarray, torch.Tensor)) and value.ndim == 1:  # may be an order
        return value.copy() if isinstance(value, np.ndarray) else value.clone()
    if type(value) in (list, tuple, dict):
        if len(value) > _MOST_PARTS:
            return copy.copy(value)
        if isinstance(value, dict):
            return {key: _twin(item, memo) for key, item in value.items()}
        return type(value)(_twin(item, memo) for item in value)
    is_data = isinstance(value, (Mapping, Sequence, Dataset)) and not isinstance(
        value, IterableDataset
    )
    attributes = {} if is_data or not isinstance(value, Iterable) else contents.fields(value)
    if not attributes or hasattr(value, "fileno") or hasattr(value, "__array__"):
        return value
    new = memo[id(value)] = (
        object.__new__(type(value)) if isinstance(value, DataLoader) else copy.copy(value)
    )
    if isinstance(value, DataLoader):
        # Persistent workers, and a stateful loader's position, are in the iterator that it keeps.
        dropped = [
            k for k, v in attributes.items() if hasattr(v, "__next__") or k == "next_iter_state"
        ]
        attributes |= {**dict.fromkeys(dropped), "persistent_workers": False}
    for name, item in attributes.items():
        if hasattr(new, "__dict__") and name in vars(value):
            vars(new)[name] = _twin(item, memo)
        else:
            object.__setattr__(new, name, _twin(item, memo))
    return new


class Reader:
    """Goes through a loader from its start, with a position of its own."""

    def __init__(self, loader: Iterable[Any]) -> None:
        self._loader = loader
        # Any other loader may keep its position anywhere, so it is copied before training moves it.
        self._twin = None if isinstance(loader, DataLoader) else _twin(loader, {})
        self._may_be_midway = self._twin is not None and saves_state(loader)

    def __iter__(self) -> Iterator[Any]:
        if self._twin is None:
            yield from _twin(self._loader, {})
            return
        if self._may_be_midway:
            for _ in self._twin:
                pass
        self._may_be_midway = saves_state(self._loader)
        yield from self._twin
        self._may_be_midway = False

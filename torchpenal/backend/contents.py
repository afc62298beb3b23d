"""Walks, compares and copies the value of a plain attribute: containers, objects and tensors."""

import copy
import enum
import logging
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpenal.backend import compat

# These have attributes, but are no state of the model that refers to them.
_OPAQUE = (
    *(type, types.ModuleType, types.FunctionType, types.MethodType, enum.Enum, logging.Logger),
    *(nn.Module, Tensor),
)


def fields(value: Any) -> dict[str, Any]:
    """The attributes of a plain object, from its `__dict__` and its slots."""
    if isinstance(value, _OPAQUE):
        return {}
    slots = [
        name
        for kind in type(value).__mro__
        if "__slots__" in vars(kind)
        for name, member in vars(kind).items()
        if isinstance(member, types.MemberDescriptorType) and hasattr(value, name)
    ]
    return {**getattr(value, "__dict__", {}), **{name: getattr(value, name) for name in slots}}


def walk(value: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """The value and all that it contains, depth first."""
    seen = set() if seen is None else seen
    yield value
    if isinstance(value, (Tensor, int, float, str, types.NoneType)) or id(value) in seen:
        return
    seen.add(id(value))
    items = [*value] if isinstance(value, (list, tuple, set, deque, dict)) else []
    items += value.values() if isinstance(value, dict) else []
    for item in (*items, *fields(value).values()):
        yield from walk(item, seen)


def tensors(value: Any) -> list[Tensor]:
    return [part for part in walk(value) if isinstance(part, Tensor)]


class Snapshot:
    """A record of a value, which tells later whether it was replaced or changed in place."""

    def __init__(self, value: Any) -> None:
        self._parts = [(part, self._stamp(part)) for part in walk(value)]

    @staticmethod
    def _stamp(part: Any) -> int | None:
        if isinstance(part, Tensor):
            return compat.write_counts([part])[0]
        return hash(part.tobytes()) if isinstance(part, np.ndarray) else None

    def changed_in_place(self) -> bool:
        """Whether one of the recorded tensors or arrays has been written into."""
        return any(stamp != self._stamp(part) for part, stamp in self._parts)

    def matches(self, value: Any) -> bool:
        now = [*walk(value)]
        return (
            len(now) == len(self._parts)
            and all(new is old for new, (old, _) in zip(now, self._parts, strict=True))
            and not self.changed_in_place()
        )


def equal(first: Any, second: Any) -> bool:
    """Whether two values have the same structure and hold the same numbers."""

    def same(a: Any, b: Any) -> bool:
        if a is b or type(a) is not type(b):
            return a is b
        if isinstance(a, Tensor):
            return a.dtype == b.dtype and torch.equal(a.to_dense(), b.to_dense())
        if isinstance(a, (list, tuple, set, deque, dict)):
            return len(a) == len(b)  # the walk goes on to their items
        return bool(fields(a)) or np.array_equal(a, b)

    left, right = [*walk(first)], [*walk(second)]
    return len(left) == len(right) and all(map(same, left, right))


def copied(
    value: Any, of_tensor: Callable[[Tensor], Tensor], memo: dict[int, Any] | None = None
) -> Any:
    """A copy of the containers, objects and arrays in `value`, with `of_tensor` of each tensor."""
    if isinstance(value, Tensor):
        return of_tensor(value)
    if isinstance(value, (int, float, str, types.NoneType, *_OPAQUE)):
        return value
    memo = {} if memo is None else memo
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, tuple):
        items = [copied(item, of_tensor, memo) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    attributes = fields(value)
    if not attributes and not isinstance(
        value, (list, set, deque, dict, np.ndarray, types.SimpleNamespace)
    ):
        return copy.copy(value) if hasattr(value, "__dict__") else value
    new = memo[id(value)] = copy.copy(value)
    if isinstance(value, dict):
        for key, item in value.items():
            new[key] = copied(item, of_tensor, memo)
    elif isinstance(value, (list, deque)):
        new.clear()
        new.extend([copied(item, of_tensor, memo) for item in value])
    for name, item in attributes.items():
        object.__setattr__(new, name, copied(item, of_tensor, memo))
    return new

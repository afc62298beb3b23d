"""A part's state, and the walker that saves, restores, moves and resets it."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, MutableMapping
from dataclasses import MISSING
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpenal.errors import choice

Scope = Literal["agent", "holder", "global"]
Sections = dict[str, dict[str, Any]]
"""Stored state: `memory` by key, `holder_memory` by constraint and key, `shared_memory` by key."""

S = TypeVar("S")


class _Storage(NamedTuple):
    """What `stored` was told."""

    scope: Scope
    key: str | None
    keeps_dtype: bool
    is_dict: bool


def stored(
    scope: Scope,
    key: str | None = None,
    *,
    default: Any = MISSING,
    keeps_dtype: bool = False,
    is_dict: bool = False,
) -> Any:
    """Declare a field of a part's state.

    Args:
        scope: `"agent"` is a tensor indexed by agent, and `"holder"` one indexed by the holders
            of the part's constraint. `"global"` is a number or a tensor that all agents agree on.
        key: Its name in checkpoints. The default is the field's name, so give the old one here
            when you rename a field.
        default: Its value at first, and in a checkpoint that lacks it.
        keeps_dtype: Whether it keeps its dtype when the agents change theirs. Integers always do.
        is_dict: Whether it is a dict of such values, each stored under `key` plus its own key.
    """
    choice("scope", scope, ("agent", "holder", "global"))
    metadata = {_Storage: _Storage(scope, key, keeps_dtype, is_dict)}
    if is_dict:
        return dataclasses.field(default_factory=dict, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


class Part(Generic[S]):
    """A piece of a method that remembers something between rounds.

    Make it an attribute of a method, alone or in a list. Its state is then checkpointed, follows
    the agents' device, and is redistributed when a run resumes on other processes.

    Args:
        prefix: Goes before its keys in checkpoints, which tells two parts of one kind apart.
        constraint: The name of the constraint to whose holders its state belongs. Without one,
            every agent counts as a holder.

    Attributes:
        State: A dataclass whose fields are declared with `stored`.
        state: An instance of it. If a field has no default, it is None until the part assigns it.
    """

    State: ClassVar[type]
    prefix: str = ""
    constraint: str | None = None
    is_global: bool = False  # whether all agents have one state, whatever its fields' scopes
    state: S = None  # type: ignore[assignment]

    def __init__(self, *, prefix: str = "", constraint: str | None = None) -> None:
        self.prefix, self.constraint = prefix, constraint
        self.reset()

    def reset(self) -> None:
        """Go back to the state before the first round."""
        self.state = _rebuilt(self, empty_sections())

    def refresh(self) -> None:
        """Called after the state was moved, restored or reset. Rebuild what derives from it."""


class _Field(NamedTuple):
    """A field of one part, with its full key."""

    name: str
    key: str
    storage: _Storage
    required: bool


def _fields(part: Part[Any]) -> list[_Field]:
    return _declared(getattr(part, "State", None), type(part).__name__, part.prefix)


@functools.lru_cache(maxsize=256)  # a sampled round walks all the state
def _declared(state: Any, kind: str, prefix: str) -> list[_Field]:
    if not dataclasses.is_dataclass(state):
        raise TypeError(
            f"{kind}.State is not a dataclass. Define one, with tp.parts.stored fields."
        )
    fields = []
    for field in dataclasses.fields(state):
        if _Storage not in field.metadata:
            raise TypeError(
                f"{kind}.State's field {field.name!r} has no scope, so it could not be saved. "
                'Declare it as in `= tp.parts.stored("agent")`.'
            )
        storage = field.metadata[_Storage]
        required = field.default is MISSING and not storage.is_dict
        fields.append(_Field(field.name, prefix + (storage.key or field.name), storage, required))
    return fields


def _place(part: Part[Any], field: _Field) -> tuple[str, ...]:
    """The path to the dict in `Sections` that holds a field."""
    if field.storage.scope == "global" or part.is_global:
        return ("shared_memory",)
    if field.storage.scope == "holder" and part.constraint is not None:
        return ("holder_memory", part.constraint)
    return ("memory",)


def _section(sections: Sections, place: tuple[str, ...]) -> dict[str, Any]:
    return sections[place[0]].setdefault(place[1], {}) if place[1:] else sections[place[0]]


def empty_sections() -> Sections:
    return {"memory": {}, "holder_memory": {}, "shared_memory": {}}


def parts_of(owner: object, found: list[Part[Any]] | None = None) -> list[Part[Any]]:
    """The parts among an object's attributes, and theirs in turn, each once."""
    found = [] if found is None else found
    for value in vars(owner).values():
        values = value.values() if isinstance(value, dict) else value
        for item in values if isinstance(value, list | tuple | dict) else [value]:
            if isinstance(item, Part) and not any(item is known for known in found):
                found.append(item)
                parts_of(item, found)
    return found


def check_keys(parts: Iterable[Part[Any]]) -> None:
    """Refuse parts that would overwrite each other's state in a checkpoint."""
    owners: dict[tuple[str, ...], Part[Any]] = {}
    for part in parts:
        for field in _fields(part):
            first = owners.setdefault((*_place(part, field), field.key), part)
            if first is not part:
                raise ValueError(
                    f"{type(first).__name__} and {type(part).__name__} both store {field.key!r}. "
                    "Give one of them a prefix=, or the field another key."
                )


class Slot(NamedTuple):
    """One value of a part's state. It is `container[name]`, and is stored under `key`."""

    place: tuple[str, ...]
    key: str
    container: dict[str, Any]
    name: str
    keeps_dtype: bool
    part: Part[Any] | None


def slots(parts: Iterable[Part[Any]]) -> Iterator[Slot]:
    """Every value that the parts hold now."""
    for part in parts:
        for field in _fields(part) if part.state is not None else ():
            place, value = _place(part, field), getattr(part.state, field.name)
            keeps_dtype = field.storage.keeps_dtype
            if field.storage.is_dict:
                yield from (Slot(place, field.key + n, value, n, keeps_dtype, part) for n in value)
            elif value is not None:
                yield Slot(place, field.key, vars(part.state), field.name, keeps_dtype, part)


def save(parts: Iterable[Part[Any]]) -> Sections:
    """The parts' own tensors and numbers, uncopied."""
    sections = empty_sections()
    for slot in slots(parts):
        _section(sections, slot.place)[slot.key] = slot.container[slot.name]
    return sections


def _rebuilt(part: Part[Any], sections: Sections) -> Any:
    """A part's state from the entries that it takes out of `sections`; None if it had not begun."""
    values, complete = {}, True
    for field in _fields(part):
        section = _section(sections, _place(part, field))
        if field.storage.is_dict:
            keys = [key for key in section if key.startswith(field.key)]
            values[field.name] = {key.removeprefix(field.key): section.pop(key) for key in keys}
        elif field.key in section:
            values[field.name] = section.pop(field.key)
        elif field.required:
            complete = False
    return part.State(**values) if complete else None


def restore(parts: list[Part[Any]], sections: Sections) -> None:
    """Give each part its entries of `sections`, which keeps only those that no part claims."""
    for part in parts:
        part.state = _rebuilt(part, sections)
    for part in parts:
        part.refresh()


def moved(value: Any, like: Tensor, keeps_dtype: bool = False) -> Any:
    """`value` on the device of `like`. A scalar, such as Adam's count, stays where it is."""
    if not isinstance(value, Tensor) or not value.ndim:
        return value
    return value.to(like.device) if keeps_dtype or not value.is_floating_point() else value.to(like)


def move(parts: list[Part[Any]], like: Tensor) -> None:
    """Bring the state to the device and dtype of `like`."""
    for slot in slots(parts):
        slot.container[slot.name] = moved(slot.container[slot.name], like, slot.keeps_dtype)
    for part in parts:
        part.refresh()


class Memory(MutableMapping[str, Tensor]):
    """The parts' tensors with a row per agent, by key, and a dict of further ones."""

    def __init__(self, parts: list[Part[Any]], others: dict[str, Tensor]) -> None:
        self._slots = {slot.key: slot for slot in slots(parts) if slot.place == ("memory",)}
        self._others = others

    def _find(self, key: str) -> tuple[dict[str, Any], str]:
        slot = self._slots.get(key)
        return (self._others, key) if slot is None else (slot.container, slot.name)

    def __getitem__(self, key: str) -> Tensor:
        container, name = self._find(key)
        return container[name]

    def __setitem__(self, key: str, value: Tensor) -> None:
        container, name = self._find(key)
        container[name] = value

    def __delitem__(self, key: str) -> None:
        if key in self._slots:  # every built-in part's rows start as zeros
            self[key] = torch.zeros_like(self[key])
            del self._slots[key]
        else:
            del self._others[key]

    def __iter__(self) -> Iterator[str]:
        return iter([*self._slots, *self._others])

    def __len__(self) -> int:
        return len(self._slots) + len(self._others)

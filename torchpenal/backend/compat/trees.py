"""Nests of containers. Torch's functions also know the containers that other libraries register."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torchpenal.backend.compat import switch

_flatten = switch.find("torch.utils._pytree", "tree_flatten")
_unflatten = switch.find("torch.utils._pytree", "tree_unflatten")
_LEAF = object()


def _uses_torch() -> bool:
    return switch.use_private and _flatten is not None and _unflatten is not None


def _map(fn: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict):
        mapped = copy.copy(tree)
        for key, item in tree.items():
            mapped[key] = _map(fn, item)
        return mapped
    if type(tree) in (tuple, list):
        return type(tree)(_map(fn, item) for item in tree)
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree)(*(_map(fn, item) for item in tree))
    return fn(tree)


def tree_flatten(tree: Any) -> tuple[list[Any], Any]:
    """The leaves of a nest, and its structure. Structures can be compared with `==`."""
    if _uses_torch():
        return _flatten(tree)
    leaves: list[Any] = []

    def note(leaf: Any) -> object:
        leaves.append(leaf)
        return _LEAF

    return leaves, _map(note, tree)


def tree_unflatten(leaves: Iterable[Any], structure: Any) -> Any:
    """The inverse of `tree_flatten`."""
    if _uses_torch():
        return _unflatten(leaves, structure)
    remaining: Iterator[Any] = iter(leaves)
    return _map(lambda _: next(remaining), structure)


def tree_map_only(kind: type | tuple[type, ...], fn: Callable[[Any], Any], tree: Any) -> Any:
    """The nest, with `fn` applied to its leaves of one kind."""
    leaves, structure = tree_flatten(tree)
    return tree_unflatten([fn(x) if isinstance(x, kind) else x for x in leaves], structure)

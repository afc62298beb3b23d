"""A module's parameters, buffers and submodules, without `nn.Module`'s slow look-up of names."""

from collections.abc import Callable, Iterator, MutableMapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.func import functional_call

from torchpenal.backend.compat import switch

_HAS_DICTS = {"_parameters", "_buffers", "_modules"} <= vars(nn.Module()).keys()

MODULE_BOOKKEEPING = frozenset([*vars(nn.Module()), "_flat_weights", "_flat_weight_refs"])
"""The attributes that torch keeps for itself. A recurrent layer lists its own weights there."""


def parameter_of(module: nn.Module, name: str) -> Any:
    """A parameter of the module itself."""
    return module._parameters[name] if switch.use_private and _HAS_DICTS else getattr(module, name)


def submodule_of(module: nn.Module, name: str) -> Any:
    """A direct submodule."""
    return module._modules[name] if switch.use_private and _HAS_DICTS else getattr(module, name)


def buffers_of(module: nn.Module) -> MutableMapping[str, Any]:
    """A writable view of the module's own buffers, with those that are None."""
    return module._buffers if switch.use_private and _HAS_DICTS else _Buffers(module)


class _Buffers(MutableMapping[str, Any]):
    """A module's own buffers as a mapping, through public calls alone."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module

    def _names(self) -> list[str]:
        module = self._module
        filled = [name for name, _ in module.named_buffers(recurse=False, remove_duplicate=False)]
        registered = set(dir(module)) - set(dir(type(module))) - vars(module).keys()
        return filled + sorted(name for name in registered if getattr(module, name) is None)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names())

    def __len__(self) -> int:
        return len(self._names())

    def __contains__(self, name: object) -> bool:
        return name in self._names()

    def __getitem__(self, name: str) -> Any:
        return getattr(self._module, name)

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self._module, name, value)

    def __delitem__(self, name: str) -> None:
        delattr(self._module, name)


def has_filled_cache(module: nn.Module) -> bool:
    """Whether this is a PyG layer with `cached=True` that has already stored a graph."""
    return vars(module).get("cached") is True and any(
        name.startswith("_cached_") and value is not None for name, value in vars(module).items()
    )


class _Caller(nn.Module):
    """Makes any function of a model a forward pass, which is all that `functional_call` runs."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, fn: Callable[..., Any], *arguments: Any) -> Any:
        return fn(self.model, *arguments)


class TensorSwap:
    """`functional_call`, with the look-up of names done once and not in every call.

    Args:
        module: The module to call.
        names: For each of its distinct parameters and buffers, all the names that it has.
    """

    def __init__(self, module: nn.Module, names: list[list[str]]) -> None:
        self._module, self._names = module, names
        self._slots: list[list[tuple[Any, str]]] | None = None
        if switch.use_private and _HAS_DICTS:
            self._slots = [[self._slot(name) for name in aliases] for aliases in names]
            self._originals = [slots[0][0][slots[0][1]] for slots in self._slots]

    def _slot(self, name: str) -> tuple[Any, str]:
        *path, attribute = name.split(".")
        owner: Any = self._module
        for step in path:
            owner = owner._modules[step]
        return owner._parameters if attribute in owner._parameters else owner._buffers, attribute

    def call(
        self, fn: Callable[..., Any], tensors: Sequence[Tensor], arguments: Sequence[Any], last: int
    ) -> tuple[Any, list[Tensor]]:
        """`fn(module, *arguments)` on `tensors`, and the `last` of them as the call leaves them."""
        start = len(tensors) - last
        if self._slots is None:
            pairs = zip(self._names, tensors, strict=True)
            named = {f"model.{name}": tensor for aliases, tensor in pairs for name in aliases}
            caller = _Caller(self._module)
            result = functional_call(caller, named, (fn, *arguments), tie_weights=False)
            return result, [named[f"model.{aliases[0]}"] for aliases in self._names[start:]]
        _fill(self._slots, tensors)
        try:
            result = fn(self._module, *arguments)
            return result, [slots[0][0][slots[0][1]] for slots in self._slots[start:]]
        finally:
            _fill(self._slots, self._originals)


def _fill(slots: list[list[tuple[Any, str]]], tensors: Sequence[Tensor]) -> None:
    for places, tensor in zip(slots, tensors, strict=True):
        for store, attribute in places:
            store[attribute] = tensor

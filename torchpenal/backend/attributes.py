"""Plain attributes that a forward pass writes, such as a cache or a carried hidden state.

All agents run on one module, so such an attribute would pass from each agent to the next. That is
harmless if every call writes it before reading it. Otherwise each agent needs its own.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

Key = tuple[str, str]  # a submodule's path, and an attribute's name
Values = dict[Key, Any]

_ABSENT = object()
# A recurrent layer lists its own weights, and renews the list whenever they are swapped.
_BOOKKEEPING = frozenset([*vars(nn.Module()), "_flat_weights", "_flat_weight_refs"])


def _parts(value: Any) -> Iterator[Any]:
    """The value and all that it contains, in which a change in place shows too."""
    yield value
    if isinstance(value, Tensor):
        yield 0 if value.is_inference() else value._version
    elif isinstance(value, dict):
        for item in value.values():
            yield from _parts(item)
    elif isinstance(value, (list, tuple, set)):
        for item in value:
            yield from _parts(item)


def _same(before: list[Any], after: list[Any]) -> bool:
    return len(before) == len(after) and all(
        a is b or (type(a) is type(b) is int and a == b) for a, b in zip(before, after, strict=True)
    )


def _copied(value: Any) -> Any:
    """A copy of the containers and tensors in `value`, without their autograd history."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    if isinstance(value, dict):
        value = copy.copy(value)
        value.update({key: _copied(item) for key, item in value.items()})
        return value
    return copy.copy(value) if isinstance(value, (list, set)) else value


class PlainAttributes:
    """The attributes of the module that callables get.

    Args:
        module: That module.
        pristine: A copy of it that nothing ever calls.

    Attributes:
        carried: The attributes that one call writes and a later one reads.
        observed_modes: The values of `training` in which `agents(x)` has been observed.
    """

    def __init__(self, module: nn.Module, pristine: nn.Module) -> None:
        self._modules, self._pristine = dict(module.named_modules()), dict(pristine.named_modules())
        self._buffers = {name for name, _ in module.named_buffers(remove_duplicate=False)}
        self._written: set[Key] = set()
        self.carried: set[Key] = set()
        self.observed_modes: set[bool] = set()

    def _read(self, modules: dict[str, nn.Module]) -> Values:
        """A buffer that began as None has no row at each agent, and so counts as an attribute."""
        return {
            (path, name): value
            for path, module in modules.items()
            for name, value in (vars(module) | module._buffers).items()
            if name not in _BOOKKEEPING and f"{path}.{name}".lstrip(".") not in self._buffers
        }

    def _install(self, values: Values) -> None:
        """Give each written attribute its entry of `values`, or else its first value."""
        first = self._read(self._pristine)
        for path, name in self._written:
            module = self._modules[path]
            store = module._buffers if name in module._buffers else vars(module)
            value = values.get((path, name), first.get((path, name), _ABSENT))
            if value is _ABSENT:
                store.pop(name, None)
            else:
                store[name] = _copied(value)

    def observe(self, call: Callable[[], Any]) -> None:
        """Find what `call` writes, and which written attributes it reads first."""
        before = {key: [*_parts(value)] for key, value in self._read(self._modules).items()}
        try:
            call()
            for key, value in self._read(self._modules).items():
                if not _same(before.get(key, []), [*_parts(value)]):
                    self._written.add(key)
            if self._written:
                with self._noting_reads():
                    call()
        finally:
            self._install({})

    @contextmanager
    def _noting_reads(self) -> Iterator[None]:
        classes = {path: type(self._modules[path]) for path, _ in self._written}
        try:
            for path, kind in classes.items():
                self._modules[path].__class__ = self._watching(path, kind)
            yield
        finally:
            for path, kind in classes.items():
                object.__setattr__(self._modules[path], "__class__", kind)

    def _watching(self, path: str, kind: Any) -> type:
        stale = {name for owner, name in self._written if owner == path}

        def get(module: nn.Module, name: str) -> Any:
            if name in stale:
                self.carried.add((path, name))
            return kind.__getattribute__(module, name)

        def put(module: nn.Module, name: str, value: Any) -> None:
            stale.discard(name)
            kind.__setattr__(module, name, value)

        return type(kind.__name__, (kind,), {"__getattribute__": get, "__setattr__": put})

    @contextmanager
    def of_one_agent(self, values: Values, keep: bool) -> Iterator[None]:
        """A block in which the module has `values`. With `keep`, they take what it writes."""
        if not self.carried:
            yield
            return
        self._install(values)
        yield
        if keep:
            now = self._read(self._modules)
            values.update({key: _copied(now.get(key, _ABSENT)) for key in self._written})

    def names(self) -> list[str]:
        """The carried attributes, as in `GCNConv._cached_edge_index`."""
        return sorted({f"{type(self._modules[p]).__name__}.{name}" for p, name in self.carried})

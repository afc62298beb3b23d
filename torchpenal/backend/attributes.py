"""Plain attributes that a forward pass writes, such as a cache or a carried hidden state.

All agents run on one module, so such an attribute would pass from each agent to the next. A few
trial calls sort each one into a kind:

- Overwritten: every call writes it before reading it. Nothing need be done.
- Write-only, such as a log or a call counter. It is reset after each call.
- A lazily built constant, which depends on no weight, buffer or sample. It is reset likewise.
- Carried: any other. Each agent then needs its own attributes, and so the loop.
"""

from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchpenal import randomness
from torchpenal.backend import compat, contents
from torchpenal.backend.batches import holding, take, tensors_in
from torchpenal.backend.transforms import vectorised
from torchpenal.backend.write_only import is_write_only, write_only

Key = tuple[str, str]  # a submodule's path, and an attribute's name
Values = dict[Key, Any]
Call = Callable[..., Any]  # runs the module on one agent's inputs, and returns the result

_ABSENT = object()


def _cloned(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


def _detached(tensor: Tensor) -> Tensor:
    return tensor.detach() if tensor.requires_grad else tensor


def _python_modules(module: nn.Module) -> dict[str, nn.Module]:
    """The submodules by path, but for scripted ones, whose attributes are not Python's."""
    named = module.named_modules()
    return {path: part for path, part in named if not isinstance(part, torch.jit.ScriptModule)}


class PlainAttributes:
    """The attributes of the module that callables get.

    Args:
        module: That module.
        pristine: A copy of it that nothing ever calls.

    Attributes:
        carried: The attributes that one call writes and a later one reads.
        constants: The attributes that a first call builds, from nothing but shapes.
        observed_modes: The values of `training` in which `agents(x)` has been observed.
    """

    def __init__(self, module: nn.Module, pristine: nn.Module) -> None:
        self._modules = _python_modules(module)
        self._buffers = {name for name, _ in module.named_buffers(remove_duplicate=False)}
        self._initial = self._read(_python_modules(pristine))
        self._written: set[Key] = set()
        self._changed_in_place: set[Key] = set()
        self._transient: list[Key] = []  # what `reset` undoes
        self.carried: set[Key] = set()
        self.constants: set[Key] = set()
        self.observed_modes: set[bool] = set()

    def _read(self, modules: dict[str, nn.Module]) -> Values:
        """A buffer that began as None has no row at each agent, and so counts as an attribute."""
        return {
            (path, name): value
            for path, module in modules.items()
            for name, value in {**vars(module), **compat.buffers_of(module)}.items()
            if name not in compat.MODULE_BOOKKEEPING
            and f"{path}.{name}".lstrip(".") not in self._buffers
        }

    def _store(self, key: Key) -> MutableMapping[str, Any]:
        module = self._modules[key[0]]
        buffers = compat.buffers_of(module)
        return buffers if key[1] in buffers else vars(module)

    def _get(self, key: Key) -> Any:
        return self._store(key).get(key[1], _ABSENT)

    def _set(self, key: Key, value: Any) -> None:
        if value is _ABSENT:
            self._store(key).pop(key[1], None)
        else:
            self._store(key)[key[1]] = value

    def _initial_copy(self, key: Key) -> Any:
        return contents.copied(self._initial.get(key, _ABSENT), _cloned)

    def _install(self, values: Values) -> None:
        """Give each written attribute its entry of `values`, or else its initial value."""
        for key in self._written:
            self._set(key, values[key] if key in values else self._initial_copy(key))

    def reset(self) -> None:
        """Undo what a call did to write-only attributes and to constants."""
        for key in self._transient:
            initial = self._initial.get(key, _ABSENT)
            if initial is None or initial is _ABSENT or type(initial) in (int, float):
                self._set(key, initial)
            elif type(initial) in (list, dict) and not initial:
                self._set(key, type(initial)())
            elif not torch.compiler.is_compiling():  # the compiler cannot trace a general copy
                self._set(key, self._initial_copy(key))

    @contextmanager
    def _noting_writes(self) -> Iterator[set[Key]]:
        """A block after which the set holds the attributes that it changed."""
        changed: set[Key] = set()
        before = {key: contents.Snapshot(x) for key, x in self._read(self._modules).items()}
        try:
            yield changed
        finally:
            for key, value in self._read(self._modules).items():
                if key not in before or not before[key].matches(value):
                    changed.add(key)
                    if key in before and before[key].changed_in_place():
                        self._changed_in_place.add(key)
            self._written |= changed

    def observe(self, call: Call, inputs: tuple[Any, ...], device: torch.device) -> Values:
        """Sort the attributes that `call` writes, by trying it on the first agent of `inputs`.

        Returns the constants that it builds.
        """

        def trial() -> Any:
            with randomness.keeping_random_state(device):
                return call(*take(inputs, 0))

        transient, self._transient = set(self._transient), []
        try:
            self._install({})
            with self._noting_writes():
                first = trial()
            if not self._written:
                return {}
            built = {key: contents.copied(self._get(key), _cloned) for key in self._written}
            read: set[Key] = set()
            with self._noting_writes() as rewritten, self._noting_reads(read):
                second = trial()
            # Attributes that only the second call writes were not watched.
            read |= rewritten - built.keys()
            transient |= read
            needed = {key for key in read if self.carried or not self._is_write_only(key, trial)}
            is_settled = not needed & rewritten and contents.equal(first, second)
            with randomness.keeping_random_state(device):
                if needed and is_settled and self._are_constant(needed, built, call, inputs):
                    self.constants |= needed
                else:
                    self.carried |= needed
            return {key: built[key] for key in needed - self.carried}
        finally:
            self._install({})
            self._transient = [] if self.carried else sorted(transient)

    def carry_constants(self) -> None:
        """Treat the constants as carried, because two batches built different ones."""
        self.carried |= self.constants
        self._transient = []

    def _is_write_only(self, key: Key, trial: Callable[[], Any]) -> bool:
        reads: list[str] = []
        try:
            self._install({key: write_only(self._initial_copy(key), reads)})
            trial()
        except Exception:
            return False
        return not reads and is_write_only(self._get(key))

    def _are_constant(self, keys: set[Key], built: Values, call: Call, inputs: Any) -> bool:
        """With `out_dims=None`, vmap refuses a result that depends on an input or on chance."""

        def build(*tensors: Tensor) -> list[Tensor]:
            call(*holding(inputs, tensors))
            return contents.tensors([self._get(key) for key in keys])

        self._install({})
        try:
            vectorised(build, *tensors_in(take(inputs, slice(1))), out_dims=None)
        except Exception:
            return False
        return all(contents.equal(built[key], self._get(key)) for key in keys)

    @contextmanager
    def _noting_reads(self, read: set[Key]) -> Iterator[None]:
        classes = {path: type(self._modules[path]) for path, _ in self._written}
        try:
            for path, kind in classes.items():
                self._modules[path].__class__ = self._watching(path, kind, read)
            yield
        finally:
            for path, kind in classes.items():
                object.__setattr__(self._modules[path], "__class__", kind)

    def _watching(self, path: str, kind: Any, read: set[Key]) -> type:
        stale = {name for owner, name in self._written if owner == path}

        def get(module: nn.Module, name: str) -> Any:
            if name in stale:
                read.add((path, name))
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
        self._install(values if keep else {key: self._scratch(key, x) for key, x in values.items()})
        with self._noting_writes() as changed:
            yield
        if keep:
            values.update({key: contents.copied(self._get(key), _detached) for key in changed})

    def _scratch(self, key: Key, value: Any) -> Any:
        """A copy that a call may change. A list, which may grow, shares tensors that stay as is."""
        shares = isinstance(value, list) and key not in self._changed_in_place
        return contents.copied(value, _detached if shares else _cloned)

    def names(self) -> list[str]:
        """The carried attributes, as in `GCNConv._cached_edge_index`."""
        return sorted({f"{type(self._modules[p]).__name__}.{name}" for p, name in self.carried})

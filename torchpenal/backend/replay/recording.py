"""Lists the ATen operations of one call, without keeping its tensors alive."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchpenal.backend import compat
from torchpenal.backend.replay.guards import Guards

_LARGEST_CONSTANT = 4096  # entries; a larger one is built anew in each replay, to spare memory
# Their results, or their shapes, pass through Python.
_DATA_DEPENDENT = (torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape)
_UNINITIALISED = ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided")
_UNMARKED_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes", "unsafe_chunk")
# They change running statistics, or use random numbers, without saying so.
_UNMARKED_EFFECTS = ("batch_norm", "instance_norm", "rnn", "rrelu")


@dataclass(eq=False)
class Value:
    """A tensor of the recording. If it is a view, `base` owns its memory."""

    shape: tuple[int, ...]
    stride: tuple[int, ...]
    dtype: torch.dtype
    offset: int
    base: "Value | None" = None
    name: str | None = None  # of an input's variable
    is_constant: bool = False  # it depends on no input
    content: Tensor | None = None  # of a small constant
    fill: float | None = None  # of a constant whose entries are all alike
    writes: int = 0  # to its memory so far

    @property
    def owner(self) -> "Value":
        return self.base or self

    @classmethod
    def of(cls, tensor: Tensor, **more: Any) -> "Value":
        offset = int(tensor.storage_offset())
        return cls(tuple(tensor.shape), tensor.stride(), tensor.dtype, offset, **more)


@dataclass(eq=False)
class Node:
    """One operation. Its arguments hold a `Value` in the place of each tensor."""

    operation: Any
    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any  # a value, or a tuple or list of values and Nones
    has_effect: bool
    versions: list[int] = field(default_factory=list)  # each argument's `writes` when it ran


def values_in(nest: Any) -> list[Value]:
    if isinstance(nest, Value):
        return [nest]
    items = nest.values() if isinstance(nest, dict) else nest
    return (
        [v for item in items for v in values_in(item)]
        if isinstance(nest, tuple | list | dict)
        else []
    )


def mapped(fn: Any, nest: Any, kind: type) -> Any:
    """The nest, with `fn` applied to each leaf of a kind."""
    if isinstance(nest, kind):
        return fn(nest)
    if type(nest) is dict:
        return {key: mapped(fn, item, kind) for key, item in nest.items()}
    return type(nest)(mapped(fn, i, kind) for i in nest) if type(nest) in (tuple, list) else nest


class Recording:
    """Give `run` to `compat.watching_operations`. The call itself goes on as it would have.

    Attributes:
        is_sound: False once the call has done something that a replay could not repeat.
    """

    def __init__(self, guards: Guards) -> None:
        self.nodes: list[Node] = []
        self.is_sound = True
        self._values = WeakIdKeyDictionary()
        for tensor, name in guards.tensors.values():
            self._values[tensor] = Value.of(tensor, name=name)

    def values_of(self, nest: Any) -> Any:
        def value(tensor: Tensor) -> Value | None:
            found = self._values.get(tensor)
            self.is_sound &= found is not None
            return found

        return mapped(value, nest, Tensor)

    def run(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        result = operation(*args, **kwargs)
        if self.is_sound:
            self._add(operation, args, kwargs, result)
        return result

    def add_graph(self, graph: Any, inputs: tuple[Any, ...], outputs: Any) -> None:
        """Record a compiled graph's call as one operation."""
        given = self.values_of(inputs)

        def value(tensor: Tensor) -> Value:
            return self._values.setdefault(tensor, Value.of(tensor))

        self.is_sound &= all(isinstance(x, Tensor) for x in (*inputs, *outputs))
        self.nodes.append(Node(graph, "graph", given, {}, mapped(value, outputs, Tensor), True))

    def _add(self, operation: Any, args: Any, kwargs: Any, result: Any) -> None:
        schema = compat.schema_of(operation)
        space, _, name = schema.name.partition("::")
        if name == "lift_fresh":  # `torch.tensor` of Python numbers, which are guarded
            self._values[args[0]] = Value.of(args[0], is_constant=True, content=args[0].clone())
            operation, name = torch.ops.aten.clone.default, "clone"
        indexes_by_number = name == "index" and all(
            index is None or index.dtype == torch.long for index in args[1]
        )
        depends_on_data = any(tag in operation.tags for tag in _DATA_DEPENDENT)
        changes_layout = torch.Tag.inplace_view in operation.tags and name != "detach_"
        if space != "aten" or (depends_on_data and not indexes_by_number) or changes_layout:
            self.is_sound = False
        given, named = self.values_of(args), self.values_of(kwargs)
        if not self.is_sound:
            return
        inputs = values_in((given, named))
        by_name = dict(zip(schema.arguments, given, strict=False)) | named
        written = values_in([by_name.get(key) for key in schema.written])
        if any(part in name for part in _UNMARKED_EFFECTS):
            written = inputs[3:]
        is_random = torch.Tag.nondeterministic_seeded in operation.tags
        has_effect = bool(written) or is_random or name in _UNINITIALISED or result is None
        reads = [] if name.endswith("_like") or name.startswith("new_") else inputs
        is_constant = not has_effect and all(v.is_constant and not v.owner.writes for v in reads)
        versions = [value.owner.writes for value in inputs]
        for value in written:
            value.owner.writes += 1
        is_view = (operation.is_view and name != "clone") or name in _UNMARKED_VIEWS

        def new_value(tensor: Tensor) -> Value:
            if schema.written and tensor in self._values:
                return self._values[tensor]
            self.is_sound &= tensor.layout == torch.strided and not tensor.is_complex()
            value = Value.of(tensor, is_constant=is_constant) if self.is_sound else inputs[0]
            if is_view:
                value.base = inputs[0].owner
                self.is_sound &= tensor.dtype == value.base.dtype
            if is_constant and self.is_sound:
                _remember(value, tensor)
            self._values[tensor] = value
            return value

        outputs = mapped(new_value, result, Tensor)
        self.nodes.append(Node(operation, name, given, named, outputs, has_effect, versions))


def _remember(value: Value, constant: Tensor) -> None:
    if value.base is None and constant.numel() <= _LARGEST_CONSTANT:
        value.content = constant.clone()
    if constant.numel() and constant.dtype in (torch.float32, torch.float64):
        low, high = constant.aminmax()
        value.fill = float(low) if low == high else None

"""Takes apart a batch of any type, to move and stack its tensors, and rebuilds it."""

import copy
import dataclasses
import sys
from collections import Counter, UserDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

_SIMPLE = (str, bytes, int, float, bool, type(None))
_STORE_INTERNALS = ("_mapping", "_parent", "_key")  # a copy of a graph sets these itself


class ObjectWasRead(BaseException):
    """A vectorised call has used an object of which each agent has its own.

    It is no `Exception`, so that a callable's own handler cannot swallow it.
    """


class Withheld:
    """Stands in a vectorised call for an object, such as a list of texts, that differs by agent."""


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise ObjectWasRead


_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor".split()
for _name in (
    *"getattribute getitem iter len contains call bool int float index hash str repr".split(),
    *"format neg abs round eq ne lt le gt ge".split(),
    *_OPERATORS,
    *(f"r{operator}" for operator in _OPERATORS),
):
    setattr(Withheld, f"__{_name}__", _refuse)


@dataclass(frozen=True)
class Form:
    """A batch without its contents. It is a tensor, an object, or a container of other forms."""

    kind: type
    keys: tuple[Any, ...] = ()
    children: tuple["Form", ...] = ()
    is_tensor: bool = False
    example: Any = field(default=None, compare=False)  # a container that is rebuilt by copying


_TENSOR = Form(Tensor, is_tensor=True)


@dataclass(frozen=True, eq=False)
class Packed:
    """One agent's batch, taken apart; or several that agree in shape, with their tensors stacked.

    Attributes:
        objects: All that is no plain tensor, such as strings. For a stack, the first agent's.
        each: For a stack, every agent's objects.
        differing: The places in `objects` at which the agents of a stack differ.
    """

    form: Form
    tensors: tuple[Tensor, ...]
    objects: tuple[Any, ...]
    each: Sequence[tuple[Any, ...]] = ()
    differing: tuple[int, ...] = ()

    def holding(self, tensors: Sequence[Tensor]) -> "Packed":
        return Packed(self.form, tuple(tensors), self.objects, self.each, self.differing)

    def signature(self) -> tuple[Any, ...]:
        """What batches must share to be stacked."""
        return self.form, *[(tensor.shape, tensor.dtype) for tensor in self.tensors]

    def unpack(self) -> Any:
        """The batch in its own types, in new containers which the callable is free to change."""
        # The compiler cannot trace the stand-in. An eager round has shown that none is read.
        stand_in = Withheld if torch.compiler.is_compiling() else Withheld()
        objects = [stand_in if i in self.differing else x for i, x in enumerate(self.objects)]
        objects = [x.copy() if type(x) is np.ndarray else x for x in objects]
        return _built(self.form, iter(self.tensors), iter(objects))

    def to(self, device: torch.device) -> "Packed":
        """The batch on `device`. An object goes along if it has a method `to`."""

        def moved(value: Any) -> Any:
            if isinstance(value, Tensor):
                return on_device(value, device)
            return value.to(device) if device.type != "cpu" and hasattr(value, "to") else value

        each = [tuple(map(moved, own)) for own in self.each] if self.objects else self.each
        objects = each[0] if each else tuple(map(moved, self.objects))
        return Packed(self.form, tuple(map(moved, self.tensors)), objects, each, self.differing)


def on_device(tensor: Tensor, device: torch.device) -> Tensor:
    """A user's tensor on `device`. From pinned memory, the copy overlaps with other work."""
    if tensor.device == device:
        return tensor
    overlaps = device.type != "cpu" and tensor.layout == torch.strided and tensor.is_pinned()
    return tensor.to(device, non_blocking=overlaps)


def is_graph(value: Any) -> bool:
    """Whether it is a PyG `Data` or `HeteroData`, or a batch of them."""
    pyg = sys.modules.get("torch_geometric.data")  # whoever has a graph has imported it
    return pyg is not None and isinstance(value, (pyg.Data, pyg.HeteroData))


def _contents(value: Any) -> dict[Any, Any]:
    """What a container holds. Anything else holds nothing."""
    if type(value) is Withheld or isinstance(value, _SIMPLE):
        return {}
    if type(value) in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        return dict(enumerate(value))
    if isinstance(value, dict):
        return value
    if is_graph(value):
        return {
            (place, key, is_item): item
            for place, store in enumerate(value.stores)
            for is_item, items in ((True, store), (False, vars(store)))
            for key, item in items.items()
            if key not in _STORE_INTERNALS
        }
    if isinstance(value, (UserDict, SimpleNamespace)) or dataclasses.is_dataclass(value):
        return getattr(value, "__dict__", {})
    return {}


def _taken_apart(value: Any, tensors: list[Tensor], objects: list[Any], whole: bool) -> Form:
    kind = type(value)
    if kind is Tensor and value.layout == torch.strided and not value.is_nested:
        tensors.append(value)
        return _TENSOR
    num_tensors, num_objects = len(tensors), len(objects)
    if contents := {} if whole else _contents(value):
        graph = is_graph(value)  # its bookkeeping must stay on the CPU, as it is
        children = [
            _taken_apart(item, tensors, objects, graph and not key[2])
            for key, item in contents.items()
        ]
        if len(tensors) > num_tensors or any(map(_is_tensor, objects[num_objects:])):
            example = None if kind is dict or issubclass(kind, (list, tuple)) else value
            return Form(kind, tuple(contents), tuple(children), example=example)
        del objects[num_objects:]
    objects.append(value)
    return Form(kind, (value,) if kind is bool else ())  # `is True` cannot be noticed


def _is_tensor(value: Any) -> bool:
    return issubclass(type(value), Tensor)


def _built(form: Form, tensors: Iterator[Tensor], objects: Iterator[Any]) -> Any:
    if not form.children:
        return next(tensors if form.is_tensor else objects)
    items = [_built(child, tensors, objects) for child in form.children]
    if form.kind is list or form.kind is tuple:
        return form.kind(items)
    if form.kind is dict:
        return dict(zip(form.keys, items, strict=True))
    if form.example is None:
        return form.kind(*items)
    new = copy.copy(form.example)
    stores = new.stores if is_graph(new) else None
    for key, item in zip(form.keys, items, strict=True):
        if stores is not None:
            (stores[key[0]] if key[2] else vars(stores[key[0]]))[key[1]] = item
        else:
            (new if isinstance(new, dict) else vars(new))[key] = item
    return new


def pack(batch: Any) -> Packed:
    """One agent's batch, taken apart. Nothing is copied."""
    tensors: list[Tensor] = []
    objects: list[Any] = []
    form = _taken_apart(batch, tensors, objects, False)
    return Packed(form, tuple(tensors), tuple(objects))


def with_copies(batch: Any) -> Any:
    """One agent's batch with copies of its tensors, which a callable is free to write into."""
    if type(batch) is Withheld:
        return batch
    packed = pack(batch)
    return packed.holding([tensor.clone() for tensor in packed.tensors]).unpack()


def _same(first: Any, second: Any) -> bool:
    if first is second or type(first) is not type(second):
        return first is second
    if type(first) in (list, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return type(first) in _SIMPLE and first == second


def stack(batches: Sequence[Packed]) -> Packed:
    """Batches of one signature as one, whose tensors have the agent as their first dimension."""
    first, each = batches[0], [batch.objects for batch in batches]
    columns = zip(*(batch.tensors for batch in batches), strict=True)
    tensors = [same[0][None] if len(same) == 1 else torch.stack(same) for same in columns]
    differing = [
        i for i, x in enumerate(first.objects) if not all(_same(x, own[i]) for own in each)
    ]
    return Packed(first.form, tuple(tensors), first.objects, each, tuple(differing))


def _examples(form: Form) -> Iterator[Any]:
    yield form.example
    for child in form.children:
        yield from _examples(child)


def holds_graph_or_encoding(batch: Packed) -> bool:
    """Whether a PyG graph, or a mapping such as a tokenizer's `BatchEncoding`, is in the batch."""
    found = (*_examples(batch.form), *batch.objects)
    return any(is_graph(value) or isinstance(value, UserDict) for value in found)


def count_samples(batch: Packed) -> int:
    """The samples in a batch: its tensors' usual length; or its seeds, labelled nodes or graphs."""
    for graph in filter(is_graph, _examples(batch.form)):
        counts = [store.get("batch_size", None) for store in graph.stores]
        for store in graph.node_stores:
            y = store.get("y", None)
            counts += [len(y)] if _is_tensor(y) and y.shape[:1] == (store.num_nodes,) else []
        count = next(filter(None, counts), None) or getattr(graph, "num_graphs", graph.num_nodes)
        return 1 if count is None else int(count)
    # In a tie the labels decide, which have the fewest dimensions and tend to come last.
    tensors = sorted(reversed(batch.tensors), key=lambda tensor: tensor.ndim)
    lengths = [len(tensor) for tensor in tensors if tensor.ndim]
    lengths = lengths or [len(x) for x in batch.objects if isinstance(x, (list, tuple))]
    lengths = lengths or [x.shape[0] for x in batch.objects if getattr(x, "shape", None)]
    return Counter(lengths).most_common(1)[0][0] if lengths else 1


def is_empty(batch: Packed) -> bool:
    """Whether a batch has no samples, as when a `collate_fn` has filtered out all of them."""
    if not batch.tensors and batch.form.kind in (type(None), dict):
        return not batch.objects[0]
    return not count_samples(batch) and not (batch.tensors and batch.tensors[0].numel())


def concatenated(batches: Sequence[Packed], is_collated: bool = True) -> Packed | None:
    """One agent's batches as one. It raises unless all that differs has an entry per sample."""
    if len(batches) < 2:
        return batches[0] if batches else None
    first, counts = batches[0], list(map(count_samples, batches))
    if hasattr(first.form.kind, "from_data_list"):  # PyG's batches of graphs
        graphs = [graph for batch in batches for graph in batch.unpack().to_data_list()]
        return pack(first.unpack().from_data_list(graphs))

    def joined(*parts: Any) -> Any:
        if all(type(x) in (list, tuple) or _is_tensor(x) for x in parts):
            if [len(x) for x in parts] == counts:
                is_tensor = _is_tensor(parts[0])
                return torch.cat(parts) if is_tensor else type(parts[0])(chain(*parts))
        if not _is_tensor(parts[0]) and all(_same(parts[0], x) for x in parts):
            return parts[0]
        raise ValueError("the batches hold something that has no entry for each sample")

    has_graph = any(map(is_graph, _examples(first.form)))
    if has_graph or any(batch.form != first.form for batch in batches):
        raise ValueError("the batches are graphs, or differ in form")
    widths = {tensor.shape[1:2] for tensor in first.tensors}
    if not is_collated and len(widths) == 1 and () not in widths:
        raise ValueError("the samples may lie along the second axis")
    tensors = map(joined, *(batch.tensors for batch in batches))
    return Packed(first.form, tuple(tensors), tuple(map(joined, *(b.objects for b in batches))))

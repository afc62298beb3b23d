"""Follows the axes along which a layer put its units, through the operations that come after it.

Entries along such an axis come from different weights, so they are classes or labels. Along any
other axis the same weights were applied again, so they are samples, steps or pixels.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

MOVES_AXES = {*"T mT t transpose swapaxes swapdims permute movedim moveaxis".split()}
RESHAPES = {*"view view_as reshape reshape_as flatten unflatten ravel squeeze unsqueeze".split()}
JOINS = {"cat", "concat", "concatenate", "stack", "hstack", "vstack", "column_stack"}
CONVOLUTIONS = {f"conv{kind}{n}d" for kind in ("", "_transpose") for n in "123"}
RESAMPLES = {
    *(f"{kind}_pool{n}d" for kind in ("avg", "max", "adaptive_avg", "adaptive_max") for n in "123"),
    *("interpolate", "narrow", "index_select", "split", "chunk", "tensor_split"),
}
_PRODUCTS = {"matmul", "mm", "bmm", "mv"}
_WEIGHT_PLACES = {"linear": 1, "embedding": 1, "bilinear": 2, "addmm": 2}
_WEIGHT_PLACES |= dict.fromkeys(_PRODUCTS | CONVOLUTIONS, 1)
_SELECTS = {"select", "unbind"}
_REDUCES = {*"sum mean nanmean median amax amin max min prod logsumexp".split()}


class Units(NamedTuple):
    """Where a tensor has the units of the layer that it comes from.

    Attributes:
        axes: Counted from the end, with a softmax's first. A layer with one unit has none.
        weight: The `id` of the layer's weight.
        call: The `id` of the layer's output.
    """

    axes: tuple[int, ...]
    weight: int = 0
    call: int = 0


Known = Callable[[Any], Units | None]


def units_after(
    name: str, args: Any, kwargs: dict[str, Any], output: Tensor, known: Known
) -> Units | None:
    """The units of an operation's output, or None if they are lost. `known` gives its inputs'."""

    def at(axes: Iterable[int] | None, like: Units) -> Units | None:
        if axes is None:
            return None
        from_end = dict.fromkeys(axis % output.ndim - output.ndim for axis in axes if output.ndim)
        return like._replace(axes=tuple(axis for axis in from_end if output.shape[axis] > 1))

    source, first = args[0], known(args[0])
    dim = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis"))
    if name in _WEIGHT_PLACES:
        place = _WEIGHT_PLACES[name]
        weight = args[place] if len(args) > place else kwargs["weight"]
        axes = [-1 - int(name[-2])] if name in CONVOLUTIONS else [-1]
        if weight.ndim == 1:
            axes = []
        elif name in _PRODUCTS and (computed := known(weight)):  # attention, or a graph's edges
            return at(computed.axes, computed) if computed.axes in ((), (-1,)) else None
        elif name == "linear" and first:  # one layer may score each label's own features
            axes += [axis for axis in first.axes if axis != -1]
        return at(axes, Units((), id(weight), id(output)))
    if name in ("softmax", "log_softmax") and isinstance(dim, int):
        first = first or Units(())
        return at([dim, *first.axes], first)
    if name in JOINS:
        parts = [known(part) for part in source if part.numel()]
        if not parts or not (found := [part for part in parts if part]) == parts:
            return None
        axis = {"hstack": min(1, output.ndim - 1), "column_stack": 1}.get(name, dim or 0)
        axis = axis % output.ndim - output.ndim
        axes = [a - (name == "stack" and a <= axis) for part in found for a in part.axes]
        weights, calls = {part.weight for part in found}, {part.call for part in found}
        are_steps = len(weights) == 1 and len(calls) == len(found)  # one layer, called in a loop
        return at(axes if are_steps else [*axes, axis], found[-1])
    if first and name in MOVES_AXES | RESHAPES | {"getitem"}:
        return at(_rearranged(name, args, kwargs, output, first.axes), first)
    if name in _SELECTS | _REDUCES and not isinstance(dim, Tensor):
        dims = range(source.ndim) if dim is None else [dim] if isinstance(dim, int) else dim
        dims = [0] if name == "unbind" and dim is None else dims
        gone = {d % source.ndim - source.ndim for d in dims if source.ndim}
        if not first or (name in _REDUCES and gone & set(first.axes)):
            return None  # a product with weights, and then this sum, may be a layer of any width
        shift = output.ndim < source.ndim
        return at(
            [a + shift * sum(d > a for d in gone) for a in first.axes if a not in gone], first
        )

    def passes_on(tensor: Tensor, units: Units) -> bool:
        if tensor.ndim != output.ndim or name in ("einsum", "tensordot"):
            return False
        if tensor.shape == output.shape or name in RESAMPLES or name == "pad":
            return True
        return bool(units.axes) and all(tensor.shape[a] == output.shape[a] for a in units.axes)

    inputs = [(arg, known(arg)) for arg in (*args, *kwargs.values())]
    found = [units for arg, units in inputs if units and passes_on(arg, units)]
    return at([axis for units in found for axis in units.axes], found[0]) if found else None


def _rearranged(
    name: str, args: Any, kwargs: dict[str, Any], output: Tensor, axes: tuple[int, ...]
) -> list[int] | None:
    """Where some axes are after a transposition, a reshaping or an index. None is mixed up."""
    source = args[0]
    if name in RESHAPES:
        spans = [_span(source, axis) for axis in axes]
        within = [
            axis
            for low, high in spans
            for axis in range(output.ndim)
            if low <= _span(output, axis)[0] and _span(output, axis)[1] <= high
        ]
        size = math.prod(output.shape[axis] or 1 for axis in within)
        return within if size == math.prod(source.shape[axis] for axis in axes) else None
    rest, found = args[1:], []
    if name == "getitem":
        items = rest[0] if isinstance(rest[0], tuple) else rest[:1]
        rest = (tuple(plain for item in items for plain in _index_of_marker(item)),)
    for axis in axes:  # do the same to a tensor in which only that axis has length 2
        marker = torch.empty([1 + (i == axis) for i in range(-source.ndim, 0)], device="cpu")
        moved = marker.__getitem__ if name == "getitem" else getattr(marker, name)
        options = {key: value for key, value in kwargs.items() if key != "input"}
        shape = (moved(*rest, **options) if callable(moved) else moved).shape
        if len(shape) != output.ndim:
            return None
        if 2 in shape:
            found.append(shape.index(2))
        elif any(isinstance(item, Tensor) for item in rest[0]):  # a list picks some of the units
            if output.ndim != source.ndim:
                return None
            found.append(axis)
    return found


def _span(tensor: Tensor, axis: int) -> tuple[int, int]:
    """An axis's stride in the flattened tensor, and the stride of the axis before it."""
    sizes = [size or 1 for size in tensor.shape[axis:]]
    return math.prod(sizes[1:]), math.prod(sizes)


def _index_of_marker(item: Any) -> list[Any]:
    """An index with the same effect on the order of the axes, which fits any of their lengths."""
    if item is None or item is Ellipsis or isinstance(item, slice):
        return [slice(None) if isinstance(item, slice) else item]
    index = item if isinstance(item, Tensor) else torch.as_tensor(item, device="cpu")
    if index.dtype == torch.bool:
        return [torch.zeros(1, dtype=torch.long, device="cpu")] * index.ndim
    return [torch.zeros([1] * index.ndim, dtype=torch.long, device="cpu") if index.ndim else 0]

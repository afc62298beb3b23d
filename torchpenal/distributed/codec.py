"""Turns what ranks tell each other into bytes, and back, without pickles.

A message is one line of JSON, and then the raw bytes of its tensors and arrays, in order. In the
JSON, a scalar stands for itself, and anything else is a list that starts with its kind. A message
can name only the types that are listed here, so reading it imports nothing and runs nobody's code.
"""

import io
import json
import math
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpenal.files import FolderInUseError

# A value travels as the first of these that it is an instance of.
_COLLECTIONS: dict[str, Any] = {k.__name__: k for k in [torch.Size, tuple, list, set, frozenset]}
_ERRORS: dict[str, Any] = {  # from claiming a log's folder, which one rank does for all
    kind.__name__: kind
    for kind in list[type]([FolderInUseError, *OSError.__subclasses__(), OSError])
    if kind is FolderInUseError or kind.__module__ == "builtins"
}
_DTYPES = {  # the bytes of a quantised tensor mean nothing without its scales
    str(dtype): dtype
    for dtype in vars(torch).values()
    if isinstance(dtype, torch.dtype) and "torch.q" not in str(dtype)
}
_NUMPY_DTYPES = {d.name: d for d in map(np.dtype, np.typecodes["All"]) if d.kind in "biufc"}


def encode(item: Any) -> bytes:
    """The message for an item. Its tensors will arrive on the CPU, without gradients."""
    chunks: list[Any] = []
    line = json.dumps(_written(item, chunks), separators=(",", ":"))
    return b"".join([line.encode(), b"\n", *chunks])


def decode(message: bytes, sender: int) -> Any:
    """The item in the message that the rank `sender` sent."""
    stream = io.BytesIO(message)
    try:
        item = _read(json.loads(stream.readline()), stream)
        if stream.read(1):
            raise ValueError("it is longer than it says")
    except (ValueError, TypeError, LookupError, RuntimeError, OverflowError) as error:
        raise ValueError(
            f"the message from rank {sender} is malformed ({error!r:.200}). Run the same release "
            "of torchpenal in every process, and let nothing else reach their ports."
        ) from None
    return item


def _name_among(kinds: dict[str, Any], value: Any) -> str | None:
    return next((name for name, kind in kinds.items() if isinstance(value, kind)), None)


def _record_name(kind: type) -> str | None:
    """The name of one of this package's named tuples."""
    is_ours = kind.__module__.startswith("torchpenal.") and kind.__base__ is tuple
    return f"{kind.__module__}.{kind.__name__}" if is_ours and hasattr(kind, "_make") else None


@cache
def _record(name: str) -> Any:
    """That named tuple, among those that this process has defined already."""
    return {_record_name(kind): kind for kind in tuple.__subclasses__()}[name]


def _written(value: Any, chunks: list[Any]) -> Any:
    """A value's JSON. Its raw bytes are added to `chunks`."""

    def each(items: Any) -> list[Any]:
        return [_written(item, chunks) for item in items]

    match value:
        case Tensor(layout=torch.strided, is_quantized=False):
            flat = torch.empty(value.numel(), dtype=value.dtype, device="cpu")
            chunks.append(flat.copy_(value.detach().flatten()).view(torch.uint8).numpy())
            return ["tensor", str(value.dtype), *value.shape]
        case np.ndarray() | np.generic() if value.dtype.name in _NUMPY_DTYPES:
            chunks.append(np.asarray(value, value.dtype.name).tobytes())
            kind = "array" if isinstance(value, np.ndarray) else "scalar"
            return [kind, value.dtype.name, *value.shape]
        case None | int() | float() | str():
            return value
        case complex():
            return ["complex", value.real, value.imag]
        case bytes():
            return ["bytes", value.hex()]
        case Path():
            return ["path", str(value)]
        case torch.dtype():
            return ["dtype", str(value)]
        case dict():
            return ["dict", *map(each, value.items())]
    if name := _record_name(type(value)):
        return ["record", name, *each(value)]
    if name := _name_among(_COLLECTIONS, value):
        return [name, *each(value)]
    if name := _name_among(_ERRORS, value):
        file = getattr(value, "filename", None)
        return ["error", name, *each(value.args if file is None else (*value.args, file))]
    raise TypeError(
        f"a {type(value).__name__} cannot be sent to other ranks. Send dense tensors, numbers, "
        "strings, and tuples, lists, sets or dicts of them."
    )


def _read(node: Any, stream: io.BytesIO) -> Any:
    """The inverse of `_written`."""

    def each(nodes: Any) -> list[Any]:
        return [_read(own, stream) for own in nodes]

    def raw(shape: list[Any], itemsize: int) -> np.ndarray:
        if not all(type(length) is int and length >= 0 for length in shape):
            raise ValueError(f"{shape} is not a shape")
        count = math.prod(shape) * itemsize
        if len(found := stream.read(count)) < count:
            raise ValueError("it is shorter than it says")
        return np.frombuffer(found, np.uint8)

    match node:
        case ["tensor", name, *shape]:
            found = raw(shape, _DTYPES[name].itemsize)
            tensor = torch.empty(shape, dtype=_DTYPES[name], device="cpu")
            tensor.view(-1).view(torch.uint8).numpy()[:] = found
            return tensor
        case ["array" | "scalar" as kind, name, *shape]:
            dtype = _NUMPY_DTYPES[name]
            array = raw(shape, dtype.itemsize).view(dtype).reshape(shape).copy()
            return array if kind == "array" else array[()]
        case None | int() | float() | str():
            return node
        case ["complex", float(real), float(imaginary)]:
            return complex(real, imaginary)
        case ["bytes", str(digits)]:
            return bytes.fromhex(digits)
        case ["path", str(path)]:
            return Path(path)
        case ["dtype", name]:
            return _DTYPES[name]
        case ["dict", *pairs]:
            return dict(map(each, pairs))
        case ["record", str(name), *fields]:
            return _record(name)._make(each(fields))
        case ["error", name, *arguments]:
            return _ERRORS[name](*each(arguments))
        case [name, *items]:
            return _COLLECTIONS[name](each(items))
    raise ValueError(f"{node!r:.50} is not a value")
